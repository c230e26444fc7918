"""Every setting of a policy acts, or is reported."""

from pathlib import Path

import pytest

from rootward.keymgr import policy_file
from rootward.keymgr.ignored_policy import ignored_settings
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Overrides, PolicyFile
from rootward.keys.key import generate
from rootward.wire.times import DAY
from support import manual
from support.signing import APEX, NOW

DISCOVERY = 'anchors = ["ds"]\nroot-hints = "hints"\nupstream-port = 5300\n'
SERVERS = 'parent-servers = ["127.0.0.1"]\n'
SPANS = 'validity = "20d"\nrefresh = "6d"\njitter = "1h"'
CASES = [
    *((text, {}, []) for text in manual.blocks("docs/signing/policy.md", "toml")),
    *((text, {}, []) for text in manual.blocks("docs/signing/submit-the-ds.md", "toml")),
    *((text, {}, []) for text in manual.blocks("docs/signing/hsm.md", "toml")),
    (DISCOVERY + "check-parent = true", {}, []),
    (DISCOVERY, {}, []),  # `roll --check-parent` uses them.
    (DISCOVERY + SERVERS, {}, ["anchors", "root-hints", "upstream-port"]),
    (SERVERS + "check-parent = true\nparent = false", {}, ["check-parent", "parent-servers"]),
    ("check-parent = true\nparent = false", {"has_ds": True}, []),
    ('zsk-lifetime = "90d"', {}, ["zsk-lifetime"]),
    ('zsk-lifetime = "90d"', {"roles": ["csk"]}, ["zsk-lifetime"]),
    ('zsk-lifetime = "90d"', {"roles": ["ksk", "zsk"]}, []),
    ('zsk-lifetime = "90d"', {"roles": ["ksk"], "is_offline": True}, []),
    ('keys = "combined"', {"roles": ["ksk", "zsk"]}, []),
    ('keys = "combined"', {"roles": ["ksk", "zsk"], "is_offline": True}, ["keys"]),
    (SPANS, {"choices": Overrides(refresh=DAY)}, []),
    (SPANS, {"choices": Overrides(validity=9 * DAY)}, ["refresh", "jitter"]),
    (SPANS, {"choices": Overrides(expiration=NOW + 9 * DAY, refresh=DAY)}, ["jitter"]),
]
ALWAYS_ACT = """algorithm ksk-lifetime denial validity dnskey-ttl propagation parent-propagation ds-ttl margin cds
parent trust-anchor hsm refuse-shrink"""


def findings_for(files, roles=(), **facts):
    for name, text in files.items():
        Path("keys").mkdir(exist_ok=True)
        Path("keys", name).write_text(text)
    path = KeyDirectory(Path("keys"), APEX).policy_path
    keys = [generate(APEX, 15, role, NOW) for role in roles]
    return ignored_settings(path, policy_file.read(path, NOW), Path("keys"), APEX, keys, **facts)


@pytest.fixture(autouse=True)
def _in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_every_setting_has_a_case_or_always_acts():
    with_case = {setting for _, _, expected in CASES for setting in expected}
    assert set(PolicyFile.__struct_encode_fields__) - with_case == set(ALWAYS_ACT.split())


@pytest.mark.parametrize(("text", "facts", "expected"), CASES)
def test_a_setting_with_no_effect_is_reported(text, facts, expected):
    findings = findings_for({"policy.toml": text}, **facts)
    assert [finding.message.partition(" in keys/policy.toml has no effect")[0] for finding in findings] == expected


@pytest.mark.parametrize(
    ("present", "proper"),
    [
        ("example.toml", "example.policy.toml"),
        ("Example.policy.toml", "example.policy.toml"),
        ("example..policy.toml", "example.policy.toml"),
        ("example-policy.toml", "example.policy.toml"),
        ("example.zone.policy.toml", "example.policy.toml"),
        ("example.policy", "example.policy.toml"),
        ("example.toml policy.toml", "example.policy.toml"),
        ("../example.policy.toml", "example.policy.toml"),
        ("Policy.toml", "policy.toml"),
        ("polcy.toml", "policy.toml"),
        ("policy.toml.txt", "policy.toml"),
        ("policy.yaml", "policy.toml"),
        ("../policy.toml", "policy.toml"),
        ("policy.toml.bak policy.toml", None),
        ("example.toml example.policy.toml", None),
        ("example.com.policy.toml a.policy.toml sub.example.policy.toml examples.toml", None),
        ("serve.toml example.zone example.zone.signed example.state.json", None),
    ],
)
def test_a_file_that_was_meant_as_the_policy_is_reported(present, proper):
    findings = findings_for(dict.fromkeys(present.split(), ""))
    assert [finding.fix for finding in findings] == ([f"move it to keys/{proper}."] if proper else [])

"""Every setting of a daemon acts, or is reported."""

import re
import signal
from pathlib import Path

import msgspec
import pytest

from rootward.lab.lab import Lab
from rootward.recursor import settings
from rootward.server import settings as serve_config
from support.certificates import Issuer
from support.commands import daemon
from support.serving import key_block
from support.zones import zone_text

FILE = '[[zone]]\nfile = "example.zone"\n'
SIGNED_FILE = '[[zone]]\nfile = "example.zone.signed"\n'
SECONDARY = '[[zone]]\nname = "second.test"\nprimaries = ["127.0.0.1"]\n'
CONSUMED = '[[zone]]\nname = "in.invalid"\ncatalog = "consume"\nprimaries = ["127.0.0.1"]\n'
PRODUCED = '[[zone]]\nname = "out.invalid"\ncatalog = "produce"\n'
SIGN = "sign = true\n"
SIGNING = 'algorithm = "ED25519"\ndenial = "nsec3"\nzonemd = true\nvalidity = "9d"\nrefresh = "2d"\njitter = "1h"\n'
SIGNING_NAMES = ["algorithm", "denial", "zonemd", "validity", "refresh", "jitter"]
ANCHORS = 'anchors = ["example.ds"]\n'
VERIFY = "verify = true\n"
TSIG = 'tsig-keys = ["xfr.key"]\n'
GRANT = '[[zone.grant]]\nkey = "xfr"\n'
SIGNER = '[[zone.grant]]\nsigner = "host.elsewhere.test"\n'
TLS = 'tls-cert = "cert.pem"\ntls-key = "key.pem"\ntls-ca = "ca.pem"\n'
TLS_NAMES = ["tls-cert", "tls-key", "tls-ca"]
ITERATION = 'root-hints = "hints"\nupstream-port = 5300\n'

# The configuration, the flags, and what must be reported.
SERVE_CASES = [
    (SECONDARY + SIGN + SIGNING, "", []),
    (CONSUMED + SIGN + SIGNING + VERIFY + ANCHORS, "", []),
    (FILE + SIGNING, "", [f"zone[0].{name}" for name in SIGNING_NAMES]),
    (FILE + 'sign = false\ndenial = "nsec"\nzonemd = false', "", ["zone[0].denial"]),
    ("[defaults]\n" + SIGNING + FILE + SECONDARY + SIGN + PRODUCED, "", []),
    ("[defaults]\n" + SIGNING + FILE + PRODUCED, "", [f"defaults.{name}" for name in SIGNING_NAMES]),
    (FILE, "--nsec3", ["--nsec3"]),
    (FILE + PRODUCED, "--nsec3 --sign", []),
    (FILE + SIGN + PRODUCED, "--no-sign", ["--no-sign"]),
    (FILE + "sign = false\n" + PRODUCED, "--sign", ["--sign"]),
    (FILE + SIGN, "--sign", []),
    (FILE + 'allow-transfer = ["127.0.0.1"]', "--allow-transfer 127.0.0.2", ["--allow-transfer"]),
    (FILE + 'keys = "keys"', "--keys other", ["--keys"]),
    (FILE + SIGN + 'algorithm = "ECDSAP256SHA256"', "", []),
    (FILE + SIGN + 'algorithm = "ED25519"', "", ["zone[0].algorithm"]),
    (FILE + SIGN + 'algorithm = "ED25519"\nkeys = "ruled"', "", []),
    (FILE + SIGN + 'algorithm = "ED448"\nkeys = "ruled"', "", ["zone[0].algorithm"]),
    (PRODUCED + SIGN + VERIFY + ANCHORS, "", ["zone[0].sign", "zone[0].verify", "zone[0].anchors"]),
    (SIGNED_FILE + VERIFY + ANCHORS, "", []),
    (SIGNED_FILE + ANCHORS, "", ["zone[0].anchors"]),
    (SECONDARY + VERIFY + ANCHORS, "", ["zone[0].anchors"]),
    ("[defaults]\n" + VERIFY + ANCHORS + SECONDARY + SIGNED_FILE, "", []),
    (TSIG + SECONDARY + 'primary-key = "xfr"', "", []),
    (TSIG + FILE + 'primary-key = "xfr"', "", ["zone[0].primary-key"]),
    (
        FILE + 'primary-sig0-key = "host.key"\nprimary-host-key = "host.key"',
        "",
        ["zone[0].primary-sig0-key", "zone[0].primary-host-key"],
    ),
    (FILE + "in-catalog = false\n" + PRODUCED, "", []),
    (FILE + "in-catalog = false", "", ["zone[0].in-catalog"]),
    (PRODUCED + "in-catalog = false", "", ["zone[0].in-catalog"]),
    (FILE, "--notify 127.0.0.1 --allow-transfer 127.0.0.1", []),
    (FILE, "--notify 127.0.0.1", ["--notify"]),
    (FILE + 'notify = ["127.0.0.1"]', "", ["zone[0].notify"]),
    (SIGNED_FILE + SIGN, "--update-key xfr.key", []),
    (SIGNED_FILE, "--update-key xfr.key", ["--update-key"]),
    ('update-keys = ["xfr.key"]\n' + SECONDARY, "", ["update-keys"]),
    (TSIG + SIGNED_FILE + GRANT, "", ["zone[0].grant[0]"]),
    (FILE + GRANT + 'types = ["TXT"]', "--update-key xfr.key", ["zone[0].grant[0]"]),
    (
        TSIG + FILE + GRANT + 'types = ["A", "RRSIG", "CDS"]',
        "",
        ["RRSIG of zone[0].grant[0]", "CDS of zone[0].grant[0]"],
    ),
    (TSIG + FILE + GRANT + 'types = ["CDS"]\nnames = ["a.example"]', "", []),
    (TSIG + FILE + GRANT + 'names = ["www", "a.example"]', "", ["www of zone[0].grant[0]"]),
    (FILE + SIGNER, "", ["zone[0].grant[0]"]),
    (FILE + SIGNER.replace("elsewhere.test", "example"), "", []),
    (FILE + 'transfer-signers = ["a.example", "b.test"]', "", ["b.test of zone[0].transfer-signers"]),
    ("[key-lookup]\n" + ITERATION + FILE + SIGNER, "", []),
    ("[key-lookup]\n" + FILE, "", ["key-lookup"]),
    (
        '[key-lookup]\nforward = ["127.0.0.1"]\n' + ITERATION + FILE + SIGNER,
        "",
        ["key-lookup.root-hints", "key-lookup.upstream-port"],
    ),
    ('sig0-keys = ["host.key"]\n' + FILE + 'transfer-keys = ["host.example"]', "", []),
    ('sig0-keys = ["host.key"]\n' + FILE, "", ["sig0-keys"]),
    (TLS + FILE, "", TLS_NAMES),
    (TLS + FILE, "--listen tls://127.0.0.1", ["tls-ca"]),
    (TLS + SECONDARY.replace("127.", "tls://127."), "", []),
    (FILE, "--host-key-dialect rfc2065 --host-key host.key", []),
    (FILE, "--host-key-dialect rfc2065", ["--host-key-dialect"]),
    ('host-key-dialect = "rfc2065"\n' + FILE, "", ["host-key-dialect"]),
    (FILE + SIGN, "--algorithm-policy sha1", []),
    ('algorithm-policy = "sha1"\n' + FILE, "", ["algorithm-policy"]),
    ("rate-limit = 0\n" + FILE, "", []),
    ('rate-limit = 0\nrate-limit-exempt = ["127.0.0.9"]\n' + FILE, "", ["rate-limit-exempt"]),
]
RECURSOR_CASES = [
    ('address-family = "ipv6"', "", []),
    ('address-family = "ipv6"', "--forward 127.0.0.1", ["address-family"]),
    (ITERATION + 'qname-minimisation = false\nstate = "state"', "", []),
    (
        ITERATION + "qname-minimisation = false",
        "--forward 127.0.0.1",
        ["root-hints", "qname-minimisation", "upstream-port"],
    ),
    (ITERATION + '[stub]\n"corp.test" = ["127.0.0.1"]', "--forward 127.0.0.1", []),
    ('[stub]\n"." = ["127.0.0.1"]', "--root-hints far-hints", ["--root-hints"]),
    (TLS, "", TLS_NAMES),
    (TLS, "--forward tls://127.0.0.1 --listen tls://127.0.0.1", []),
    (TLS + '[local-root]\nprimaries = ["tls://127.0.0.1"]', "", []),
    ('tls-ca = "ca.pem"\n[shared-cache]\nurl = "rediss://127.0.0.1"', "", []),
    ('tls-ca = "ca.pem"\n[shared-cache]\nurl = "redis://127.0.0.1"', "", ["tls-ca"]),
    ('host-key-dialect = "rfc2065"', "", ["host-key-dialect"]),
    (ANCHORS + 'dialect = "rfc2535"\nclock-skew = 5', "--root-hints hints --algorithm-policy historic", []),
    (
        ANCHORS + 'algorithm-policy = "sha1"\nstate = "state"',
        "--dialect rfc2535 --root-hints hints",
        ["algorithm-policy", "state"],
    ),
    ('follow-anchors = false\nstate = "state"', "", ["state"]),
    ('insecure = ["a.test"]\n[insecure-until]\n"a.test" = 2090-01-01T00:00:00Z', "", ['insecure-until."a.test"']),
]
IN_EITHER = "listen workers user metrics log-format host-key sign-responses-to cache-size"
SERVE_ALWAYS_ACT = f"""{IN_EITHER} state tsig-keys keyfiles rate-limit cookie-secret defaults zone
zone.name zone.file zone.primaries zone.catalog zone.keys zone.allow-transfer zone.transfer-keys
zone.transfer-certificates zone.transfer-tls-only zone.refuse-shrink zone.suit-secondaries
key-lookup.forward key-lookup.anchors key-lookup.dialect"""
RECURSOR_ALWAYS_ACT = f"""{IN_EITHER} dialect allow anchors follow-anchors forward stub insecure serve-stale
query-timeout server-timeout clock-skew aggressive-nsec
failure-ttl shared-cache shared-cache.url shared-cache.secret-file local-root local-root.file local-root.primaries"""
GRANT_FIELDS = "key signer own-name names subtrees types"
"""A grant is judged as a whole."""


def reported(text):
    return re.findall(r"(?:^ +|setting-ignored: )(.*?)(?: in c.toml)? has no effect: ", text, re.MULTILINE)


def settings_of(kind, prefix=""):
    """A zone's table has all that [defaults] has."""
    for field in msgspec.inspect.type_info(kind).fields:
        name = prefix + field.encode_name
        yield name
        for member in getattr(field.type, "types", [getattr(field.type, "item_type", field.type)]):
            if isinstance(member, msgspec.inspect.StructType) and name not in ("defaults", "zone.grant"):
                yield from settings_of(member.cls, f"{name}.")


@pytest.fixture
def check(run, tmp_path):
    """Makes the files that the cases name. Gives a function that runs `--check`, and gives what that reports."""
    issuer = Issuer(tmp_path)
    for made, name in zip(issuer.issue(), ("cert.pem", "key.pem"), strict=True):
        made.rename(name)
    Path("example.zone").write_text(zone_text())
    Path("xfr.key").write_text(key_block("xfr"))
    Path("example.ds").write_text(run("sign", "example.zone").stdout)
    public = Path(run("keygen", "host.example", "--role", "host").stdout.strip())
    for suffix in (".key", ".private"):
        Path("host" + suffix).write_text(public.with_suffix(suffix).read_text())
    Path("ruled").mkdir()
    Path("ruled/policy.toml").write_text('algorithm = "ED25519"')
    Path("hints").write_text(". 300 NS ns.\nns. 300 A 127.0.0.1\n")
    Path("far-hints").write_text(". 300 NS ns.\nns. 300 A 192.0.2.1\n")
    Path("cache.secret").write_text("ab" * 32)

    def check(command, text, flags=""):
        Path("c.toml").write_text(text)
        done = run(command, "--config", "c.toml", "--check", *flags.split())
        assert "setting-ignored" not in done.stdout
        return reported(done.stderr)

    return check


@pytest.mark.parametrize(
    ("kind", "cases", "always_act"),
    [
        (serve_config.Config, SERVE_CASES, SERVE_ALWAYS_ACT),
        (settings.Config, RECURSOR_CASES, RECURSOR_ALWAYS_ACT),
    ],
    ids=["serve", "recursor"],
)
def test_every_setting_has_a_case_or_always_acts(kind, cases, always_act):
    with_case = {re.sub(r'.* of |\[\d+]|\.".*', "", setting) for _, _, expected in cases for setting in expected}
    assert set(settings_of(kind)) - with_case == set(always_act.split())
    assert list(settings_of(serve_config.GrantConfig)) == GRANT_FIELDS.split()


@pytest.mark.parametrize(("text", "flags", "expected"), SERVE_CASES, ids=range(len(SERVE_CASES)))
def test_serve_reports_a_setting_with_no_effect(check, text, flags, expected):
    assert check("serve", text, flags) == expected


@pytest.mark.parametrize(("text", "flags", "expected"), RECURSOR_CASES, ids=range(len(RECURSOR_CASES)))
def test_the_recursor_reports_a_setting_with_no_effect(check, text, flags, expected):
    assert check("recursor", text, flags) == expected


def test_the_apex_of_a_long_file_is_found_from_its_first_records(check):
    Path("example.zone").write_text(zone_text("".join(f'n{n} TXT (\n "{n}"\n)\n' for n in range(5000))))
    assert check("serve", TSIG + FILE + GRANT + 'names = ["www"]') == ["www of zone[0].grant[0]"]


def test_serve_logs_the_warnings_at_the_start_and_on_reload(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text())
    (tmp_path / "c.toml").write_text(FILE)
    with daemon("serve", "--config", "c.toml", "--state", "state", "--nsec3", cwd=tmp_path) as server:
        assert reported(server.log) == ["--nsec3"]
        (tmp_path / "c.toml").write_text("workers = 2\n" + FILE + "in-catalog = false")
        server.log = ""
        server.send_signal(signal.SIGHUP)
        server.said("reloaded")
    assert "a change to workers takes a restart" in server.log
    assert reported(server.log)[1:] == ["--nsec3", "zone[0].in-catalog"]


def test_a_reload_applies_a_new_cache_size(rig):
    server = rig()
    server.data("ns")
    server.configure(top='cache-size = "1MB"')
    server.data("ns")
    server.worker.apply_settings(server.manager.rules)
    server.data("ns")
    assert server.worker._snapshot._capacity == 1_000_000


def test_the_recursor_logs_the_warnings_and_which_changes_wait_for_a_restart(tmp_path):
    path = tmp_path / "c.toml"
    path.write_text("upstream-port = 5300\n")
    with (
        Lab() as lab,
        daemon("recursor", "--config", "c.toml", "--forward", lab.recursor, cwd=tmp_path) as server,
    ):
        assert reported(server.log) == ["upstream-port"]
        path.write_text('upstream-port = 5300\nallow = ["127.0.0.1"]\nserve-stale = "1d"')
        server.send_signal(signal.SIGHUP)
        assert "a change to allow, serve-stale takes a restart" in server.said("setting-ignored")
        path.write_text("alow = []")
        server.send_signal(signal.SIGHUP)
        assert "alow: there is no such setting" in server.said("the configuration stays as it was")

"""Keys in a token, an offline KSK, and zones that come from BIND."""

import json
import os
import shutil
import subprocess
import sysconfig
import time
from pathlib import Path

import pytest

from support import commands, manual, needs, peers
from support.operator import KEYS, SIGNED, finding_codes
from support.signing import DAY, records
from support.zones import zone_text

PIN = "secret-7391"


def bind_accepts(path=SIGNED):
    return "fully signed" in (done := peers.run("dnssec-verify", "-z", "-o", "example", path)).stdout + done.stderr


@pytest.fixture
def token(op, tmp_path, monkeypatch):
    module = next(Path("/usr/lib").glob("**/softhsm/libsofthsm2.so"), None) or needs.missing("SoftHSM2")
    (tmp_path / "tokens").mkdir()
    (tmp_path / "softhsm.conf").write_text(f"directories.tokendir = {tmp_path / 'tokens'}\n")
    monkeypatch.setenv("SOFTHSM2_CONF", str(tmp_path / "softhsm.conf"))
    peers.run("softhsm2-util", "--init-token", "--free", "--label", "zones", "--pin", PIN, "--so-pin", "0000")
    (tmp_path / "pin").write_text(f"{PIN}\n")
    return f"pkcs11:token=zones?module-path={module}&pin-source={tmp_path / 'pin'}"


@pytest.mark.parametrize("algorithm", ["RSASHA256", "ECDSAP256SHA256", "ECDSAP384SHA384", "ED25519"])
def test_a_zone_signed_through_softhsm_passes_dnssec_verify(token, algorithm):
    commands.rootward("keygen", "example", "--algorithm", algorithm, "--hsm", token)
    commands.rootward("sign", "example.zone")
    assert bind_accepts() and "Private" not in next(KEYS.glob("*.private")).read_text().partition("\n")[2]


def test_the_policy_makes_each_new_key_in_the_token_and_workers_sign_with_it(op, token):
    op.policy(f'keys = "split"\nhsm = "{token}"')
    Path("example.zone").write_text(zone_text("$GENERATE 1-4100 h$ NS ns.elsewhere."))
    for command in (["sign", "example.zone", "--jobs", 2], ["roll", "example"]):
        commands.rootward(*command)
    assert bind_accepts() and [path.read_text().count("Label:") for path in KEYS.glob("*.private")] == [1] * 3


def test_a_wrong_pin_is_named_but_never_shown(token):
    commands.rootward("keygen", "example", "--hsm", token)
    Path("pin").write_text("wrong-1234")
    printed = commands.rootward("sign", "example.zone", expect=1).stderr
    assert "PinIncorrect" in printed and "1234" not in printed and not SIGNED.exists()


def ceremony(op, span="90d"):
    op("offline", "request", "example.zone", "--for", span, "--output", "request")
    printed = op.run("offline", "sign", "request", "--keys", "vault", "--output", "answer").stderr
    op("offline", "import", "answer")
    return printed


@pytest.fixture
def offline(op):
    op.now = int(time.time())
    op.policy('zsk-lifetime = "30d"')
    shutil.copy(op("keygen", "example", "--role", "ksk", "--keys", "vault").stdout.strip(), KEYS)
    return op


def test_a_zone_signed_with_an_offline_ksk_passes_dnssec_verify(offline):
    assert finding_codes(offline.sign(expect=1)) == {"private-key-missing"}
    assert "example. DNSKEY of keys" in ceremony(offline)
    offline.sign()
    assert offline.keys == ["256/13", "257/13"] and bind_accepts()


def test_zsks_roll_under_an_offline_ksk_and_there_is_warning_long_before_its_signatures_run_out(offline):
    ceremony(offline)
    signers, warned = set(), []
    for _ in range(31):
        warned.append("offline-runs-out" in finding_codes(offline.sign(after=3 * DAY)))
        signers |= offline.signers("A")
    assert len(signers) == 3 and offline.cds and 20 <= warned.index(True) <= 24
    assert "offline-runs-out" in finding_codes(offline.status(expect=1))
    assert "offline-unsigned" in finding_codes(offline.sign(after=20 * DAY, expect=1))
    ceremony(offline)
    assert not finding_codes(offline.sign())


def test_an_offline_ksk_is_rolled_by_way_of_a_new_request(offline):
    ceremony(offline)
    offline.settle(rounds=2)
    (old,) = offline.signers("DNSKEY")
    assert "copy its .key file" in offline.roll("--role", "ksk", expect=1).stderr
    shutil.copy(offline("keygen", "example", "--role", "ksk", "--keys", "vault").stdout.strip(), KEYS)
    offline.roll("--role", "ksk")
    assert finding_codes(offline.sign()) == {"offline-unsigned"} and offline.signers("DNSKEY") == {old}
    ceremony(offline)
    offline.settle()
    assert len(offline.signers("DNSKEY") - {old}) == 1 and offline.keys == ["256/13", "257/13"]


@pytest.mark.parametrize(("field", "value"), [("type", "NS"), ("ttl", 1), ("signatures", []), ("records", ["257 3"])])
def test_an_answer_that_was_tampered_with_is_not_imported(offline, field, value):
    ceremony(offline)
    answer, before = json.loads(Path("answer").read_text()), (KEYS / "example.offline.json").read_bytes()
    answer["entries"][0][field] = value
    Path("answer").write_text(json.dumps(answer))
    offline("offline", "import", "answer", expect=1)
    assert (KEYS / "example.offline.json").read_bytes() == before


def test_the_manuals_move_from_bind_keeps_the_keys_and_the_ds(run, tmp_path):
    (bind := tmp_path / "bind").mkdir()
    (bind / "example.com.zone").write_text(zone_text("www A 192.0.2.80", origin="example.com."))
    ksk, _ = (
        peers.run("dnssec-keygen", "-a", "13", *flags, "example.com", cwd=bind).stdout.strip()
        for flags in (["-fk"], [])
    )
    peers.run("dnssec-signzone", "-S", "-x", "-3", "-", "-o", "example.com", "example.com.zone", cwd=bind)
    shutil.copy(bind / "example.com.zone", tmp_path)
    Path("parent.ds").write_text(peers.run("dnssec-dsfromkey", ksk, cwd=bind).stdout)
    zone = 'zone "example.com" { type primary; file "example.com.zone.signed"; allow-transfer { 127.0.0.1; }; };'
    with peers.named(bind, zone) as server:
        script = (
            manual.blocks("docs/signing/from-bind.md", "sh")[1]
            .replace("/var/cache/bind", str(bind))
            .replace("192.0.2.1", str(server))
        )
        path = f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"
        subprocess.run(["sh", "-ec", script], env=os.environ | {"PATH": path}, check=True)
    old, new = (Path(name).read_text() for name in ("live.zone", "example.com.zone.signed"))
    assert records(old, "DNSKEY") == records(new, "DNSKEY") and records(new, "NSEC3")


def test_status_says_that_a_step_waits_for_the_offline_key(offline):
    assert "Each signature lasts 14 days" in ceremony(offline)
    offline.settle(rounds=2)
    shutil.copy(offline("keygen", "example", "--role", "ksk", "--keys", "vault").stdout.strip(), KEYS)
    assert finding_codes(offline.status()) == {"offline-unsigned"}


def test_zsks_go_on_rolling_when_the_offline_ksk_is_overdue_and_the_operator_is_told(offline):
    offline.policy('zsk-lifetime = "10d"\nksk-lifetime = "5d"')
    ceremony(offline)
    offline.settle(rounds=2)
    old = offline.signers("A")
    offline.settle()
    assert offline.signers("A") != old and finding_codes(offline.sign()) == finding_codes(offline.status()) == {
        "offline-ksk-due"
    }


def test_an_offline_ksks_successor_may_be_published_before_the_rollover_is_scheduled(offline):
    ceremony(offline)
    offline.settle(rounds=2)
    old = offline.signers("DNSKEY")
    shutil.copy(offline("keygen", "example", "--role", "ksk", "--keys", "vault").stdout.strip(), KEYS)
    ceremony(offline)
    offline.sign()
    offline.roll("--role", "ksk")
    ceremony(offline)
    offline.settle(rounds=3)
    assert len(offline.keys) == 2 and offline.signers("DNSKEY") != old


def test_a_ksk_that_is_brought_online_can_be_rolled_here(offline):
    ceremony(offline)
    offline.sign()
    shutil.copy(next(Path("vault").glob("*.private")), KEYS)
    offline.roll("--role", "ksk")
    assert not finding_codes(offline.sign()) and len(offline.keys) == 3


def test_the_successor_of_a_key_in_a_token_is_made_in_the_token(token):
    with_pin = token.partition("pin-source")[0] + f"pin-value={PIN}"
    for command in (["keygen", "example", "--hsm", with_pin], ["sign", "example.zone"], ["roll", "example"]):
        commands.rootward(*command)
    assert [path.read_text().count("Label:") for path in KEYS.glob("*.private")] == [1, 1]
    assert PIN not in (KEYS / "example.state.json").read_text()

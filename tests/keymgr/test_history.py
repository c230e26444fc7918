"""What `sign` remembers of a zone, and what it does when its directory, its policy or its clock is at fault."""

import json
import shutil
import time
from pathlib import Path

import pytest

import rootward
from rootward.keymgr import key_storage
from rootward.keys.key import IN_HSM
from support.operator import KEYS, SIGNED, finding_codes
from support.signing import DAY, HOUR, new_key, records, verified
from support.zones import zone_text

HISTORY = KEYS / "example.state.json"
HOSTS = "".join(f"h{number} A 192.0.2.1\n" for number in range(20))
YEAR = 365 * DAY


def denial(op):
    flags = {row[3][1] for row in records(op.text, "NSEC3")}
    return {frozenset(): "--nsec", frozenset("0"): "--nsec3", frozenset("1"): "--opt-out"}[frozenset(flags)]


@pytest.mark.parametrize("options", [[], ["--dialect", "rfc2535"]])
def test_the_serial_goes_on_rising_when_the_output_is_lost(op, options):
    for _ in range(3):
        op.sign(*options)
    SIGNED.unlink()
    assert op.sign(*options)["serial"] == 4


@pytest.mark.parametrize("flag", ["--nsec3", "--opt-out"])
@pytest.mark.parametrize("lost", [None, SIGNED, HISTORY])
def test_nsec3_is_kept_until_told_otherwise(op, flag, lost):
    op.sign(flag)
    if lost:
        lost.unlink()
    op.sign()
    assert denial(op) == flag
    op.sign("--nsec")
    op.sign()
    assert denial(op) == "--nsec"


def test_a_key_state_of_version_1_becomes_a_history_with_all_that_it_held(op):
    op.sign("--nsec3")
    op.roll()
    op.sign(after=DAY)
    fields = ("state", "signed_at", "serial", "first_expiration", "refresh")
    old = {name: value for name, value in json.loads(HISTORY.read_text()).items() if name in fields}
    HISTORY.write_text(json.dumps({"version": 1, **old}))
    op.sign()
    new = json.loads(HISTORY.read_text())
    assert (new["version"], new["serial"], new["denial"], len(op.keys)) == (2, 3, "nsec3", 2)
    assert new["state"]["retiring"] == old["state"]["retiring"]


def in_token(role, uri):
    key = new_key(role=role)
    return rootward.Key(key.owner, key.dnskey, {IN_HSM: uri.encode()})


def test_a_successor_is_made_where_its_predecessor_is_and_the_history_holds_no_pin():
    ksk = in_token("ksk", "pkcs11:token=zones;object=old?pin-value=1234")
    token = "pkcs11:token=zones?pin-value=1234"
    assert [key_storage.for_new_key(role, None, [ksk], {}) for role in ("ksk", "zsk")] == [token, token]
    assert key_storage.for_new_key("zsk", None, [ksk, new_key(role="zsk")], {}) is None
    assert key_storage.for_new_key("ksk", "", [ksk], {}) is None
    assert key_storage.for_new_key("ksk", None, [], key_storage.of([ksk])) == "pkcs11:token=zones"


def test_an_output_that_was_left_behind_for_a_whole_rollover_gets_its_keys_back(op):
    op.policy('keys = "split"')
    op.settle(rounds=2)
    before = op.text
    op.roll()
    for _ in range(4):
        op.sign("--output", "elsewhere", after=4 * HOUR)
    assert len(list(KEYS.glob("archive/*.private"))) == 1
    op.sign()
    for name, text in (("old", before), ("new", Path("elsewhere").read_text())):
        Path(name).write_text(text)
        op("verify", SIGNED, "--previous", name)
    op.settle(rounds=3)
    assert len(op.keys) == 2


@pytest.mark.parametrize("lost", [None, SIGNED])
def test_a_zone_that_shrinks_earns_a_warning_and_can_be_refused(op, lost):
    for options, code in (([], 0), (["--refuse-shrink"], 1)):
        Path("example.zone").write_text(zone_text(HOSTS))
        op.sign()
        if lost:
            lost.unlink()
        Path("example.zone").write_text(zone_text())
        assert finding_codes(op.sign(*options, expect=code)) == {"zone-shrank"}
    op.policy("refuse-shrink = true")
    op.sign(expect=1)
    assert finding_codes(op.sign("--allow-shrink")) == {"zone-shrank"}


def test_an_soa_that_outlasts_the_signatures_earns_a_warning(op):
    assert finding_codes(op.sign("--validity", "7d")) == {"soa-outlasts-signatures"}
    assert not finding_codes(op.sign("--validity", "14d"))


FAULTS = {
    "config": lambda: (KEYS / "policy.toml").write_text('validty = "20d"'),
    "syntax": lambda: (KEYS / "Kexample.+013+00001.key").write_text("example. IN DNSK"),
    "key-state": lambda: HISTORY.write_text("{"),
}


@pytest.mark.parametrize("code", FAULTS)
def test_a_fault_in_the_key_directory_is_reported_and_lets_no_signature_expire(op, code):
    op.policy('validity = "20d"')
    op.sign("--nsec3")
    keys = records(op.text, "DNSKEY")
    FAULTS[code]()
    assert finding_codes(op.sign(after=DAY, expect=1)) == {code}
    op("status", "example", expect=1)
    assert finding_codes(op.sign(after=15 * DAY)) == {code, "keys-stand-still"}

    assert verified(op.text, now=op.now + 19 * DAY).ok
    assert (records(op.text, "DNSKEY"), denial(op)) == (keys, "--nsec3")


def test_a_typo_in_the_policy_and_a_lost_output_let_no_signature_expire(op):
    op.policy('validity = "20d"')
    op.sign()
    FAULTS["config"]()
    SIGNED.unlink()
    op.sign(after=DAY, expect=1)
    assert finding_codes(op.sign(after=15 * DAY)) == {"config"} and verified(op.text, now=op.now + 19 * DAY).ok


def test_no_key_is_replaced_for_a_lifetime_that_is_too_short(op):
    op.policy('keys = "split"')
    op.settle(rounds=2)
    keys = records(op.text, "DNSKEY")
    op.policy('keys = "split"\nzsk-lifetime = "3m"')
    assert "policy-unsafe" in finding_codes(op.sign(after=10 * DAY))
    assert records(op.text, "DNSKEY") == keys and "zsk-lifetime" not in json.loads(HISTORY.read_text())["policy"]


def test_a_key_that_was_half_archived_is_not_taken_for_a_lost_one(op):
    op.policy('keys = "split"')
    op.settle(rounds=2)
    op.run("roll", "example")
    op.settle(rounds=8)
    (public,) = Path("keys").glob("*/*.key")
    public.rename(Path("keys") / public.name)
    HISTORY.unlink()
    op.sign(after=DAY)
    assert public.exists()


def test_a_clock_that_was_never_set_signs_nothing(op, monkeypatch):
    op.sign()
    before = op.text
    monkeypatch.setattr(time, "time", lambda: 946_684_800.0)
    assert "clock-unset" in op.run("sign", "example.zone", expect=1).stderr and op.text == before


def test_a_slow_clock_does_not_lengthen_a_keys_life(op):
    op.policy('keys = "split"\nzsk-lifetime = "20d"')
    op.settle(rounds=8)
    old = op.signers("A")
    op.sign(after=-30 * DAY)
    op.sign(after=30 * DAY)
    op.settle(rounds=4)
    assert op.signers("A") != old


def test_a_zone_file_that_stays_broken_shows_in_the_status_and_lets_no_signature_expire(op):
    op.sign()
    Path("example.zone").write_text(zone_text("www A 192.0.2"))
    op.sign(after=10 * DAY, expect=1)
    assert "version-held-back" in finding_codes(op.status(expect=1))
    assert verified(op.text, now=op.now + 13 * DAY).ok and records(op.text, "A", "www.example.")


def test_a_policy_file_that_has_gone_stays_in_force(op):
    op.policy('validity = "30d"')
    op.sign()
    (KEYS / "policy.toml").unlink()
    assert finding_codes(op.sign(after=28 * DAY)) == {"policy-missing"} and verified(op.text, now=op.now + 29 * DAY).ok
    op.policy("")
    assert not finding_codes(op.sign()) and not verified(op.text, now=op.now + 15 * DAY).ok


@pytest.mark.parametrize("error", [YEAR, -YEAR])
def test_a_rollover_that_starts_under_a_wrong_clock_is_neither_cut_short_nor_delayed(op, error):
    op.policy('keys = "split"')
    op.settle(rounds=2)
    old = op.signers("A")
    op.now += error
    op.roll()
    op.sign()
    op.now -= error
    if error > 0:
        assert "signed-in-the-future" in finding_codes(op.status(expect=1))
    op.sign()
    assert verified(op.text, now=op.now).ok and op.signers("A") == old
    op.sign(after=3 * HOUR)
    assert op.signers("A") != old
    op.sign(after=3 * HOUR)
    assert len(op.keys) == 2


def test_a_key_that_is_made_under_a_fast_clock_ends_by_its_lifetime(op):
    op.policy('keys = "split"\nzsk-lifetime = "10d"')
    op.sign(after=YEAR)
    old = op.signers("A")
    op.sign(after=-YEAR)
    op.settle(rounds=7)
    assert op.signers("A") != old


@pytest.mark.parametrize("is_key_there_first", [True, False])
def test_nobody_is_asked_for_a_ds_that_has_been_seen(op, is_key_there_first):
    key, zsk = new_key(role="ksk"), new_key(role="zsk")
    zsk.save(KEYS)
    if is_key_there_first:
        key.save(KEYS)
    op.saw(key.ds(), expect=None)
    if not is_key_there_first:
        key.save(KEYS)
    printed = ""
    for _ in range(2):
        printed += op("sign", "example.zone").stderr + op("status", "example", "--strict").stdout
        op.now += DAY
    assert (
        not any(words in printed for words in ("ask the parent", "submit the DS", "registrar", "add no DS")) and op.cds
    )


@pytest.mark.parametrize("policy", ["", "cds = false"])
def test_ds_lists_a_new_key_only_once_it_is_safe_to_submit(op, policy):
    op.policy(policy)
    (old,) = op.sign()["ds"]
    op.roll()
    op.sign()
    new_file = next(path for path in KEYS.glob("*.key") if old.split()[3] not in path.name)
    assert op.run("ds", SIGNED).stdout == f"{old}\n" and "ds-not-safe" in op.run("ds", new_file, expect=1).stderr
    new = op.run("ds", new_file, "--all").stdout
    op.sign(after=DAY)
    assert new in op.run("ds", SIGNED).stdout and op.run("ds", new_file).stdout == new


def test_ds_says_when_it_cannot_tell_what_is_safe(op):
    op.sign()
    op.roll()
    op.sign()
    shutil.move(KEYS, "elsewhere")
    assert "ds-uncertain" in op.run("ds", SIGNED).stderr
    assert len(op.run("ds", SIGNED, "--keys", "elsewhere").stdout.splitlines()) == 1


def test_ds_lists_nothing_for_a_zone_that_asks_for_its_ds_to_be_deleted(op):
    op.settle(rounds=1)
    op.roll("--off")
    op.sign()
    assert not op.run("ds", SIGNED, expect=1).stdout


def test_a_dialect_does_not_take_the_place_of_a_zone_whose_ds_has_been_seen(op):
    op.settle(rounds=2)
    SIGNED.unlink()
    assert finding_codes(op.sign("--dialect", "rfc2535", expect=1)) == {"ds-still-out"}

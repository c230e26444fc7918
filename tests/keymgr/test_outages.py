"""Kinds of outage that have really happened. The pre-publication check or `verify` stops each, and names its cause.

Then come an operator's ordinary mistakes, none of which may end in one.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from msgspec import structs

import rootward
from rootward.keys.algorithms import PrivateKey
from rootward.rollover import planner
from rootward.rollover.planner import Step
from rootward.signer import sign_spans
from rootward.wire import rtypes
from support.operator import KEYS, SIGNED, finding_codes
from support.signing import DAY, HOUR, KEY, NOW, forged, new_key, records, signed_text, verified
from support.zones import zone_text

SPLIT = 'keys = "split"\n'
KSK, ZSK, OTHER_KSK, OTHER_ZSK = (new_key(role=role) for role in ("ksk", "zsk") * 2)


def stopped(op, *options):
    """The codes for which a run is refused. The last good version stays, and `status` says so."""
    before = op.text
    report = op.sign(*options, expect=1)
    assert op.text == before and "version-held-back" in finding_codes(op.status(expect=1))
    return finding_codes(report)


def compared(op, old, new, *options):
    Path("old").write_text(old)
    Path("new").write_text(new)
    report = json.loads(op("verify", "new", "--previous", "old", "--json", *options, expect=None).stdout)
    return {finding["code"] for finding in report["findings"] if finding["severity"] == "error"}


def twin_of(key):
    """Another key with its tag. The reserved flags make up the difference."""
    while True:
        other = new_key(role="zsk")
        for flags in range(0x100, 0x10000, 2):
            if flags & 0x180 == 0x100 and (dnskey := structs.replace(other.dnskey, flags=flags)).tag == key.tag:
                return replace(other, dnskey=dnskey)


def test_signatures_by_another_key_with_the_published_keys_tag(op, monkeypatch):
    op.sign()
    other = new_key().private_key()
    monkeypatch.setattr(rootward.Key, "private_key", lambda key: PrivateKey(key.dnskey.public_key, other.sign))
    op.now += 10 * DAY
    assert stopped(op) == {"signature-invalid"} and stopped(op, "--no-verify") == {"ds-stranded"}


def test_a_key_that_is_swapped_for_one_with_its_tag_between_versions(op):
    assert compared(op, signed_text(keys=[KSK, ZSK]), signed_text(keys=[KSK, twin_of(ZSK)])) == {
        "key-withdrawn-early",
        "key-used-early",
    }


@pytest.mark.parametrize("is_seen", [True, False])
def test_the_dnskey_replaced_while_the_ds_names_the_old_one(op, is_seen):
    (ds,) = op.sign()["ds"]
    if is_seen:
        op.saw(ds)
    for path in (*KEYS.glob("K*"), SIGNED):
        path.unlink()
    assert finding_codes(op.sign(expect=1)) == {"private-key-missing"}
    new_key().save(KEYS)
    assert finding_codes(op.sign(expect=1)) == {"ds-stranded", *["ds-mismatch"] * is_seen} and not SIGNED.exists()
    op.sign("--force")


def test_a_new_ksk_alone_passes_verify_only_with_the_parents_ds(op):
    old, new = signed_text(keys=[KSK, ZSK]), signed_text(keys=[OTHER_KSK, ZSK])
    assert compared(op, old, new) == {"entry-key-replaced"}
    for keys, expected in (([KSK], {"anchor-mismatch"}), ([KSK, OTHER_KSK], set())):
        Path("ds").write_text("\n".join(key.ds() for key in keys))
        assert compared(op, old, new, "--anchor", "ds") == expected


def test_an_old_key_withdrawn_before_caches_let_it_go(op, monkeypatch):
    op.policy('keys = "split"')
    op.settle(rounds=2)
    op.roll()
    op.sign()
    op.now += DAY
    monkeypatch.setattr(planner, "next_step", lambda state, target, *_: Step(target, state.asked))
    assert stopped(op) == {"key-withdrawn-early"}


def test_verify_follows_another_signers_zsk_rollover_and_catches_a_skipped_step(op):
    waiting, resting = replace(OTHER_ZSK, timing={"Publish": NOW}), replace(ZSK, timing={"Publish": NOW})
    steps = [signed_text(keys=[KSK, *keys]) for keys in ([ZSK], [ZSK, waiting], [resting, OTHER_ZSK], [OTHER_ZSK])]
    assert [compared(op, *steps[at : at + 2]) for at in range(3)] == [set()] * 3
    assert [compared(op, steps[at], steps[at + 2]) for at in range(2)] == [{"key-used-early"}, {"key-withdrawn-early"}]


def test_a_key_whose_files_are_deleted_too_soon_stays_published(op):
    for key in (KSK, ZSK):
        key.save(KEYS)
    op.settle(rounds=2)
    for path in KEYS.glob(f"*{ZSK.tag:05}.*"):
        path.unlink()
    OTHER_ZSK.save(KEYS)
    op.sign()
    assert len(op.keys) == 3 and op.signers("A") == {KSK.tag}
    op.settle(rounds=2)
    assert len(op.keys) == 2 and op.signers("A") == {OTHER_ZSK.tag}


def test_a_few_corrupt_signatures_among_thousands(op, monkeypatch):
    op.sign()
    Path("example.zone").write_text(zone_text("$GENERATE 1-1500 h$ A 192.0.2.1"))
    real = rootward.Key.private_key

    def flaky(key):
        return PrivateKey(real(key).public_key, lambda data: real(key).sign(data + b"x" * (b"\4h777\7" in data)))

    monkeypatch.setattr(rootward.Key, "private_key", flaky)
    assert stopped(op, "--jobs", 1) == {"signature-invalid"}
    assert "h776.example. NSEC" in op.status(expect=1)["findings"][0]["message"]


def test_a_wildcards_nsec_whose_bitmap_denies_types_that_exist(op, monkeypatch):
    body = "* A 192.0.2.1\n* AAAA 2001:db8::1"
    assert compared(
        op, signed_text(body), forged(signed_text(body), "*.example.", "NSEC", "ns.example. RRSIG NSEC", key=KEY)
    ) == {"denial-bitmap"}
    op.sign()
    Path("example.zone").write_text(zone_text(body))
    monkeypatch.setattr(
        sign_spans, "listed_types", lambda *arguments, real=sign_spans.listed_types: real(*arguments) - {rtypes.AAAA}
    )
    assert stopped(op) == {"denial-bitmap"}


def test_a_standby_signer_with_other_keys(op):
    op.sign("--keys", "standby", "--output", "standby.signed")
    (ds,) = op.sign()["ds"]
    assert {"entry-key-replaced", "key-used-early"} < compared(op, op.text, Path("standby.signed").read_text())
    shutil.rmtree(KEYS)
    shutil.move("standby", KEYS)
    assert stopped(op) == {"private-key-missing"}
    shutil.move("standby.signed", SIGNED)
    assert "ds-mismatch" in op.saw(ds, expect=1).stdout and stopped(op) == {"ds-mismatch"}
    op.saw("")
    op.sign()
    assert op.status()["ok"]


def test_signing_that_silently_stopped(op):
    op.settle(rounds=1)
    op.now += 8 * DAY
    assert op.status()["ok"]
    op.now += 4 * DAY
    assert finding_codes(op.status(expect=1)) == {"signing-stopped"}
    assert "signature-expires-soon" in op("verify", SIGNED, "--expires-within", "3d", expect=1).stdout


def test_the_first_ds_comes_with_the_time_at_which_the_unsigned_zone_has_left_the_caches(op):
    assert "until 2026-01-01 02:05 UTC: add no DS before" in op("sign", "example.zone").stderr
    op.now += 3 * HOUR
    assert "add no DS" not in op("sign", "example.zone").stderr


def test_a_run_that_wrote_somewhere_else_starts_no_wait_for_the_real_output(op):
    op.policy(SPLIT)
    op.settle(rounds=2)
    old = op.signers("A")
    op.roll()
    op.sign("--output", "trial")
    op.sign(after=DAY)
    assert len(op.keys) == 3 and op.signers("A") == old
    op.settle(rounds=2)
    assert len(op.keys) == 2 and op.signers("A") != old


def test_a_ttl_that_a_resolver_has_counted_down_does_not_shorten_the_wait_for_the_old_ds(op):
    op.sign()
    op.roll()
    op.sign(after=DAY)
    op.sign(after=DAY)
    op.saw(op.cds.replace(" 3600 ", " 12 "))
    assert op.sign(after=DAY) and len(op.keys) == 2
    assert op.sign(after=2 * HOUR) and len(op.keys) == 1


def test_what_a_failed_dig_prints_does_not_confirm_that_the_ds_has_gone(op):
    op.sign()
    assert "ds-file" in op.saw(";; no servers could be reached\n", expect=1).stderr


def test_a_ds_for_a_mistyped_zone_is_refused(op):
    Path("ds").write_text("")
    op.sign()
    op("roll", "exmple", "--ds-seen", "ds", expect=1)
    assert not (KEYS / "exmple.state.json").exists()


def test_a_ds_that_was_seen_is_waited_for_even_if_the_policy_says_there_is_no_parent(op):
    op.settle(rounds=2)
    op.policy("parent = false")
    op.roll()
    for _ in range(4):
        op.sign(after=DAY)
    assert len(op.keys) == 2 and finding_codes(op.status()) == {"ds-change-wanted"}
    op.settle(rounds=2)
    assert len(op.keys) == 1


@pytest.mark.parametrize("code", ["ds-mismatch", "policy-unsafe"])
def test_a_mistaken_ds_or_an_unsafe_policy_holds_versions_back_but_lets_no_signature_expire(op, code):
    op.sign()
    if code == "ds-mismatch":
        assert "rejected" in op.saw(new_key().ds(), expect=1).stderr
    else:
        op.policy('ksk-lifetime = "20d"\nds-ttl = "30d"')
    assert finding_codes(op.sign(after=DAY, expect=1)) == {code}
    assert finding_codes(op.sign(after=9 * DAY)) == {code} and verified(op.text, now=op.now + 10 * DAY).ok
    assert code in finding_codes(op.status(expect=1))


def test_an_algorithm_that_the_policy_has_overruled_does_not_come_back(op):
    op.sign()
    op.roll("--algorithm", "ED25519")
    op.policy("algorithm = 13")
    op.settle(rounds=4)
    op.policy("")
    op.settle(rounds=1)
    assert op.keys == ["257/13"]


def in_place(op, rounds):
    for _ in range(rounds):
        op.sign("--output", "example.zone", after=2 * DAY)
        shutil.copy("example.zone", SIGNED)


def test_a_zone_that_is_signed_in_place_takes_back_its_own_requests(op):
    in_place(op, 2)
    cds = op.cds
    op.roll("--off")
    in_place(op, 1)
    op.roll("--on")
    in_place(op, 1)
    assert op.cds == cds != ""
    op.policy("cds = false")
    in_place(op, 1)
    assert not records(op.text, "CDS") and not records(op.text, "CDNSKEY")


def test_a_deleted_key_of_a_zone_that_is_signed_in_place_is_not_taken_for_another_signers(op):
    op.policy(SPLIT)
    in_place(op, 2)
    for path in KEYS.glob(f"*{op.signers('A').pop():05}.*"):
        path.unlink()
    in_place(op, 4)
    assert len(op.keys) == 2 and op.cds


def test_status_says_when_a_keys_own_times_will_stop_the_signing(op):
    replace(new_key(), timing={"Activate": NOW, "Inactive": NOW + 20 * DAY}).save(KEYS)
    op.sign()
    report = op.status()
    assert report["timeline"] and "refused from 2026-01-21" in report["findings"][0]["message"]
    op.sign(after=6 * DAY)
    op.status(expect=1)


def test_a_state_that_lacks_a_part_is_refused(op):
    op.sign()
    record = json.loads((path := KEYS / "example.state.json").read_text())
    del record["state"]["signatures"]
    path.write_text(json.dumps(record))
    assert finding_codes(op.sign(expect=1)) == {"key-state"}


def test_a_state_from_an_old_backup_does_not_ask_for_the_ds_to_go(op):
    op.settle(rounds=2)
    backup = (path := KEYS / "example.state.json").read_bytes()
    op.roll()
    op.settle(rounds=4)
    path.write_bytes(backup)
    assert len(op.sign()["ds"]) == 1


def test_force_keeps_the_old_key_if_it_is_the_new_one_that_is_lost(op):
    op.settle(rounds=2)
    old = op.signers("A")
    op.roll()
    op.sign()
    op.sign(after=DAY)
    for path in KEYS.glob(f"*{op.signers('A').pop():05}.*"):
        path.unlink()
    assert "ds-stranded" in stopped(op)
    op.sign("--force")
    assert op.signers("DNSKEY") == op.signers("A") == old


def test_a_key_past_its_delete_time_is_said_to_have_retired(op):
    KEY.save(KEYS)
    replace(ZSK, timing={"Activate": NOW - DAY, "Delete": NOW}).save(KEYS)
    op.sign()
    assert op.status()["keys"][1]["doing"] == "has retired"


def test_the_first_algorithm_may_stay_in_the_crontab_after_a_move_to_another(op):
    op.sign("-a", "13")
    op.roll("--algorithm", "ED25519")
    op.settle("-a", "13")
    assert op.keys == ["257/15"]


def test_a_key_that_is_made_while_dnssec_is_off_is_used_when_it_comes_on(op):
    op.policy("parent = false")
    op.sign()
    op.roll("--off")
    op.sign()
    op.sign(after=2 * DAY)
    ZSK.save(KEYS)
    op.sign()
    op.roll("--on")
    op.sign()
    assert op.keys == ["256/13", "257/13"] and op.signers("A") == {ZSK.tag}


def test_a_step_that_goes_to_standard_output_has_a_higher_serial(op):
    op("sign", "example.zone", "--output", "-")
    op.roll()
    assert rootward.Zone.from_text(op("sign", "example.zone", "--output", "-").stdout).serial == 2

"""Kinds of outage that have really happened. The gate or `verify` stops each, and names its cause."""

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
from support.operator import KEYS, SIGNED, found
from support.signing import DAY, KEY, NOW, forged, new_key, signed_text
from support.zones import zone_text

KSK, ZSK, OTHER_KSK, OTHER_ZSK = (new_key(role=role) for role in ("ksk", "zsk") * 2)


def stopped(op, *options):
    """The codes for which a run is refused. The last good version stays, and `status` says so."""
    before = op.text
    report = op.sign(*options, expect=1)
    assert op.text == before and "version-held-back" in found(op.status(expect=1))
    return found(report)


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
    assert found(op.sign(expect=1)) == {"private-key-missing"}
    new_key().save(KEYS)
    assert found(op.sign(expect=1)) == {"ds-stranded", *["ds-mismatch"] * is_seen} and not SIGNED.exists()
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
        sign_spans, "listed_types", lambda *given, real=sign_spans.listed_types: real(*given) - {rtypes.AAAA}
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
    assert found(op.status(expect=1)) == {"signing-stopped"}
    assert "signature-expires-soon" in op("verify", SIGNED, "--expires-within", "3d", expect=1).stdout

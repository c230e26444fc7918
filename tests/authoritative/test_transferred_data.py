"""A transfer cannot bring in records that a zone file could not hold."""

import contextlib

import pytest

from rootward.authoritative.transfer_in import Incoming, Inconsistent, TransferFailed, apply_steps
from rootward.store.store import Store
from rootward.wire import names, rdata, rtypes
from rootward.wire.message import Record
from rootward.wire.rrset import IN
from support.refusals import HASH, zone_with

APEX = names.from_text("example.")


def record(owner, rtype, data):
    return Record(names.from_text(owner, APEX), rtypes.from_text(rtype), IN, 60, data)


def soa(serial):
    return record("example.", "SOA", rdata.from_words(rtypes.SOA, f"ns h {serial} 1 1 1 1".split(), APEX))


def axfr(*records):
    incoming = Incoming(APEX, None, incremental=False)
    incoming.feed([soa(2), *records, soa(2)])
    return incoming


def ixfr(removed, added):
    incoming = Incoming(APEX, 1, incremental=True)
    incoming.feed([soa(2), soa(1), *removed, soa(2), *added, soa(2)])
    return incoming


NSEC3 = rdata.from_words(rtypes.NSEC3, f"1 0 0 - {HASH} A".split(), APEX)
SHORT_DS = record("sub", "DS", bytes.fromhex("00010d02abcd"))
OPAQUE = [
    (SHORT_DS, "the DS record of sub.example. is faulty: a digest of type 2 has 32 bytes, not 2"),
    (record("www", "HTTPS", b"\0\1\0\0\3\0\1\0"), "the HTTPS record of www.example. is faulty: this is not the data"),
    (record("www", "TXT", b""), "the TXT record of www.example. is faulty: this is not the data"),
    (record("www", "CDS", b"\5"), "the CDS record of www.example. is faulty: this is not the data"),
]
FAULTY = [
    (record("@", "CDS", b"\5"), "the CDS record of example. is faulty: this is not the data"),
    (record("sub", "DS", b"\5"), "the DS record of sub.example. is faulty: this is not the data"),
    (record("www", "CAA", b""), "the CAA record of www.example. is faulty: this is not the data"),
    (record("www", "NSEC3", NSEC3), "the NSEC3 record of www.example. is faulty: its owner is not a base32hex hash"),
]


@pytest.mark.parametrize(("faulty", "message"), FAULTY)
def test_a_faulty_record_fails_an_axfr(faulty, message):
    with pytest.raises(TransferFailed, match=message) as raised:
        axfr(faulty)
    assert not isinstance(raised.value, Inconsistent)


@pytest.mark.parametrize("opaque", [opaque for opaque, _ in OPAQUE])
def test_malformed_data_that_a_zone_file_can_hold_is_taken_with_a_warning(opaque):
    zone = axfr(opaque).zone
    assert zone.nodes.get(names.sort_key(opaque.owner))[opaque.rtype].rdatas == (opaque.rdata,)
    assert [finding.code for finding in zone.findings] == ["refused-record-data"]


@pytest.mark.parametrize(("faulty", "message"), FAULTY + OPAQUE)
def test_a_faulty_record_fails_an_ixfr_so_that_axfr_is_tried(faulty, message):
    with pytest.raises(Inconsistent, match=message):
        ixfr([], [faulty])


def test_an_ixfr_may_remove_a_faulty_record():
    assert ixfr([SHORT_DS], []).steps == [(False, SHORT_DS), (True, soa(2))]


def test_a_valid_nsec3_record_is_taken():
    hashed = record(HASH, "NSEC3", NSEC3)
    assert len(axfr(hashed).zone.hashed) == 1
    assert ixfr([], [hashed]).steps[0] == (True, hashed)


def test_an_rrset_that_fits_no_message_fails_either_kind(tmp_path):
    halves = [record("big", "TYPE999", bytes([fill]) * 33_000) for fill in (1, 2)]
    message = "The TYPE999 RRset of big.example."
    with pytest.raises(TransferFailed, match=message):
        axfr(*halves)
    with contextlib.closing(Store(tmp_path)) as store, store.change(0) as change:
        version = change.edit(APEX)
        version.replace_with(zone_with(""))
        apply_steps(version, ixfr([], halves[:1]).steps)
        with pytest.raises(Inconsistent, match=message):
            apply_steps(version, ixfr([], halves[1:]).steps)

"""The DNSSEC records of RFC 4034: their bytes, type bitmaps, key tags and canonical form."""

import base64

import dns.dnssec
import dns.rdata
import pytest
from dns.rdtypes.util import Bitmap
from hypothesis import given
from hypothesis import strategies as st

from rootward.wire import bitmaps, rdata, rtypes
from rootward.wire.errors import WireError
from rootward.wire.records import Dnskey, Nsec
from rootward.wire.rrset import RRset

RFC_4034_KEY = base64.b64decode(
    "AQOeiiR0GOMYkDshWoSKz9XzfwJr1AYtsmx3TGkJaNXVbfi/2pHm822aJ5iI9BMzNXxeYCmZDRD99WYwYqUSdjMmmAphXdvx"
    "egXd/M5+X7OrzKBaMbCVdFLUUh6DhweJBjEVv5f2wwjM9XzcnOf+EPbtG9DMBmADjFDc2w/rljwvFw=="
)


def test_the_nsec_example_of_rfc_4034_has_its_bytes():
    wire = b"\4host\7example\3com\0" + bytes.fromhex("0006400100000003 041b") + bytes(26) + b"\x20"
    text = "host.example.com. A MX RRSIG NSEC TYPE1234"
    assert rdata.from_words(rtypes.NSEC, text.split(), None) == wire
    assert rdata.to_text(rtypes.NSEC, wire) == text
    assert Nsec.from_wire(wire).types == {1, 15, 46, 47, 1234}


@given(st.frozensets(st.integers(1, 300) | st.integers(1, 65535)))
def test_bitmaps_are_those_of_dnspython(types):
    wire = b"".join(bytes([window, len(bits)]) + bits for window, bits in Bitmap.from_rdtypes(list(types)).windows)
    assert bitmaps.encode(types) == wire
    assert bitmaps.decode(wire) == types


MALFORMED_BITMAPS = {
    "no length": "00",
    "empty block": "0000",
    "cut short": "000240",
    "over 32 octets": "0021" + "ff" * 33,
    "window twice": "000140 000120",
    "descending windows": "010140 000140",
    "trailing zero": "00024000",
    "block without types": "000100",
}


@pytest.mark.parametrize("kind", MALFORMED_BITMAPS)
def test_a_bitmap_that_rfc_4034_forbids_is_refused(kind):
    with pytest.raises(WireError):
        bitmaps.decode(bytes.fromhex(MALFORMED_BITMAPS[kind]))


def test_the_example_key_of_rfc_4034_has_its_tag():
    assert Dnskey(256, 3, 5, RFC_4034_KEY).tag == 60485


def test_the_tag_of_algorithm_1_is_the_two_octets_before_the_last():
    assert Dnskey(256, 3, 1, RFC_4034_KEY).tag == 0x3C2F


@given(st.integers(0, 65535), st.sampled_from([1, 5, 8, 13, 255]), st.binary(min_size=3) | st.just(b"\xff" * 1313))
def test_key_tags_are_those_of_dnspython(flags, algorithm, public_key):
    key = Dnskey(flags, 3, algorithm, public_key)
    wire = key.to_wire()
    assert key.tag == dns.dnssec.key_id(dns.rdata.from_wire("IN", "DNSKEY", wire, 0, len(wire)))


def test_the_canonical_rrset_is_sorted_in_lower_case_without_duplicates():
    rrset = RRset(b"\1X\0", rtypes.NS, 5, (b"\2aa\0", b"\1B\0", b"\1a\0", b"\1b\0"))
    head = b"\1x\0\0\2\0\1\0\0\0\x09\0"
    assert rrset.canonical_form(rrset.owner, 9) == head + b"\3\1a\0" + head + b"\3\1b\0" + head + b"\4\2aa\0"


@pytest.mark.parametrize(
    ("rtype", "given", "shown"),
    [
        ("DNSKEY", "256 3 RSASHA1 AQ ID", "256 3 5 AQID"),
        ("DS", f"60485 RSASHA1 1 2bB1 {'0' * 36}", f"60485 5 1 2BB1{'0' * 36}"),
        ("NSEC", "a. TYPE1234 TYPE1", "a. A TYPE1234"),
        (
            "RRSIG",
            "TYPE1234 RSASHA1 3 86400 86400 19700101000000 2642 a. AQ ID",
            "TYPE1234 5 3 86400 19700102000000 19700101000000 2642 a. AQID",
        ),
    ],
)
def test_each_text_form_that_rfc_4034_allows_is_read(rtype, given, shown):
    number = rtypes.from_text(rtype)
    assert rdata.to_text(number, rdata.from_words(number, given.split(), None)) == shown

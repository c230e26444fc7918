"""Messages are read and written as dnspython does, and malformed ones are refused."""

import contextlib
import struct

import dns.edns
import dns.message
import dns.name
import dns.rrset
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rootward.wire import message, rdata, rtypes
from rootward.wire.compose import ADDITIONAL, ANSWER, AUTHORITY, Composer
from rootward.wire.errors import WireError
from rootward.wire.layouts import LAYOUTS
from rootward.wire.message import Edns, Question
from rootward.wire.rrset import RRset

NAME = b"\7example\0"
QUESTION = NAME + b"\0\1\0\1"


def packet(body, *counts):
    return struct.pack("!6H", 1, 0, *(*counts, 0, 0, 0)[:4]) + body


def record(rtype, data, owner=b"\0", ttl=0, rclass=1):
    return owner + struct.pack("!HHIH", rtype, rclass, ttl, len(data)) + data


def response_by_dnspython():
    response = dns.message.make_response(dns.message.make_query("www.example.", "MX", id=7))
    response.use_edns(0, 0x8000, 1400, options=[dns.edns.GenericOption(65001, b"hi")])
    response.set_rcode(16)
    response.answer.append(dns.rrset.from_text("www.example.", 60, "IN", "MX", "10 mail.example."))
    response.authority.append(dns.rrset.from_text("example.", 5, "IN", "SOA", "mail.example. . 1 2 3 4 5"))
    response.additional.append(dns.rrset.from_text("example.", 5, "IN", "NSEC", "www.example. A CAA"))
    return response.to_wire()


OPT = record(rtypes.OPT, b"", rclass=1232)
VALID = response_by_dnspython()
MALFORMED = {
    "pointer to itself": packet(b"\xc0\x0c\0\1\0\1", 1),
    "loop through a label": packet(b"\1a\xc0\x0c\0\1\0\1", 1),
    "pointer forwards": packet(b"\xc0\x0e\0\1\0\1", 1),
    "pointer past the end": packet(b"\xff\xff\0\1\0\1", 1),
    "loop inside data": packet(record(rtypes.NS, b"\xc0\x17"), 0, 1),
    "extended label": packet(b"\x41a\0\0\1\0\1", 1),
    "name too long by a pointer": packet(b"\1a" * 127 + b"\0\0\1\0\1" + b"\1a\xc0\x0c\0\1\0\1", 2),
    "count too high": packet(QUESTION, 65535),
    "trailing bytes": packet(QUESTION + b"\0", 1),
    "short address": packet(record(rtypes.A, b"abc"), 0, 1),
    "long address": packet(record(rtypes.A, b"abcde"), 0, 1),
    "name overruns its record": packet(record(rtypes.NS, b"\1a") + record(rtypes.A, b"abcd"), 0, 2),
    "string overruns its record": packet(record(rtypes.TXT, b"\5a"), 0, 1),
    "two OPT records": packet(OPT * 2, 0, 0, 0, 2),
    "OPT as an answer": packet(OPT, 0, 1),
    "OPT with an owner": packet(b"\1a" + OPT, 0, 0, 0, 1),
    "option cut short": packet(record(rtypes.OPT, b"\0\1\0\5a"), 0, 0, 0, 1),
}


def test_a_message_from_dnspython_is_read_with_its_names_expanded():
    parsed = message.parse(VALID)
    assert (parsed.id, parsed.rcode, parsed.questions) == (7, 16, [Question(b"\3www" + NAME, rtypes.MX)])
    assert parsed.answer == [message.Record(b"\3www" + NAME, rtypes.MX, 1, 60, b"\0\x0a\4mail" + NAME)]
    assert parsed.edns == Edns(1400, True, 0, ((65001, b"hi"),))
    assert [record.rtype for record in parsed.authority + parsed.additional] == [rtypes.SOA, rtypes.NSEC]


@pytest.mark.parametrize("kind", MALFORMED)
def test_a_malformed_message_is_refused(kind):
    with pytest.raises(WireError):
        message.parse(MALFORMED[kind])


def test_a_message_cut_anywhere_is_refused():
    for size in range(len(VALID)):
        with pytest.raises(WireError):
            message.parse(VALID[:size])


@settings(max_examples=300)
@given(st.binary(), st.integers(0, len(VALID)), st.binary(max_size=4))
def test_no_bytes_raise_anything_but_a_wire_error(noise, at, patch):
    damaged = VALID[:at] + patch + VALID[at + len(patch) :]
    for wire in (noise, damaged, *(packet(record(rtype, noise), 0, 1) for rtype in LAYOUTS)):
        with contextlib.suppress(WireError):
            parsed = message.parse(wire)
            for rrset in message.group(parsed.answer + parsed.authority):
                rrset.to_lines()


def test_an_rrset_takes_its_lowest_ttl_and_a_ttl_with_the_top_bit_is_zero():
    body = record(1, b"aaaa", b"\1A\0", 9) + record(1, b"bbbb", b"\1a\0", 5) + record(16, b"\0", ttl=2**31)
    grouped = message.group(message.parse(packet(body, 0, 3)).answer)
    assert grouped == [RRset(b"\1a\0", 1, 5, (b"aaaa", b"bbbb")), RRset(b"\0", 16, 0, (b"\0",))]


NAMES = st.lists(st.sampled_from([b"\1a", b"\1A", b"\2bc", b"\2\xc0\x0c"]), max_size=4).map(
    lambda labels: b"".join(labels) + b"\0"
)
DATA = st.one_of(
    st.tuples(st.just(rtypes.NS), NAMES),
    st.tuples(st.sampled_from([rtypes.MX, rtypes.BY_MNEMONIC["KX"]]), NAMES.map(b"\0\1".__add__)),
    st.tuples(st.just(rtypes.SOA), st.builds(lambda first, second: first + second + bytes(20), NAMES, NAMES)),
    st.tuples(st.just(65280), st.sampled_from([0, 200, 17_000]).map(bytes)),
)
RRSETS = st.builds(lambda owner, ttl, data: RRset(owner, data[0], ttl, (data[1],)), NAMES, st.integers(0, 9), DATA)


@given(NAMES, st.lists(st.lists(RRSETS, max_size=4), min_size=3, max_size=3), st.sampled_from([100, 512, 65535]))
def test_what_is_composed_fits_its_limit_and_reads_back_the_same(name, sections, limit):
    edns = Edns(1232, True, 0, ((15, b"\0\1"),))
    composer = Composer([Question(name, 1)], edns, limit)

    def fits(section, rrset):
        return composer.add(section, [rrset], signatures=True)

    expected = [
        [(it.owner.lower(), it.ttl, it.rdatas[0]) for it in rrsets if fits(section, it)]
        for section, rrsets in zip((ANSWER, AUTHORITY, ADDITIONAL), sections, strict=True)
    ]
    wire = composer.finish(9, message.QR, 23)
    ours, theirs = message.parse(wire), dns.message.from_wire(wire, one_rr_per_rrset=True)
    assert len(wire) <= limit
    assert (ours.id, ours.rcode, theirs.rcode(), ours.questions, ours.edns) == (9, 23, 23, [Question(name, 1)], edns)
    parts = (ours.answer, ours.authority, ours.additional)
    assert [[(it.owner.lower(), it.ttl, it.rdata) for it in part] for part in parts] == expected
    assert [
        [(it.name.to_digestable(), it.ttl, it[0].to_wire()) for it in part] for part in theirs.sections[1:]
    ] == expected


@pytest.mark.parametrize(
    ("mnemonic", "text", "is_compressed"),
    [
        ("NS", "@", True),
        ("MX", "1 @", True),
        ("SRV", "1 1 1 @", False),
        ("DNAME", "@", False),
        ("NSEC", "@ A", False),
        ("RRSIG", "A 5 1 0 2 1 1 @ AQID", False),
    ],
)
def test_only_the_types_of_rfc_1035_have_their_names_compressed(mnemonic, text, is_compressed):
    rtype = rtypes.from_text(mnemonic)
    composer = Composer([Question(NAME, rtype)], None)
    composer.add(ANSWER, [RRset(NAME, rtype, 0, (rdata.from_words(rtype, text.split(), NAME),))], signatures=False)
    assert composer.finish(0, 0).count(NAME) == (1 if is_compressed else 2)

"""Header bits, EDNS, truncation, and requests that are not valid queries."""

import dns.edns
import dns.message
import dns.rcode
import pytest
from dns.flags import AA, AD, CD, DO, QR, RA, RD, TC
from hypothesis import given, settings
from hypothesis import strategies as st

from rootward import Authority, Zone
from support.signing import DENIALS, signed_text, zone_of
from support.zones import AWKWARD

BODY = f"""{AWKWARD}
$GENERATE 1-26 fits A 192.0.2.$
$GENERATE 1-40 medium A 192.0.2.$
$GENERATE 1-100 large A 192.0.2.$
big-mx MX 1 large
big-glue NS ns.big-glue
$GENERATE 1-100 ns.big-glue A 192.0.2.$
big-sibling NS ns.big-glue
"""
AUTHORITIES = [Authority([Zone.from_text(signed_text(BODY, **options))]) for options in DENIALS.values()]
AUTHORITY = AUTHORITIES[0]
PLAIN = dns.message.make_query("www.example.", "A", id=7).to_wire()
EDNS = dns.message.make_query("a.wild.example.", "MX", id=7, want_dnssec=True).to_wire()


def patched(wire, at, patch):
    return wire[:at] + patch + wire[at + len(patch) :]


@pytest.mark.parametrize(("asked", "given"), [(0, 0), (RD, RD), (CD, CD), (AD | RA | TC | 0x40, 0)])
def test_only_rd_and_cd_are_copied_from_the_query(ask, asked, given):
    assert ask(AUTHORITY, "www.example.", flags=asked, dnssec=True).flags == QR | AA | given


def test_a_query_without_edns_gets_no_opt_record(ask):
    assert ask(AUTHORITY, "www.example.").opt is None


@pytest.mark.parametrize("do", [0, DO])
def test_the_do_bit_is_copied_and_unknown_flags_and_options_are_not(ask, do):
    unknown = [dns.edns.GenericOption(65001, b"x")]
    response = ask(AUTHORITY, "www.example.", use_edns=0, ednsflags=do | 0x80, options=unknown, dnssec=bool(do))
    assert (response.edns, response.ednsflags, response.payload, list(response.options)) == (0, do, 1232, [])


def test_a_later_edns_version_gets_badvers_in_version_0(ask):
    response = ask(AUTHORITY, "www.example.", use_edns=1)
    assert (response.rcode(), response.edns, response.answer) == (dns.rcode.BADVERS, 0, [])


@pytest.mark.parametrize(
    ("name", "options", "limit", "is_truncated"),
    [
        ("fits", {}, 512, False),
        ("fits", {"payload": 100}, 512, False),
        ("medium", {}, 512, True),
        ("medium", {"payload": 1232}, 1232, False),
        ("large", {"payload": 4096}, 1232, True),
        ("big-glue", {"payload": 1232}, 1232, True),
        ("big-sibling", {"payload": 1232}, 1232, False),
    ],
)
def test_udp_is_truncated_when_an_answer_or_needed_glue_does_not_fit(ask, name, options, limit, is_truncated):
    response = ask(AUTHORITY, f"{name}.example.", tcp=False, **options)
    assert response.size <= limit
    assert (bool(response.flags & TC), response.opt is not None) == (is_truncated, bool(options))


def test_udp_carries_1220_bytes(ask):
    strings = " ".join(["x" * 232] * 4)
    authority = Authority([zone_of(f"big TXT {strings} {'x' * 235}")])
    response = ask(authority, "big.example.", "TXT", tcp=False, use_edns=0, payload=1220)
    assert response.size == 1220
    assert not response.flags & TC


def test_tcp_carries_what_udp_cannot(ask):
    response = ask(AUTHORITY, "large.example.")
    assert (response.flags & TC, len(response.answer[0])) == (0, 100)


def test_an_rrset_is_not_sent_without_its_signature(ask):
    response = ask(AUTHORITY, "fits.example.", tcp=False, dnssec=True, payload=512)
    assert (response.flags & TC, response.answer) == (TC, [])


def test_a_proof_that_does_not_fit_truncates(ask):
    assert ask(AUTHORITIES[1], "a.b.www.example.", tcp=False, dnssec=True, payload=512).flags & TC


def test_additional_data_that_does_not_fit_is_left_out_without_truncation(ask):
    response = ask(AUTHORITY, "big-mx.example.", "MX", tcp=False)
    assert (response.flags & TC, len(response.answer), response.additional) == (0, 1, [])


INVALID = {
    "no question": (patched(PLAIN[:12], 4, b"\0\0"), "FORMERR"),
    "two questions": (patched(PLAIN, 4, b"\0\2") + PLAIN[12:], "FORMERR"),
    "cut short": (PLAIN[:-1], "FORMERR"),
    "trailing bytes": (PLAIN + b"\0", "FORMERR"),
    "pointer loop": (PLAIN[:12] + b"\xc0\x0c\0\1\0\1", "FORMERR"),
    "two OPT records": (patched(EDNS, 10, b"\0\2") + EDNS[-11:], "FORMERR"),
    "a question for OPT": (PLAIN[:-4] + b"\0\x29\0\1", "FORMERR"),
    "inverse query": (patched(PLAIN, 2, b"\x08"), "NOTIMP"),
    "class CH": (PLAIN[:-2] + b"\0\3", "REFUSED"),
    "transfer": (dns.message.make_query("example.", "AXFR", id=7).to_wire(), "REFUSED"),
}


@pytest.mark.parametrize("kind", INVALID)
def test_an_invalid_request_gets_its_error_and_no_data(kind):
    query, rcode = INVALID[kind]
    response = dns.message.from_wire(AUTHORITY.handle(query, tcp=True))
    assert (response.id, dns.rcode.to_text(response.rcode()), response.answer) == (7, rcode, [])


@pytest.mark.parametrize("wire", [b"", PLAIN[:11], patched(PLAIN, 2, b"\x80")], ids=["empty", "short", "a response"])
def test_what_is_not_a_request_gets_no_response(wire):
    assert AUTHORITY.handle(wire) == b""


LABELS = st.sampled_from(["*", "a", "wild", "moved", "secure", "unsigned", "grow", "alias", "\\000", "x" * 55])
QUERIES = st.builds(
    lambda labels, rtype: dns.message.make_query(".".join([*labels, "example."]), rtype, id=7, want_dnssec=True),
    st.lists(LABELS, max_size=4),
    st.sampled_from([1, 2, 5, 15, 39, 43, 46, 47, 50, 255]) | st.integers(0, 65535),
).map(lambda query: query.to_wire())
DAMAGED = st.builds(patched, QUERIES, st.integers(0, 50), st.binary(max_size=3))


@settings(max_examples=400)
@given(st.one_of(st.binary(), QUERIES, DAMAGED))
def test_any_bytes_get_silence_or_a_well_formed_response(wire):
    for authority in AUTHORITIES:
        response = authority.handle(wire)
        assert bool(response) == (len(wire) >= 12 and wire[2] < 0x80)
        if response:
            assert response[:2] == wire[:2] and len(response) <= 1232
            as_a_query_response = patched(response, 2, bytes([response[2] & 0x87]))  # dnspython reads by opcode.
            assert dns.message.from_wire(as_a_query_response).rcode() != dns.rcode.SERVFAIL


@pytest.mark.parametrize("wire", [patched(EDNS, 10, b"\0\2") + EDNS[-11:], EDNS[:-2] + b"\0\1x"], ids=["twice", "cut"])
def test_the_formerr_for_a_faulty_opt_record_has_one_itself(wire):
    """RFC 6891 §7."""
    response = dns.message.from_wire(Authority([]).handle(wire))
    assert (response.rcode(), response.edns, len(response.question)) == (dns.rcode.FORMERR, 0, 1)

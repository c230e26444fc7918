"""The zone of RFC 4035 appendix A, its responses in appendix B, and their authentication in appendix C."""

from datetime import UTC, datetime
from pathlib import Path

import dns.flags
import dns.message
import dns.rcode
import pytest

import rootward
from support.internet import ask, gist

TEXT = (Path(__file__).parent / "vectors/rfc4035-example.zone").read_text(encoding="utf-8")
ZONE = rootward.Zone.from_text(TEXT, "example.")
AUTHORITY = rootward.Authority([ZONE])
THEN = datetime(2004, 4, 20, tzinfo=UTC).timestamp()
ANCHOR = next(line for line in ZONE.to_text().splitlines() if "\tDNSKEY\t257 " in line)
SOA = ["example. SOA", "example. RRSIG"]


def signed(owner, rdtype):
    return [f"{owner} {rdtype}", f"{owner} RRSIG"]


RESPONSES = {
    "B.1": ("x.w.example. MX", "NOERROR AA", signed("x.w.example.", "MX")),
    "B.2": ("ml.example. A", "NXDOMAIN AA", SOA + signed("b.example.", "NSEC") + signed("example.", "NSEC")),
    "B.3": ("ns1.example. MX", "NOERROR AA", SOA + signed("ns1.example.", "NSEC")),
    "B.4": ("mc.a.example. MX", "NOERROR", ["a.example. NS", *signed("a.example.", "DS")]),
    "B.5": ("mc.b.example. MX", "NOERROR", ["b.example. NS", *signed("b.example.", "NSEC")]),
    "B.6": ("a.z.w.example. MX", "NOERROR AA", signed("a.z.w.example.", "MX") + signed("x.y.w.example.", "NSEC")),
    "B.7": (
        "a.z.w.example. AAAA",
        "NOERROR AA",
        SOA + signed("x.y.w.example.", "NSEC") + signed("*.w.example.", "NSEC"),
    ),
    "B.8": ("example. DS", "NOERROR AA", SOA + signed("example.", "NSEC")),
}


def test_the_zone_of_appendix_a_verifies_until_a_record_is_changed():
    assert rootward.verify_zone(ZONE, now=THEN).ok
    changed = rootward.Zone.from_text(TEXT.replace("192.0.2.9", "192.0.2.99"), "example.")
    assert not rootward.verify_zone(changed, now=THEN).ok


@pytest.mark.parametrize("section", RESPONSES)
def test_the_responses_are_those_of_appendix_b(section):
    question, header, expected = RESPONSES[section]
    query = dns.message.make_query(*question.split(), want_dnssec=True)
    response = dns.message.from_wire(AUTHORITY.handle(query.to_wire(), tcp=True))
    flags = dns.flags.to_text(response.flags & dns.flags.AA)
    assert f"{dns.rcode.to_text(response.rcode())} {flags}".strip() == header
    assert [f"{rrset.name} {rrset.rdtype.name}" for rrset in response.answer + response.authority] == expected


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        pytest.param("x.w.example. MX", "NOERROR AD 1 xx.example.", id="C.1"),
        pytest.param("ml.example. A", "NXDOMAIN AD", id="C.2"),
        pytest.param("ns1.example. MX", "NOERROR AD", id="C.3"),
        pytest.param("a.example. DS", "NOERROR AD 57855 5 1 b6dcd485719adca18e5f3d48a2331627fdd3636b", id="C.4"),
        pytest.param("b.example. DS", "NOERROR AD", id="C.5"),
        pytest.param("a.z.w.example. MX", "NOERROR AD 1 ai.example.", id="C.6"),
        pytest.param("a.z.w.example. AAAA", "NOERROR AD", id="C.7"),
    ],
)
def test_the_responses_are_authenticated_as_in_appendix_c(question, expected):
    async def transport(query, address, port, *, tcp):
        return AUTHORITY.handle(query, tcp=tcp)

    resolver = rootward.Resolver(
        anchors=[ANCHOR], forward=["127.0.0.1"], algorithm_policy="sha1", transport=transport, clock=lambda: THEN
    )
    assert gist(ask(resolver, *question.split())) == expected

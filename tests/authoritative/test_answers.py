"""RFC 1034 §4.3.2, RFC 4592, RFC 6672, and which records RFC 4035 §3.1 adds."""

import dns.flags
import dns.rcode
import dns.rdatatype
import pytest

from rootward import Authority, Zone, ZoneError
from support.signing import signed_text, zone_of
from support.zones import AWKWARD, zone_text

BODY = f"""{AWKWARD}
away CNAME www.elsewhere.test.
loop CNAME pool
pool CNAME loop
to-child CNAME www.secure
grow DNAME a.grow
long DNAME {"a" * 63}.{"b" * 63}.{"c" * 63}.test.
sibling NS ns.secure
hidden-mx MX 1 ns.secure
$GENERATE 1-40 chain$ CNAME chain${{1}}
"""
SIGNED = Zone.from_text(signed_text(BODY))
AUTHORITY = Authority([SIGNED])
CHILD = Zone.from_text(zone_text(origin="secure.example."))


def summary(section):
    """Owners relative to the apex, with types. A signature is a + before the type that it covers."""
    return ", ".join(
        f"{rrset.name.to_text().removesuffix('example.').rstrip('.') or '@'} "
        f"{'+' * bool(rrset.covers)}{dns.rdatatype.to_text(rrset.covers or rrset.rdtype)}"
        for rrset in section
    )


def status(response):
    return dns.rcode.to_text(response.rcode()) + (" AA" if response.flags & dns.flags.AA else "")


@pytest.mark.parametrize(
    ("question", "expected", "answer", "authority", "additional"),
    [
        ("www A", "NOERROR AA", "www A", "", ""),
        ("wWw A", "NOERROR AA", "wWw A", "", ""),
        ("www MX", "NOERROR AA", "", "@ SOA", ""),
        ("non.terminal A", "NOERROR AA", "", "@ SOA", ""),
        ("absent A", "NXDOMAIN AA", "", "@ SOA", ""),
        ("www NSEC", "NOERROR AA", "www NSEC", "", ""),
        ("www RRSIG", "NOERROR AA", "www +A, www +NSEC", "", ""),
        ("mixed.case ANY", "NOERROR AA", "mixed.case TXT, mixed.case AAAA", "", ""),
        ("a.b.wild MX", "NOERROR AA", "a.b.wild MX", "", "Mail A"),
        ("a.wild TXT", "NOERROR AA", "", "@ SOA", ""),
        ("exists.wild A", "NOERROR AA", "", "@ SOA", ""),
        ("a.exists.wild A", "NXDOMAIN AA", "", "@ SOA", ""),
        ("ghost.*.wild A", "NXDOMAIN AA", "", "@ SOA", ""),
        ("b.inner-star TXT", "NOERROR AA", "", "@ SOA", ""),
        ("alias A", "NOERROR AA", "alias CNAME, WWW A", "", ""),
        ("alias CNAME", "NOERROR AA", "alias CNAME", "", ""),
        ("alias NSEC", "NOERROR AA", "alias NSEC", "", ""),
        ("alias MX", "NOERROR AA", "alias CNAME", "@ SOA", ""),
        ("dangling A", "NXDOMAIN AA", "dangling CNAME", "@ SOA", ""),
        ("away A", "NOERROR AA", "away CNAME", "", ""),
        ("loop A", "NOERROR AA", "loop CNAME, pool CNAME", "", ""),
        ("a.alias-wild A", "NOERROR AA", "a.alias-wild CNAME, www A", "", ""),
        ("to-child A", "NOERROR AA", "to-child CNAME", "secure NS", "ns.secure A"),
        ("host.moved A", "NOERROR AA", "moved DNAME, host.moved CNAME, host.Target A", "", ""),
        ("absent.moved A", "NXDOMAIN AA", "moved DNAME, absent.moved CNAME", "@ SOA", ""),
        ("moved TXT", "NOERROR AA", "moved TXT", "", ""),
        ("secure NS", "NOERROR", "", "secure NS", "ns.secure A"),
        ("ns.secure A", "NOERROR", "", "secure NS", "ns.secure A"),
        ("below.secure DS", "NOERROR", "", "secure NS", "ns.secure A"),
        ("occluded.unsigned TXT", "NOERROR", "", "unsigned NS", "ns.unsigned A, ns.unsigned AAAA"),
        ("at-cut A", "NOERROR", "", "at-cut NS", "at-cut A"),
        ("sibling A", "NOERROR", "", "sibling NS", "ns.secure A"),
        ("hidden-mx MX", "NOERROR AA", "hidden-mx MX", "", ""),
        ("secure DS", "NOERROR AA", "secure DS", "", ""),
        ("unsigned DS", "NOERROR AA", "", "@ SOA", ""),
    ],
)
def test_without_the_do_bit_no_dnssec_records_are_added(ask, question, expected, answer, authority, additional):
    name, rtype = question.split()
    response = ask(AUTHORITY, f"{name}.example.", rtype)
    assert [status(response), *map(summary, response.sections[1:])] == [expected, answer, authority, additional]


@pytest.mark.parametrize(
    ("question", "answer", "authority", "additional"),
    [
        ("example. MX", "@ MX, @ +MX", "", "Mail A, Mail +A"),
        ("alias.example. A", "alias CNAME, alias +CNAME, WWW A, WWW +A", "", ""),
        ("host.moved.example. CNAME", "moved DNAME, moved +DNAME, host.moved CNAME", "", ""),
        ("www.secure.example. A", "", "secure NS, secure DS, secure +DS", "ns.secure A"),
        ("at-cut.example. A", "", "at-cut NS, at-cut NSEC, at-cut +NSEC", "at-cut A"),
        ("secure.example. DS", "secure DS, secure +DS", "", ""),
    ],
)
def test_with_the_do_bit_all_authoritative_data_comes_signed(ask, question, answer, authority, additional):
    response = ask(AUTHORITY, *question.split(), dnssec=True)
    assert list(map(summary, response.sections[1:])) == [answer, authority, additional]


def test_an_unsigned_zone_has_no_proofs_to_give(ask):
    assert summary(ask(Authority([zone_of()]), "absent.example.", dnssec=True).authority) == "@ SOA"


def test_a_denial_lasts_no_longer_than_the_soas_minimum(ask):
    assert {rrset.ttl for rrset in ask(AUTHORITY, "absent.example.", dnssec=True).authority} == {300}


def test_a_dname_gives_a_cname_with_its_ttl_and_the_rest_of_the_name(ask):
    cname = ask(AUTHORITY, "a.B.moved.example.").answer[1]
    assert cname.to_text() == "a.B.moved.example. 3600 IN CNAME a.B.Target.example."


@pytest.mark.parametrize(("size", "expected"), [(56, "NOERROR AA"), (57, "YXDOMAIN AA")])
def test_a_dname_that_makes_a_name_over_255_bytes_is_yxdomain(ask, size, expected):
    response = ask(AUTHORITY, f"{'x' * size}.long.example.")
    assert (status(response), summary(response.answer[:1])) == (expected, "long DNAME")


@pytest.mark.parametrize("name", ["chain1.example.", "x.grow.example."])
def test_a_chain_is_followed_through_sixteen_cnames_and_left_to_the_client(ask, name):
    assert summary(ask(AUTHORITY, name).answer).count("CNAME") == 17


@pytest.mark.parametrize(
    ("zones", "question", "answer", "authority"),
    [
        ([CHILD, SIGNED], "secure.example. DS", "secure DS", ""),
        ([CHILD, SIGNED], "secure.example. NS", "secure NS", ""),
        ([CHILD, SIGNED], "ns.secure.example. DS", "", "secure SOA"),
        ([CHILD], "secure.example. DS", "", "secure SOA"),
        ([SIGNED, Zone.from_text(zone_text(origin="a.secure.example."))], "a.secure.example. DS", "", "a.secure SOA"),
    ],
    ids=["DS from the parent", "NS from the child", "DS inside the child", "child alone", "grandparent and child"],
)
def test_only_the_ds_at_a_cut_comes_from_the_parent_side(ask, zones, question, answer, authority):
    response = ask(Authority(zones), *question.split())
    assert (status(response), summary(response.answer), summary(response.authority)) == (
        "NOERROR AA",
        answer,
        authority,
    )


def test_a_name_in_no_zone_is_refused_as_not_authoritative(ask):
    response = ask(AUTHORITY, "example.test.", use_edns=0)
    assert (status(response), [option.code for option in response.options]) == ("REFUSED", [20])


def test_a_zone_cannot_be_given_twice():
    with pytest.raises(ZoneError, match="Two of the zones"):
        Authority([SIGNED, Zone.from_text(zone_text(origin="EXAMPLE."))])


@pytest.mark.parametrize("rtype", ["DNSKEY", "NSEC", "RRSIG"])
def test_without_the_do_bit_a_dnssec_type_is_answered_like_any_other(ask, rtype):
    assert {rrset.rdtype.name for rrset in ask(AUTHORITY, "example.", rtype).answer} == {rtype}


def test_the_cname_that_a_dname_gives_is_not_signed(ask):
    answer = ask(AUTHORITY, "host.moved.example.", dnssec=True).answer
    assert [rrset.covers.name for rrset in answer if rrset.covers] == ["DNAME", "A"]

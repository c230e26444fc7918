"""What a recursive server vouches for, and what it keeps together (RFC 4035 §3.2, §4.5, §5.1 and §5.2)."""

import dns.flags
import pytest

from support.hierarchy import NOW, key_of, records, with_signature, without
from support.internet import CHILD, HOSTS, TLD, Internet, ask, gist, zone

CNAMES = "to-plain CNAME www.plain.test.\nto-signed CNAME www.signed.test."


def forge_www(_, response):
    if response.answer and response.answer[0].rdtype.name == "A":
        response.answer[0] = records(response.answer[0].name, "A", "198.51.100.66")


@pytest.mark.parametrize("flags", ["RD", "RD AD", "RD CD"])
@pytest.mark.parametrize(
    ("name", "has_ad"),
    [
        ("www.signed.test.", True),
        ("nope.signed.test.", True),
        ("to-signed.signed.test.", True),
        ("www.plain.test.", False),
        ("nope.plain.test.", False),
        ("to-plain.signed.test.", False),
        ("to-signed.plain.test.", False),
    ],
)
def test_ad_is_set_only_if_every_rrset_is_authentic(name, has_ad, flags):
    resolver = Internet(child=CNAMES).resolver()
    for _ in ("fetched", "cached", "from the packet cache"):
        assert bool(ask(resolver, name, flags=flags).flags & dns.flags.AD) == has_ad


@pytest.mark.parametrize("name", ["www.signed.test.", "nope.signed.test."])
def test_no_unchecked_rrset_stands_in_the_authority_section_beside_ad(name):
    def add_unsigned(_, response):
        if str(response.question[0].name) == name:
            response.authority.append(records("a.signed.test.", "NSEC", "b.signed.test. A"))

    net = Internet()
    net.hooks.append(add_unsigned)
    response = ask(net.resolver(), name)
    assert response.flags & dns.flags.AD
    assert "a.signed.test." not in [str(rrset.name) for rrset in response.authority]


def test_bogus_data_is_given_whole_under_cd_without_ad_and_else_gets_servfail():
    net = Internet()
    net.hooks.append(forge_www)
    resolver = net.resolver()
    for _ in range(2):
        response = ask(resolver, "www.signed.test.", flags="RD CD")
        assert dns.flags.to_text(response.flags) == "QR RD RA CD"
        assert [rrset.rdtype.name for rrset in response.answer] == ["A", "RRSIG"]
        assert gist(ask(resolver, "www.signed.test.")) == "SERVFAIL"


def test_bogus_data_is_kept_for_seconds_whatever_its_own_ttl():
    net = Internet()
    net.hooks.append(forge_www)
    resolver = net.resolver()
    assert gist(ask(resolver, "www.signed.test.", flags="RD CD")) == "NOERROR 198.51.100.66"
    net.hooks.clear()
    net.now += 5
    assert gist(ask(resolver, "www.signed.test.", flags="RD CD")) == "NOERROR AD 203.0.113.1"


def test_do_goes_upstream_even_if_the_client_did_not_set_it():
    net = Internet()
    upstream = []
    net.hooks.append(lambda _, response: upstream.append(bool(response.ednsflags & dns.flags.DO)))
    ask(net.resolver(), "www.signed.test.", dnssec=False)
    assert set(upstream) == {True}


def test_an_answer_is_cached_with_its_proof_and_goes_when_any_record_expires():
    def shorten_the_proof(_, response):
        if response.answer and response.authority:
            nsec = response.authority[0]
            nsec.ttl = 20
            response.authority = with_signature(nsec, key_of("signed.test."))

    net = Internet()
    net.hooks.append(shorten_the_proof)
    resolver = net.resolver()
    ask(resolver, "x.wild.signed.test.")
    net.log.clear()
    net.now = NOW + 19
    cached = ask(resolver, "x.wild.signed.test.")
    assert [rrset.rdtype.name for rrset in cached.answer + cached.authority] == ["A", "RRSIG", "NSEC", "RRSIG"]
    assert not net.log
    net.now = NOW + 20
    ask(resolver, "x.wild.signed.test.")
    assert (CHILD, "x.wild.signed.test.", "A") in net.log


@pytest.mark.parametrize(
    ("has_anchor", "is_forged", "expected"),
    [
        (True, False, "NOERROR AD 203.0.113.1"),
        (True, True, "SERVFAIL"),
        (False, False, "NOERROR 203.0.113.1"),
        (False, True, "NOERROR 198.51.100.66"),
    ],
)
def test_an_island_is_validated_from_its_anchor_and_is_unsigned_without_one(has_anchor, is_forged, expected):
    net = Internet()
    net.serve(CHILD, zone("plain.test.", HOSTS))
    anchors = [key_of(".").ds()]
    if has_anchor:
        anchors.append(key_of("plain.test.").ds())
    if is_forged:
        net.hooks.append(forge_www)
    assert gist(ask(net.resolver(anchors=anchors), "www.plain.test.")) == expected


@pytest.mark.parametrize(("child", "expected"), [("signed", "NOERROR AD"), ("plain", "NOERROR")])
def test_the_parent_is_asked_if_a_referral_has_neither_a_ds_nor_its_denial(child, expected):
    def strip_referrals(address, response):
        if address == TLD and not response.flags & dns.flags.AA:
            without("DS", "NSEC")(response)

    net = Internet()
    net.hooks.append(strip_referrals)
    assert gist(ask(net.resolver(), f"www.{child}.test.")) == f"{expected} 203.0.113.1"
    assert [address for address, *question in net.log if question == [f"{child}.test.", "DS"]] == [TLD]

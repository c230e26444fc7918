"""RFC 4035 §5, a condition at a time. Each signature here is cryptographically right unless a test says otherwise."""

import dataclasses

import dns.rdatatype
import dns.rrset
import pytest
from msgspec import structs

import rootward
from support.hierarchy import (
    NOW,
    Hierarchy,
    answer_lines,
    dnskeys,
    key_of,
    outcome,
    records,
    renamed,
    signature,
    with_signature,
    without,
)

KEY = key_of("example.")
OUTSIDER = rootward.Key.generate("example.", "ED448")
WWW = records("www.example.", "A", "203.0.113.1")


def covering_txt():
    """A signature over the A RRset whose Type Covered field says TXT."""
    rrsig = signature(WWW, KEY)[0].replace(type_covered=dns.rdatatype.TXT)
    fields = rrsig.to_wire()[: -len(rrsig.signature)]
    data = fields + WWW.name.to_wire() + bytes.fromhex("0001 0001 0000012c 0004") + WWW[0].to_wire()
    return dns.rrset.from_rdata(WWW.name, WWW.ttl, rrsig.replace(signature=KEY.private_key().sign(data)))


SIGNATURES = {
    "all hold": (signature(WWW, KEY), "secure"),
    "owner": (renamed([signature(WWW, KEY)], "mail.example.")[0], "signature-missing"),
    "type": (covering_txt(), "signature-missing"),
    "signer": (signature(WWW, KEY, signer="other."), "signer-wrong"),
    "labels": (signature(WWW, KEY, labels=3), "signature-labels"),
    "expiration": (signature(WWW, KEY, expiration=NOW - 1), "signature-expired"),
    "inception": (signature(WWW, KEY, inception=NOW + 61), "signature-not-yet-valid"),
    "inception within the skew": (signature(WWW, KEY, inception=NOW + 60), "secure"),
    "key": (signature(WWW, OUTSIDER), "signature-key-unknown"),
}


@pytest.mark.parametrize("condition", SIGNATURES)
def test_a_signature_counts_only_if_each_condition_holds(condition):
    rrsig, expected = SIGNATURES[condition]
    world = Hierarchy()
    world.forge("www.example.", "A", answer=[WWW, rrsig])
    assert outcome(world.resolve("www.example.")) == (("secure",) if expected == "secure" else ("bogus", expected))


NOT_A_ZONE_KEY = dataclasses.replace(KEY, dnskey=structs.replace(KEY.dnskey, flags=1))


@pytest.mark.parametrize(
    ("anchor", "published", "signer", "expected"),
    [
        pytest.param(KEY, [KEY, OUTSIDER], KEY, "secure", id="all hold"),
        pytest.param(KEY, [OUTSIDER], KEY, "bogus", id="not in the RRset"),
        pytest.param(KEY, [KEY, OUTSIDER], OUTSIDER, "bogus", id="has not signed"),
        pytest.param(NOT_A_ZONE_KEY, [NOT_A_ZONE_KEY, OUTSIDER], NOT_A_ZONE_KEY, "bogus", id="no zone key"),
    ],
)
def test_an_anchor_is_a_zone_key_in_the_dnskey_rrset_and_has_signed_it(anchor, published, signer, expected):
    world = Hierarchy(anchors=[anchor.ds()])
    rrset = dnskeys("example.", *(key.dnskey for key in published))
    world.forge("example.", "DNSKEY", answer=with_signature(rrset, signer))
    world.forge("www.example.", "A", answer=with_signature(WWW, OUTSIDER))
    assert outcome(world.resolve("www.example."))[0] == expected


def test_a_dnskey_rrset_is_not_believed_with_a_key_added_after_signing():
    world = Hierarchy(anchors=[KEY.ds()])
    rrsig = signature(dnskeys("example.", KEY.dnskey), KEY)
    world.forge("example.", "DNSKEY", answer=[dnskeys("example.", KEY.dnskey, OUTSIDER.dnskey), rrsig])
    world.forge("www.example.", "A", answer=with_signature(WWW, OUTSIDER))
    assert outcome(world.resolve("www.example.")) == ("bogus", "signature-invalid")


@pytest.mark.parametrize(("name", "rdtype"), [("example.", "DS"), ("example.", "DNSKEY"), ("www.example.", "A")])
@pytest.mark.parametrize("is_emptied", [False, True])
def test_no_step_of_the_chain_is_excused_by_being_unsigned_or_absent(name, rdtype, is_emptied):
    world = Hierarchy()
    world.alter(name, rdtype, without(rdtype if is_emptied else "RRSIG"))
    assert outcome(world.resolve("www.example."))[0] == "bogus"


@pytest.mark.parametrize("field", ["key_tag", "algorithm", "digest"])
def test_a_ds_must_match_its_key_in_tag_algorithm_and_digest(field):
    world = Hierarchy()
    ds = world.honest("example.", "DS").answer[0][0]
    wrong = ds.replace(**{field: {"key_tag": ds.key_tag ^ 1, "algorithm": 13, "digest": bytes(32)}[field]})
    world.forge("example.", "DS", answer=with_signature(dns.rrset.from_rdata("example.", 300, wrong), key_of(".")))
    assert outcome(world.resolve("www.example.")) == ("bogus", "anchor-mismatch")


@pytest.mark.parametrize(
    ("types", "is_signed_as_sent", "expected"),
    [("TXT", True, "secure"), ("TXT", False, "bogus"), ("A TXT", True, "bogus")],
)
def test_an_nsec_denies_a_type_only_if_it_is_authentic_and_lacks_that_bit(types, is_signed_as_sent, expected):
    nsec = records("www.example.", "NSEC", f"x.example. {types} RRSIG NSEC")
    original = nsec if is_signed_as_sent else records("www.example.", "NSEC", "x.example. A TXT RRSIG NSEC")
    world = Hierarchy()
    world.forge("www.example.", "A", authority=[nsec, signature(original, KEY)])
    assert outcome(world.resolve("www.example."))[0] == expected


def test_the_unsigned_cname_that_follows_from_a_signed_dname_is_secure():
    resolution = Hierarchy().resolve("host.moved.example.")
    assert outcome(resolution) == ("secure",)
    assert "host.moved.example. cname host.target.example." in answer_lines(resolution)


@pytest.mark.parametrize(("types", "expected"), [("NS", "secure"), ("NS SOA", "bogus")])
def test_an_nsec_with_the_soa_bit_denies_no_ds_even_if_the_parents_key_signed_it(types, expected):
    world = Hierarchy()
    nsec = records("child.example.", "NSEC", f"www.example. {types} RRSIG NSEC")
    world.forge("child.example.", "DS", authority=with_signature(nsec, KEY))
    assert outcome(world.resolve("child.example.", "DS"))[0] == expected


@pytest.mark.parametrize(("denial", "expected"), [("nsec", "secure"), ("opt-out", "bogus")])
def test_only_a_secure_denial_from_above_overrules_an_anchor_for_a_missing_zone(denial, expected):
    world = Hierarchy(denial, anchors=[key_of(".").ds(), key_of("gone.example.").ds()])
    assert outcome(world.resolve("www.gone.example."))[0] == expected

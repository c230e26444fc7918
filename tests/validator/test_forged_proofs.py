"""Denials that are missing, incomplete or borrowed (RFC 4035 §5.4, RFC 5155 §8, RFC 6840 §4)."""

import dns.dnssec
import dns.rdatatype
import dns.rrset
import dns.zone
import pytest

from support.hierarchy import DENIALS, Hierarchy, key_of, outcome, reasons, records, renamed, with_signature, without

KEY = key_of("example.")
INVALID = ("bogus", "proof-invalid")
each_denial = pytest.mark.parametrize("denial", DENIALS)
each_chain = pytest.mark.parametrize("denial", ["nsec", "nsec3"])
COVERED = [("nope.example.", "A"), ("x.wild.example.", "A"), ("x.wild.example.", "TXT")]


def whole_chain(world, origin="example."):
    """Every denial record of a zone, with its signature: all that a forger could collect."""
    text = next(zone for zone in world.zones if zone.origin == origin).to_text()
    kinds = {dns.rdatatype.NSEC, dns.rdatatype.NSEC3}
    return [
        dns.rrset.from_rdata_list(name, rdataset.ttl, list(rdataset))
        for name, rdataset in dns.zone.from_text(text, origin, relativize=False).iterate_rdatasets()
        if {rdataset.rdtype, rdataset.covers} & kinds
    ]


@each_denial
@pytest.mark.parametrize("question", [*COVERED, ("www.example.", "MX"), ("www.unsigned.example.", "A")])
def test_a_stripped_proof_is_bogus(denial, question):
    world = Hierarchy(denial)
    world.hooks.append(without("NSEC", "NSEC3"))
    verdict, *codes = outcome(world.resolve(*question))
    assert verdict == "bogus"
    assert "proof-missing" in codes


@each_chain
@pytest.mark.parametrize("question", COVERED)
def test_every_record_of_a_proof_is_needed(denial, question):
    honest = Hierarchy(denial).honest(*question)
    owners = {rrset.name for rrset in honest.authority if rrset.rdtype in (dns.rdatatype.NSEC, dns.rdatatype.NSEC3)}
    verdicts = set()
    for owner in owners:
        world = Hierarchy(denial)
        rest = [rrset for rrset in honest.authority if rrset.name != owner]
        world.forge(*question, answer=honest.answer, authority=rest, rcode=honest.rcode().name)
        verdicts.add(outcome(world.resolve(*question))[0])
    assert verdicts == {"bogus"}


@each_denial
@pytest.mark.parametrize(
    ("name", "rdtype", "rcode"),
    [
        pytest.param("www.example.", "A", "NXDOMAIN", id="name exists"),
        pytest.param("example.", "A", "NXDOMAIN", id="apex exists"),
        pytest.param("www.example.", "A", "NOERROR", id="type exists"),
        pytest.param("www.example.", "ANY", "NOERROR", id="some type exists"),
        pytest.param("alias.example.", "A", "NOERROR", id="CNAME exists"),
        pytest.param("child.example.", "DS", "NOERROR", id="DS exists"),
        pytest.param("child.example.", "MX", "NOERROR", id="parent's record for the child's apex"),
        pytest.param("www.child.example.", "A", "NXDOMAIN", id="name below a cut"),
        pytest.param("www.child.example.", "A", "NOERROR", id="type below a cut"),
        pytest.param("host.moved.example.", "A", "NXDOMAIN", id="name below a DNAME"),
        pytest.param("host.moved.example.", "A", "NOERROR", id="type below a DNAME"),
    ],
)
def test_the_whole_chain_cannot_deny_what_exists(denial, name, rdtype, rcode):
    world = Hierarchy(denial)
    world.forge(name, rdtype, authority=whole_chain(world), rcode=rcode)
    assert outcome(world.resolve(name, rdtype)) == INVALID


@each_chain
@pytest.mark.parametrize(
    ("name", "rcode"),
    [
        ("x.wild.example.", "NXDOMAIN"),
        ("x.wild.example.", "NOERROR"),
        ("x.alias-wild.example.", "NOERROR"),
        ("x.inner-star.example.", "NXDOMAIN"),
        ("nope.example.", "NOERROR"),
    ],
)
def test_the_whole_chain_cannot_hide_or_invent_a_wildcard(denial, name, rcode):
    world = Hierarchy(denial)
    world.forge(name, "A", authority=whole_chain(world), rcode=rcode)
    assert outcome(world.resolve(name)) == INVALID


@each_chain
@pytest.mark.parametrize("name", ["exists.wild.example.", "x.exists.wild.example."])
def test_a_wildcard_does_not_apply_where_a_closer_name_exists(denial, name):
    world = Hierarchy(denial)
    world.forge(name, "A", answer=renamed(world.honest("x.wild.example.").answer, name), authority=whole_chain(world))
    assert outcome(world.resolve(name)) == INVALID


def test_a_wildcards_nsec_replayed_under_an_expanded_name_is_bogus():
    world = Hierarchy()
    replayed = renamed(world.honest("*.wild.example.", "NSEC").answer, "exists.wild.example.")
    world.forge("exists.wild.example.", "TXT", authority=replayed)
    assert outcome(world.resolve("exists.wild.example.", "TXT")) == ("bogus", "wildcard-misused")


@each_denial
def test_the_childs_record_cannot_deny_its_ds(denial):
    world = Hierarchy(denial)
    world.forge("child.example.", "DS", authority=world.honest("child.example.", "DS", zone="child.example.").authority)
    assert outcome(world.resolve("child.example.", "DS")) == ("bogus", "proof-missing")
    assert outcome(world.resolve("www.child.example.")) == ("bogus", "proof-missing")


@pytest.mark.parametrize(("following", "expected"), [("zzz.example.", ("secure",)), ("zzz.", INVALID), ("a.", INVALID)])
def test_an_nsec_whose_next_name_is_outside_the_zone_proves_nothing(following, expected):
    world = Hierarchy()
    nsec = records("example.", "NSEC", f"{following} NS SOA RRSIG NSEC")
    world.forge("nope.example.", "A", authority=with_signature(nsec, KEY), rcode="NXDOMAIN")
    assert outcome(world.resolve("nope.example.")) == expected


def test_a_proof_cannot_be_mixed_from_two_zones():
    """The child's record covers the name, and the parent's record at the cut covers the wildcard."""
    world = Hierarchy()
    name = "zzz.child.example."
    covering = [rrset for rrset in whole_chain(world, "child.example.") if str(rrset.name) == "www.child.example."]
    world.forge(name, "A", authority=covering + whole_chain(world), rcode="NXDOMAIN")
    resolution = world.resolve(name)
    assert outcome(resolution) == INVALID
    assert "*.child.example." in reasons(resolution)


def test_a_proof_cannot_be_mixed_from_two_sets_of_nsec3_parameters():
    """RFC 5155 §8.2."""
    world, salted = Hierarchy("nsec3"), Hierarchy("nsec3", "@ NSEC3PARAM 1 0 1 abcd")
    mixed = world.honest("nope.example.").authority + salted.honest("nope.example.").authority[2:]
    world.forge("nope.example.", "A", authority=mixed, rcode="NXDOMAIN")
    resolution = world.resolve("nope.example.")
    assert outcome(resolution) == INVALID
    assert "different parameters" in reasons(resolution)


@pytest.mark.parametrize(
    ("fields", "parent", "expected"),
    [
        ("1 0", "example.", ("secure",)),
        ("2 0", "example.", INVALID),
        ("1 2", "example.", INVALID),
        ("1 0", "www.example.", INVALID),
    ],
)
def test_an_nsec3_with_an_unknown_hash_unknown_flags_or_a_deeper_owner_is_ignored(fields, parent, expected):
    """RFC 5155 §8.1 and §8.2. A chain of one record, the apex's, denies every other name."""
    digest = dns.dnssec.nsec3_hash("example.", None, 0, 1)
    nsec3 = records(f"{digest}.{parent}", "NSEC3", f"{fields} 0 - {digest} NS SOA RRSIG")
    world = Hierarchy("nsec3")
    world.forge("nope.example.", "A", authority=with_signature(nsec3, KEY), rcode="NXDOMAIN")
    assert outcome(world.resolve("nope.example.")) == expected


@each_denial
def test_a_name_without_ns_is_no_unsigned_delegation(denial):
    """RFC 6840 §4.4."""
    world = Hierarchy(denial)
    world.forge("www.example.", "DS", authority=whole_chain(world))
    world.forge("x.www.example.", "A", answer=[records("x.www.example.", "A", "203.0.113.1")])
    world.forge("x.www.example.", "DS")
    assert outcome(world.resolve("x.www.example."))[:2] == ("bogus", "signature-missing")


def test_a_compact_denial_is_a_secure_nxdomain():
    """RFC 9824 §3.1. Type 128 is NXNAME."""
    world = Hierarchy()
    nsec = records("nope.example.", "NSEC", "\\000.nope.example. RRSIG NSEC TYPE128")
    world.forge("nope.example.", "A", authority=with_signature(nsec, KEY))
    resolution = world.resolve("nope.example.")
    assert (outcome(resolution), resolution.rcode.name) == (("secure",), "NXDOMAIN")


@each_denial
def test_an_empty_non_terminal_never_comes_out_as_nxdomain(denial):
    world = Hierarchy(denial)
    world.forge("non.terminal.example.", "A", authority=whole_chain(world), rcode="NXDOMAIN")
    assert world.resolve("non.terminal.example.").rcode.name == ("NOERROR" if denial == "nsec" else "SERVFAIL")

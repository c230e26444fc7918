"""Each denial holds exactly the records that RFC 4035 §3.1.3 and RFC 5155 §7.2 ask for."""

from functools import cache

import dns.dnssec
import dns.name
import dns.rcode
import dns.zone
import pytest
from dns.rdatatype import NSEC, NSEC3, RRSIG

from rootward import Authority, Zone
from support.signing import DENIALS, NOW, hashed, records, signed_text
from support.zones import AWKWARD

APEX = dns.name.from_text("example.")
# The question; the names whose NSEC must match or cover them; those whose NSEC3 must match (=) or cover (~) them.
CASES = {
    "no data": ("www MX", "=www", "=www"),
    "no data at the apex": ("@ DS", "=@", "=@"),
    "empty non-terminal": ("non.terminal A", "~non.terminal", "=non.terminal"),
    "no name": ("a.b.www A", "~a.b.www ~*.www", "=www ~b.www ~*.www"),
    "no name after the last": ("zzz A", "~zzz ~*", "=@ ~zzz ~*"),
    "no name after glue": ("secure0 A", "~secure0 ~*", "=@ ~secure0 ~*"),
    "no name below an empty one": ("a.terminal A", "~a.terminal ~*.terminal", "=terminal ~a.terminal ~*.terminal"),
    "wildcard answer": ("a.z.wild A", "~a.z.wild", "~z.wild"),
    "wildcard no data": ("a.z.wild TXT", "~a.z.wild =*.wild", "=wild ~z.wild =*.wild"),
    "empty wildcard": ("b.inner-star A", "~b.inner-star ~*.inner-star", "=inner-star ~b.inner-star =*.inner-star"),
    "wildcard alias to no data": ("a.alias-wild MX", "~a.alias-wild =www", "~a.alias-wild =www"),
    "alias to no name": ("dangling A", "~nowhere ~*", "=@ ~nowhere ~*"),
    "no DS": ("unsigned DS", "=unsigned", "=unsigned"),
    "unsigned referral": ("www.unsigned A", "=unsigned", "=unsigned"),
    "signed referral": ("www.secure A", "", ""),
}


@cache
def served(denial):
    text = signed_text(AWKWARD, **DENIALS[denial])
    return Authority([Zone.from_text(text)]), dns.zone.from_text(text, APEX, relativize=False)


def link_for(zone, rtype, demand):
    """The owner of the record that matches or covers a name."""
    name = dns.name.from_text(demand[1:], APEX)
    name = dns.name.from_text(hashed(name)) if rtype == NSEC3 else name
    chain = sorted(owner for owner, _ in zone.iterate_rdatasets(rtype))
    assert (name in chain) == (demand[0] == "=")
    return max((owner for owner in chain if owner <= name), default=chain[-1])


def check_proof(ask, denial, question, demands):
    (authority, zone), (name, rtype) = served(denial), question.split()
    response = ask(authority, dns.name.from_text(name, APEX), rtype, dnssec=True)
    kind = NSEC if denial == "nsec" else NSEC3
    links = [rrset for rrset in response.authority if rrset.rdtype == kind]
    assert {rrset.name for rrset in links} == {link_for(zone, kind, demand) for demand in demands.split()}
    assert int.from_bytes(response.wire[8:10]) == sum(map(len, response.authority)), "a record is there twice"
    for rrset in links:
        signatures = response.find_rrset(response.authority, rrset.name, "IN", RRSIG, kind)
        dns.dnssec.validate(rrset, signatures, {APEX: zone.find_rdataset(APEX, "DNSKEY")}, now=NOW)


@pytest.mark.parametrize("case", CASES)
def test_nsec_proofs_are_complete_and_minimal(ask, case):
    check_proof(ask, "nsec", *CASES[case][:2])


@pytest.mark.parametrize("case", CASES)
def test_nsec3_proofs_are_complete_and_minimal(ask, case):
    check_proof(ask, "nsec3", *CASES[case][::2])


@pytest.mark.parametrize(
    ("question", "demands"),
    [
        ("unsigned DS", "=@ ~unsigned"),
        ("www.unsigned A", "=@ ~unsigned"),
        ("lonely.only.unsigned-below A", "=@ ~unsigned-below"),
        ("only.unsigned-below A", "=@ ~unsigned-below"),
        ("absent.unsigned-below A", "=@ ~unsigned-below ~*"),
    ],
)
def test_under_opt_out_the_closest_provable_encloser_is_proved(ask, question, demands):
    check_proof(ask, "opt-out", question, demands)


@pytest.mark.parametrize("denial", DENIALS)
def test_a_wildcard_answer_validates_under_the_name_asked_for(ask, denial):
    authority, zone = served(denial)
    rrset, signatures = ask(authority, "a.z.wild.example.", dnssec=True).answer
    assert (rrset.name.to_text(), signatures[0].labels) == ("a.z.wild.example.", 2)
    dns.dnssec.validate(rrset, signatures, {APEX: zone.find_rdataset(APEX, "DNSKEY")}, now=NOW)


@pytest.mark.parametrize("rtype", ["NSEC3", "RRSIG", "ANY"])
def test_the_owner_of_an_nsec3_record_does_not_exist(ask, rtype):
    assert ask(served("nsec3")[0], hashed("example."), rtype, dnssec=True).rcode() == dns.rcode.NXDOMAIN


def test_a_missing_name_whose_hash_has_a_record_is_servfail(ask):
    text = signed_text(nsec3=True) + f"{hashed('absent.example.')} 300 NSEC3 1 0 0 - {'0' * 32} A\n"
    assert ask(Authority([Zone.from_text(text)]), "absent.example.", dnssec=True).rcode() == dns.rcode.SERVFAIL


def test_a_chain_of_an_unknown_hash_algorithm_is_servfail(ask):
    text = signed_text(nsec3=True).replace("NSEC3PARAM\t1", "NSEC3PARAM\t2")
    assert ask(Authority([Zone.from_text(text)]), "absent.example.", dnssec=True).rcode() == dns.rcode.SERVFAIL


def test_only_the_chain_that_nsec3param_names_is_used(ask):
    text = signed_text(nsec3=True)
    owners = {owner for owner, *_ in records(text, "NSEC3")}
    text += f"{hashed('absent.example.')} 300 NSEC3 1 0 0 ab {'0' * 32} A\nexample. 0 NSEC3PARAM 1 1 0 ab\n"
    response = ask(Authority([Zone.from_text(text)]), "absent.example.", dnssec=True)
    assert response.rcode() == dns.rcode.NXDOMAIN
    assert {rrset.name.to_text() for rrset in response.authority if rrset.rdtype == NSEC3} <= owners

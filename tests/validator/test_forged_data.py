"""Altered records, signatures and keys are bogus: never secure, and never insecure."""

import dataclasses

import dns.rdatatype
import pytest
from msgspec import structs

import rootward
from rootward.keys import policy
from rootward.resolver.settings import FAILURE_TTL
from support.hierarchy import (
    DENIALS,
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

KEY, CHILD_KEY = key_of("example."), key_of("child.example.")
FORGED = records("www.example.", "A", "203.0.113.1")
each_denial = pytest.mark.parametrize("denial", DENIALS)


def test_a_changed_record_is_bogus_and_is_withheld():
    world = Hierarchy()
    world.forge("www.example.", "A", answer=[FORGED, world.honest("www.example.").answer[1]])
    resolution = world.resolve("www.example.")
    assert outcome(resolution) == ("bogus", "signature-invalid")
    assert (resolution.rcode.name, resolution.answer) == ("SERVFAIL", ())


@each_denial
@pytest.mark.parametrize(
    ("name", "stripped"),
    [
        ("www.example.", ("www.example.", "A")),
        ("alias.example.", ("alias.example.", "A")),
        ("host.moved.example.", ("host.moved.example.", "A")),
        ("deep.empty.non.terminal.example.", ("deep.empty.non.terminal.example.", "A")),
        ("to-other.example.", ("www.other.", "A")),
        ("back.unsigned.example.", ("www.example.", "A")),
        ("www.child.example.", ("www.child.example.", "A")),
        ("www.child.example.", ("child.example.", "DS")),
        ("www.child.example.", ("child.example.", "DNSKEY")),
        ("www.child.example.", (".", "DNSKEY")),
    ],
)
def test_signatures_stripped_from_one_response_are_bogus(denial, name, stripped):
    world = Hierarchy(denial)
    world.alter(*stripped, without("RRSIG"))
    assert outcome(world.resolve(name)) == ("bogus", "signature-missing")


@each_denial
@pytest.mark.parametrize("name", ["www.child.example.", "nope.example.", "www.unsigned.example."])
@pytest.mark.parametrize("rdtypes", [["RRSIG"], ["RRSIG", "NSEC", "NSEC3", "DS", "DNSKEY"]], ids=["RRSIG", "all"])
def test_a_path_that_strips_dnssec_makes_everything_bogus(denial, name, rdtypes):
    world = Hierarchy(denial)
    world.hooks.append(without(*rdtypes))
    assert outcome(world.resolve(name))[0] == "bogus"


@each_denial
@pytest.mark.parametrize("rcode", ["NOERROR", "NXDOMAIN"])
@pytest.mark.parametrize("borrowed", [None, "unsigned.example.", "nope.example.", "www.example."])
def test_a_ds_cannot_be_hidden_behind_the_denial_of_another_name(denial, rcode, borrowed):
    world = Hierarchy(denial)
    authority = world.honest(borrowed, "DS").authority if borrowed else []
    world.forge("child.example.", "DS", authority=authority, rcode=rcode)
    world.alter("www.child.example.", "A", without("RRSIG"))
    assert outcome(world.resolve("www.child.example."))[0] == "bogus"


def test_a_replayed_wildcard_cname_cannot_hide_a_zone_cut():
    world = Hierarchy(extra="* CNAME www")
    world.forge("child.example.", "DS", answer=renamed(world.honest("x.example.", "CNAME").answer, "child.example."))
    assert outcome(world.resolve("www.child.example.")) == ("bogus", "proof-missing")


@pytest.mark.parametrize("labels", [0, 3])
def test_a_labels_field_below_the_signers_or_above_the_owners_is_bogus(labels):
    world = Hierarchy()
    world.forge("www.example.", "A", answer=with_signature(FORGED, KEY, labels=labels))
    assert outcome(world.resolve("www.example.")) == ("bogus", "signature-labels")


@pytest.mark.parametrize(
    ("key", "signer"),
    [
        (key_of("other."), None),
        (CHILD_KEY, None),
        (KEY, "other."),
        (KEY, "www.example."),
        (KEY, "unsigned.example."),
        (KEY, "ample."),
    ],
)
def test_a_signer_that_is_not_the_owners_zone_is_bogus(key, signer):
    world = Hierarchy()
    world.forge("www.example.", "A", answer=with_signature(FORGED, key, signer=signer))
    assert outcome(world.resolve("www.example."))[:2] == ("bogus", "signer-wrong")


def test_a_parent_cannot_sign_below_a_cut_that_is_known():
    world = Hierarchy()
    world.resolve("child.example.", "SOA")
    world.forge("www.child.example.", "A", answer=with_signature(renamed([FORGED], "www.child.example.")[0], KEY))
    assert outcome(world.resolve("www.child.example.")) == ("bogus", "signer-wrong")


@pytest.mark.parametrize("question", [("child.example.", "DS"), ("www.child.example.", "A")])
def test_a_child_cannot_sign_its_own_ds(question):
    world = Hierarchy()
    world.forge(
        "child.example.", "DS", answer=with_signature(world.honest("child.example.", "DS").answer[0], CHILD_KEY)
    )
    assert outcome(world.resolve(*question)) == ("bogus", "signer-wrong")


def test_a_ds_cannot_come_from_a_wildcard():
    world = Hierarchy()
    ds = world.honest("child.example.", "DS").answer[0]
    world.forge("child.example.", "DS", answer=with_signature(ds, KEY, labels=1))
    assert outcome(world.resolve("www.child.example.")) == ("bogus", "wildcard-misused")


@pytest.mark.parametrize("name", ["www.example.", "x.wild.example.", "nope.example.", "alias.example."])
def test_unsigned_extra_records_do_not_ride_on_a_secure_answer(name):
    def add(response):
        extras = [
            records(name, "TXT", "extra"),
            records("bank.example.", "A", "203.0.113.1"),
            records("example.", "NS", "evil.other."),
            records("bank.example.", "NSEC", "z.example. A"),
            records(".", "SOA", "evil. evil. 1 1 1 1 1"),
        ]
        for section in (response.answer, response.authority, response.additional):
            section += extras

    world = Hierarchy()
    world.alter(name, "A", add)
    resolution = world.resolve(name)
    assert outcome(resolution) == ("secure",)
    assert resolution == Hierarchy().resolve(name)


@pytest.mark.parametrize(
    ("rdtype", "extra", "code"),
    [("A", FORGED, "signature-invalid"), ("ANY", records("www.example.", "TXT", "extra"), "signature-missing")],
)
def test_an_unsigned_extra_record_that_answers_the_question_is_bogus(rdtype, extra, code):
    world = Hierarchy()
    world.alter("www.example.", rdtype, lambda response: response.answer.append(extra))
    assert outcome(world.resolve("www.example.", rdtype)) == ("bogus", code)


def test_a_cname_that_contradicts_its_dname_is_bogus_and_the_dname_is_still_believed():
    """RFC 6672 §5.3.3."""
    world = Hierarchy()
    dname = world.honest("away.example.", "DNAME").answer
    world.forge("www.away.example.", "A", answer=[*dname, records("www.away.example.", "CNAME", "www.example.")])
    assert outcome(world.resolve("www.away.example.")) == ("bogus", "dname-contradicted")
    world.now += FAILURE_TTL
    assert answer_lines(world.resolve("www.away.example."))[1:] == [
        "www.away.example. cname www.other.",
        "www.other. a 192.0.2.99",
    ]


@pytest.mark.parametrize("options", [{}, {"insecure": ["example."]}], ids=["no anchor", "negative anchor"])
def test_a_dname_above_a_trust_anchor_cannot_redirect_the_names_under_it(options):
    world = Hierarchy(anchors=[CHILD_KEY.ds()], **options)
    world.forge("www.child.example.", "A", answer=[records("example.", "DNAME", "unsigned.example.")])
    assert outcome(world.resolve("www.child.example.")) == ("bogus", "signature-missing")


def test_a_ds_in_an_any_answer_does_not_excuse_the_records_of_an_anchored_apex():
    world = Hierarchy(anchors=[KEY.ds()])
    answer = [records("example.", "DS", "1 15 200 00"), records("example.", "A", "203.0.113.1")]
    world.forge("example.", "ANY", answer=answer)
    assert outcome(world.resolve("example.", "ANY")) == ("bogus", "signature-missing")


def test_an_any_answer_from_both_sides_of_a_cut_is_the_childs():
    world = Hierarchy()
    answer = world.honest("child.example.", "DS").answer + world.honest("child.example.", "SOA").answer
    world.forge("child.example.", "ANY", answer=answer)
    resolution = world.resolve("child.example.", "ANY")
    assert (outcome(resolution), [rrset.rtype for rrset in resolution.answer]) == (("secure",), [dns.rdatatype.SOA])


def changed(key, **fields):
    return dataclasses.replace(key, dnskey=structs.replace(key.dnskey, **fields))


UNFIT = pytest.mark.parametrize(
    "fields", [{"flags": 0x0181}, {"flags": 0x0001}, {"protocol": 2}], ids=["revoked", "no zone flag", "protocol"]
)


def publish(world, key):
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", KEY.dnskey, key.dnskey), KEY))


@UNFIT
def test_an_unfit_key_signs_nothing(fields):
    """RFC 5011 §2.1, RFC 4034 §2.1.1 and §2.1.2."""
    fit = rootward.Key.generate("example.")
    for key, expected in ((fit, ("secure",)), (changed(fit, **fields), ("bogus", "signature-key-unknown"))):
        world = Hierarchy()
        publish(world, key)
        world.forge("www.example.", "A", answer=with_signature(FORGED, key))
        assert outcome(world.resolve("www.example.")) == expected


@UNFIT
def test_an_unfit_key_is_no_entry_point(fields):
    key = changed(rootward.Key.generate("example."), **fields)
    world = Hierarchy(anchors=[key.ds()])
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", key.dnskey, KEY.dnskey), key))
    assert outcome(world.resolve("www.example.")) == ("bogus", "anchor-mismatch")


def test_the_key_that_the_ds_names_must_sign_the_dnskey_rrset():
    intruder = rootward.Key.generate("example.")
    world = Hierarchy()
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", KEY.dnskey, intruder.dnskey), intruder))
    world.forge("www.example.", "A", answer=with_signature(FORGED, intruder))
    assert outcome(world.resolve("www.example.")) == ("bogus", "anchor-mismatch")


def test_an_outdated_algorithm_cannot_stand_in_for_the_one_that_the_ds_names():
    old = key_of("example.", "RSASHA1")
    world = Hierarchy()
    publish(world, old)
    world.forge("www.example.", "A", answer=with_signature(FORGED, old))
    assert outcome(world.resolve("www.example.")) == ("bogus", "signature-key-unknown")


def test_a_soa_signed_only_by_too_small_a_key_does_not_ride_on_a_secure_denial():
    small = key_of("example.", "RSASHA256")
    world = Hierarchy(policy=dataclasses.replace(policy.CURRENT, min_bits=2048))
    publish(world, small)
    soa, _, *proof = world.honest("nope.example.").authority
    world.forge("nope.example.", "A", authority=[soa, signature(soa, small), *proof], rcode="NXDOMAIN")
    assert outcome(world.resolve("nope.example.")) == ("insecure", "algorithm-unsupported")


@pytest.mark.parametrize("zone", ["child.example.", "unsigned.example."])
def test_a_childs_cname_at_its_apex_cannot_stand_in_for_the_parents_word_on_its_ds(zone):
    world, cname = Hierarchy(), records(zone, "CNAME", "other.")
    world.resolve(f"www.{zone}")
    world.forge(zone, "DS", answer=with_signature(cname, key_of(zone)))
    assert outcome(world.resolve(zone, "DS"))[0] == "bogus"

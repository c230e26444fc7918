"""Anchors, algorithm policies, time and TTLs."""

import dataclasses
import itertools

import dns.flags
import dns.rdatatype
import pytest

import rootward
from rootward.keys import policy
from support.hierarchy import (
    DAY,
    NOW,
    Hierarchy,
    answer_lines,
    key_of,
    outcome,
    records,
    signature,
    with_signature,
    without,
)

KEY = key_of("example.")
ADDRESS = records("www.example.", "A", "192.0.2.80")


def test_a_name_under_no_anchor_is_insecure():
    assert outcome(Hierarchy(anchors=[key_of("other.").ds()]).resolve("www.example.")) == ("insecure", "no-anchor")


def test_an_anchor_below_the_root_needs_nothing_from_above_it():
    world = Hierarchy(anchors=[key_of("child.example.").ds()])
    assert outcome(world.resolve("www.child.example.")) == ("secure",)
    assert [str(query.question[0].name) for query in world.queries] == ["www.child.example.", "child.example."]


def test_one_matching_anchor_is_enough_and_none_is_bogus():
    stranger = rootward.Key.generate(".").ds()
    assert outcome(Hierarchy(anchors=[stranger, key_of(".").ds()]).resolve("www.example.")) == ("secure",)
    assert outcome(Hierarchy(anchors=[stranger]).resolve("www.example.")) == ("bogus", "anchor-mismatch")


def test_a_negative_anchor_turns_validation_off_below_it_only():
    world = Hierarchy(insecure=["child.example."])
    assert outcome(world.resolve("www.child.example.")) == ("insecure", "negative-anchor")
    assert outcome(world.resolve("www.example.")) == ("secure",)


@pytest.mark.parametrize(("name", "rdtype"), [("www.example.", "A"), ("example.", "DS"), ("example.", "DNSKEY")])
def test_a_record_that_cannot_be_had_makes_the_answer_indeterminate(name, rdtype):
    world = Hierarchy()
    world.forge(name, rdtype, rcode="SERVFAIL")
    resolution = world.resolve("www.example.")
    assert (outcome(resolution), resolution.answer) == (("indeterminate", "no-server-answered"), ())


def test_the_ad_bit_of_the_server_is_not_believed():
    """RFC 4035 §4.9.3."""
    world = Hierarchy()
    world.hooks.append(lambda response: setattr(response, "flags", response.flags | dns.flags.AD))
    assert outcome(world.resolve("www.unsigned.example.")) == ("insecure", "unsigned-delegation")


@pytest.mark.parametrize(
    ("algorithm", "chosen", "expected"),
    [
        ("RSASHA256", policy.CURRENT, ("secure",)),
        ("ECDSAP256SHA256", policy.CURRENT, ("secure",)),
        ("RSASHA1", policy.CURRENT, ("insecure", "algorithm-unsupported")),
        ("RSASHA1", policy.SHA1, ("secure",)),
        ("RSASHA1", policy.HISTORIC, ("secure",)),
        ("RSASHA256", dataclasses.replace(policy.CURRENT, min_bits=2048), ("insecure", "algorithm-unsupported")),
    ],
)
def test_a_zone_outside_the_policy_is_insecure_not_bogus(algorithm, chosen, expected):
    assert outcome(Hierarchy(child_algorithm=algorithm, policy=chosen).resolve("www.child.example.")) == expected


@pytest.mark.parametrize(
    ("unusable", "code"), [("1 200 2 " + "00" * 32, "algorithm-unsupported"), ("1 15 200 00", "digest-unsupported")]
)
def test_a_ds_that_cannot_be_followed_is_insecure_alone_and_ignored_beside_another(unusable, code):
    """RFC 6840 §5.2."""
    good = key_of("child.example.").ds().partition(" DS ")[2]
    for texts, expected in (([unusable], ("insecure", code)), ([unusable, good], ("secure",))):
        world = Hierarchy()
        world.forge("child.example.", "DS", answer=with_signature(records("child.example.", "DS", *texts), KEY))
        assert outcome(world.resolve("www.child.example.")) == expected


def test_a_sha1_ds_is_ignored_beside_a_sha256_one():
    """RFC 4509 §3."""
    texts = key_of("child.example.").ds(1).partition(" DS ")[2], "1 15 2 " + "00" * 32
    world = Hierarchy()
    world.forge("child.example.", "DS", answer=with_signature(records("child.example.", "DS", *texts), KEY))
    assert outcome(world.resolve("www.child.example.")) == ("bogus", "anchor-mismatch")


@pytest.mark.parametrize(
    ("iterations", "chosen", "expected"),
    [
        (50, policy.CURRENT, ("secure",)),
        (51, policy.CURRENT, ("insecure", "nsec3-iterations")),
        (150, policy.HISTORIC, ("secure",)),
        (151, policy.HISTORIC, ("insecure", "nsec3-iterations")),
    ],
)
def test_too_many_nsec3_iterations_make_denials_insecure_but_not_data(iterations, chosen, expected):
    world = Hierarchy("nsec3", f"@ NSEC3PARAM 1 0 {iterations} abcd", policy=chosen)
    assert outcome(world.resolve("nope.example.")) == expected
    assert outcome(world.resolve("www.example.")) == ("secure",)


def test_an_iteration_count_is_believed_only_when_signed():
    """RFC 9276 §3.2."""

    def inflate(response):
        for rrset in response.authority:
            if rrset.rdtype == dns.rdatatype.NSEC3:
                rrset.add(rrset.pop().replace(iterations=500))

    world = Hierarchy("nsec3")
    world.alter("nope.example.", "A", inflate)
    assert outcome(world.resolve("nope.example.")) == ("bogus", "signature-invalid")


@pytest.mark.parametrize(
    ("inception", "expiration", "expected"),
    [
        (NOW, NOW, ("secure",)),
        (NOW - DAY, NOW - 1, ("bogus", "signature-expired")),
        (NOW + 60, NOW + DAY, ("secure",)),
        (NOW + 61, NOW + DAY, ("bogus", "signature-not-yet-valid")),
    ],
)
def test_the_validity_period_includes_both_its_ends(inception, expiration, expected):
    world = Hierarchy()
    world.forge("www.example.", "A", answer=with_signature(ADDRESS, KEY, inception=inception, expiration=expiration))
    assert outcome(world.resolve("www.example.")) == expected


def test_one_good_signature_among_bad_ones_is_enough():
    """RFC 6840 §5.4 and §5.12."""
    bad = [signature(ADDRESS, KEY, expiration=NOW - 1), signature(ADDRESS, rootward.Key.generate("example."))]
    world = Hierarchy()
    world.forge("www.example.", "A", answer=[*bad, *with_signature(ADDRESS, KEY)])
    resolution = world.resolve("www.example.")
    assert (outcome(resolution), answer_lines(resolution)) == (("secure",), ["www.example. a 192.0.2.80"])


@pytest.mark.parametrize(
    ("ttl", "signature_ttl", "life", "expected"),
    [(9999, 9999, DAY, 300), (20, 300, DAY, 20), (300, 30, DAY, 30), (300, 300, 40, 40)],
)
def test_the_ttl_is_the_least_of_four(ttl, signature_ttl, life, expected):
    """RFC 4035 §5.3.3. The original TTL is 300."""
    rrset, rrsig = with_signature(ADDRESS.copy(), KEY, expiration=NOW + life)
    rrset.ttl, rrsig.ttl = ttl, signature_ttl
    world = Hierarchy()
    world.forge("www.example.", "A", answer=[rrset, rrsig])
    assert [rrset.ttl for rrset in world.resolve("www.example.").answer] == [expected]


def test_a_denial_lasts_no_longer_than_the_soa_minimum():
    """RFC 9077 §3.4. The minimum is 300."""

    def inflate(response):
        for rrset in response.authority:
            rrset.ttl = DAY

    world = Hierarchy()
    world.alter("nope.example.", "A", inflate)
    assert {rrset.ttl for rrset in world.resolve("nope.example.").authority} == {300}


def test_keys_are_kept_for_their_ttl_and_no_longer():
    world = Hierarchy()
    world.resolve("www.example.")
    world.alter("example.", "DNSKEY", without("DNSKEY"))
    world.now += 3599
    assert outcome(world.resolve("mail.example.")) == ("secure",)
    world.now += 1
    assert outcome(world.resolve("ns.example.")) == ("bogus", "dnskey-missing")


def test_a_broken_chain_is_tried_again_later():
    world = Hierarchy()
    world.alter("example.", "DNSKEY", without("RRSIG"))
    assert outcome(world.resolve("www.example.")) == ("bogus", "signature-missing")
    world.hooks.clear()
    world.now += 300
    assert outcome(world.resolve("www.example.")) == ("secure",)


@pytest.mark.parametrize("readings", range(8))
def test_keys_that_expire_between_two_readings_of_the_clock_do_not_make_a_zone_insecure(readings):
    world = Hierarchy()
    world.resolve("www.example.")
    moments = itertools.chain([NOW + 3599] * readings, itertools.repeat(NOW + 3600))
    world.clock = lambda: next(moments)
    assert outcome(world.resolve("mail.example.")) == ("secure",)


@pytest.mark.parametrize("name", ["www.unsigned.example.", "nope.unsigned.example."])
def test_unsigned_data_is_indeterminate_while_the_ds_that_would_excuse_it_cannot_be_had(name):
    """RFC 4035 §4.3."""
    world = Hierarchy()
    world.forge("unsigned.example.", "DS", rcode="SERVFAIL")
    assert outcome(world.resolve(name))[:2] == ("indeterminate", "no-server-answered")

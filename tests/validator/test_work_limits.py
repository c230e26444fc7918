"""Each bound on one client query and on one RRset refuses by name."""

import dataclasses
from unittest import mock

import dns.rrset
import pytest
from msgspec import structs

from rootward import limits
from rootward.dnssec import signatures
from rootward.validator.nsec import NsecProver
from support.hierarchy import (
    NOW,
    Hierarchy,
    dnskeys,
    key_of,
    outcome,
    reasons,
    records,
    signature,
    with_signature,
    without,
)

KEY = key_of("example.")
ADDRESS = records("www.example.", "A", "192.0.2.80")
DEEP = "a." * 110 + "wild.example."


def wrong_signatures(count, key=KEY.dnskey):
    """They are current and name the key, so that each costs a public-key operation."""
    model = signature(ADDRESS, KEY)[0].replace(key_tag=key.tag, algorithm=key.algorithm)
    return dns.rrset.from_rdata_list(ADDRESS.name, 300, [model.replace(inception=NOW - n) for n in range(count)])


def colliding_keys(count):
    """A tag is a sum of 16-bit words (RFC 4034 appendix B), so rotating the words keeps it."""
    public = bytes(range(32))
    return [structs.replace(KEY.dnskey, public_key=public[2 * n :] + public[: 2 * n]) for n in range(count)]


def resolve_with(keys, rrsigs):
    world = Hierarchy()
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", KEY.dnskey, *keys), KEY))
    world.forge("www.example.", "A", answer=[ADDRESS, *rrsigs])
    return world.resolve("www.example.")


def assert_refused(resolution, security, code, limit):
    state, *codes = outcome(resolution)
    assert (state, resolution.answer) == (security, ())
    assert code in codes
    assert f"the limit {limit} (" in reasons(resolution)


def cname_chain(length):
    return "".join(f"c{n} CNAME c{n + 1}\n" for n in range(length)) + f"c{length} A 192.0.2.1\n"


def test_sixteen_cnames_are_followed_and_no_more():
    world = Hierarchy(extra=cname_chain(17))
    assert outcome(world.resolve("c1.example.")) == ("secure",)
    assert_refused(world.resolve("c0.example."), "indeterminate", "work-limit", "aliases")


def test_a_cname_loop_is_named():
    world = Hierarchy(extra="ping CNAME pong\npong CNAME ping")
    assert outcome(world.resolve("ping.example.")) == ("indeterminate", "alias-loop")


def test_upstream_queries_stop_at_two_hundred():
    world = Hierarchy()
    world.truncates_udp = True
    world.alter(DEEP, "A", without("RRSIG"))
    assert_refused(world.resolve(DEEP), "bogus", "work-limit", "upstream-queries")
    assert len(world.queries) == 200


def test_nsec3_hashes_are_counted_across_side_queries():
    world = Hierarchy("nsec3")
    assert outcome(world.resolve("b" + DEEP)) == ("secure",)
    world.alter(DEEP, "A", without("RRSIG"))
    assert_refused(world.resolve(DEEP), "bogus", "validation-limit", "nsec3-hashes")


def test_signature_checks_are_limited_and_the_zone_is_not_blamed():
    world = Hierarchy(extra="".join(f"many TYPE{60000 + n} \\# 0\n" for n in range(128)))
    assert_refused(world.resolve("many.example.", "ANY"), "bogus", "validation-limit", "signature-checks")
    assert outcome(world.resolve("www.example.")) == ("secure",)


def test_rrsets_count_even_if_their_signatures_were_checked_before():
    def pad(response):
        response.authority += padding * (response.question[0].rdtype.name == "DS")

    nsecs = [records(f"p{number}.example.", "NSEC", f"p{number}a.example. A") for number in range(40)]
    padding = [rrset for nsec in nsecs for rrset in with_signature(nsec, KEY)]
    world = Hierarchy()
    world.hooks.append(pad)
    world.alter(DEEP, "A", without("RRSIG"))
    assert_refused(world.resolve(DEEP), "bogus", "validation-limit", "validated-rrsets")


def test_a_silent_server_is_given_up_at_the_time_limit(monkeypatch):
    monkeypatch.setattr(limits, "QUERY_TIME", dataclasses.replace(limits.QUERY_TIME, value=0))
    world = Hierarchy()
    world.is_silent = True
    assert_refused(world.resolve("www.example."), "indeterminate", "timed-out", "query-time")


def test_eight_signatures_of_an_rrset_are_tried_and_no_more():
    good = signature(ADDRESS, KEY)
    assert outcome(resolve_with([], [wrong_signatures(7), good])) == ("secure",)
    assert_refused(resolve_with([], [wrong_signatures(8), good]), "bogus", "validation-limit", "signatures-per-rrset")


def test_four_keys_with_one_tag_are_tried_and_no_more():
    keys = colliding_keys(5)
    rrsigs = [wrong_signatures(1, keys[0])]
    assert outcome(resolve_with(keys[:4], rrsigs)) == ("bogus", "signature-invalid")
    assert_refused(resolve_with(keys, rrsigs), "bogus", "key-unusable", "keys-per-tag")


def test_an_honest_key_tag_collision_costs_one_failed_check_for_the_longest_cname_chain(monkeypatch):
    def counted(*arguments):
        results.append(matches(*arguments))
        return results[-1]

    results, matches = [], signatures.matches
    monkeypatch.setattr(signatures, "matches", counted)
    words = [KEY.dnskey.public_key[start : start + 2] for start in range(0, 32, 2)]
    twin = structs.replace(KEY.dnskey, public_key=b"".join(sorted(words)))
    world = Hierarchy(extra=cname_chain(16))
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", twin, KEY.dnskey), KEY))
    assert (twin.tag, outcome(world.resolve("c0.example."))) == (KEY.tag, ("secure",))
    assert results.count(False) == 1


def test_many_keys_with_one_tag_times_many_signatures_cost_a_few_checks(monkeypatch):
    results, matches = [], signatures.matches

    def counted(*arguments):
        results.append(matches(*arguments))
        return results[-1]

    monkeypatch.setattr(signatures, "matches", counted)
    keys = colliding_keys(16)
    resolution = resolve_with(keys, [wrong_signatures(100, keys[0])])
    assert_refused(resolution, "bogus", "validation-limit", "failed-signature-checks")
    assert results.count(False) == 9  # Eight may fail; the ninth failure ends the query.


@pytest.mark.parametrize(("exponent", "modulus", "limit"), [(3, 513, "rsa-modulus"), (9, 256, "rsa-exponent")])
def test_an_oversized_rsa_key_is_not_used(exponent, modulus, limit):
    key = structs.replace(KEY.dnskey, algorithm=8, public_key=bytes([exponent]) + b"\xff" * (exponent + modulus))
    assert_refused(resolve_with([key], [wrong_signatures(1, key)]), "bogus", "key-unusable", limit)


def test_a_wildcards_proof_is_checked_once_however_many_rrsets_rest_on_it(monkeypatch):
    world = Hierarchy(extra="".join(f"*.many TYPE{65280 + n} \\# 0\n" for n in range(20)))
    parts = [world.honest("x.many.example.", f"TYPE{65280 + n}") for n in range(20)]
    answer = [rrset for part in parts for rrset in part.answer]
    world.forge("x.many.example.", "ANY", answer=answer, authority=parts[0].authority)
    monkeypatch.setattr("rootward.validator.denial.NsecProver", prover := mock.Mock(wraps=NsecProver))
    assert outcome(world.resolve("x.many.example.", "ANY")) == ("secure",)
    assert prover.call_count == 1

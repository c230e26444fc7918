"""No sender can steer the resolver to "insecure". SECURITY.md lists each place that gives that verdict."""

import dataclasses
import re

import dns.rdata
import dns.rrset
import pytest
from msgspec import structs

from rootward.keys import policy
from rootward.wire import bitmaps
from support.hierarchy import (
    NOW,
    Hierarchy,
    dnskeys,
    key_of,
    outcome,
    records,
    renamed,
    signature,
    with_signature,
    without,
)
from support.needs import PROJECT

KEY = key_of("example.")
STRICT = dataclasses.replace(policy.CURRENT, min_bits=2048)
ADDRESS = records("www.example.", "A", "192.0.2.80")


def as_zsk(key):
    return dataclasses.replace(key, dnskey=structs.replace(key.dnskey, flags=256))


SMALL = as_zsk(key_of("example.", "RSASHA256"))


def signed_by_small_key(*other_keys):
    """Everything in `example.` but its keys has only that key's signature."""

    def sign_again(response):
        for section in (response.answer, response.authority):
            for index, rrset in enumerate(section):
                if rrset.rdtype.name == "RRSIG" and str(rrset[0].signer) == "example." and rrset.covers != 48:
                    section[index] = signature(section[index - 1], SMALL)

    world = Hierarchy(policy=STRICT)
    key_set = dnskeys("example.", KEY.dnskey, SMALL.dnskey, *(key.dnskey for key in other_keys))
    world.hooks.append(sign_again)
    world.forge("example.", "DNSKEY", answer=with_signature(key_set, KEY))
    return world


def test_security_md_names_each_function_that_can_say_insecure():
    """A new place that gives that verdict needs its reasoning there."""
    page = (PROJECT / "SECURITY.md").read_text()
    package = PROJECT / "src/rootward"
    found = set()
    for directory in ("validator", "resolver", "legacy", "client"):
        for path in (package / directory).rglob("*.py"):
            for name, body in re.findall(r"(?s)def (\w+)(.*?)(?=def |\Z)", path.read_text()):
                if re.search(r"(lost|Verdict)\(\s*Security\.INSECURE", body):
                    found.add(f"{path.relative_to(package).as_posix()}: {name}")
    assert found == set(re.findall(r"`([\w/]+/\w+\.py: \w+)`", page))


@pytest.mark.parametrize("name", ["www.example.", "www.child.example."])
def test_what_too_small_a_zsk_signs_is_insecure_but_must_still_be_signed(name):
    assert outcome(signed_by_small_key().resolve(name)) == ("insecure", "algorithm-unsupported")
    world = signed_by_small_key()
    world.alter(name, "A", without("RRSIG"))
    assert outcome(world.resolve(name)) == ("bogus", "signature-missing")


@pytest.mark.parametrize("question", [("nope.example.", "A"), ("www.example.", "MX")])
def test_a_denial_by_too_small_a_zsk_is_insecure_without_its_soa_too(question):
    world = signed_by_small_key()
    world.hooks.append(without("SOA"))
    assert outcome(world.resolve(*question)) == ("insecure", "algorithm-unsupported")


def test_beside_a_strong_zsk_too_small_a_keys_signature_is_not_enough():
    assert outcome(signed_by_small_key(as_zsk(KEY)).resolve("www.example."))[:2] == ("bogus", "key-unusable")


@pytest.mark.parametrize(
    ("has_other_ds", "expected"), [(False, ("insecure", "algorithm-unsupported")), (True, ("bogus",))]
)
def test_too_small_a_ksk_unsigns_a_zone_only_if_it_is_all_that_the_ds_names(has_other_ds, expected):
    world = Hierarchy(anchors=[SMALL.ds(), *[KEY.ds()] * has_other_ds], policy=STRICT)
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", SMALL.dnskey), SMALL))
    world.alter("www.example.", "A", without("RRSIG"))
    assert outcome(world.resolve("www.example."))[: len(expected)] == expected


@pytest.mark.parametrize("iterations", [51, 500, 2501])
@pytest.mark.parametrize("name", ["www.example.", "www.child.example."])
def test_many_nsec3_iterations_do_not_excuse_unsigned_data(iterations, name):
    world = Hierarchy("nsec3", f"@ NSEC3PARAM 1 0 {iterations} -")
    world.alter(name, "A", without("RRSIG"))
    world.forge("child.example.", "DS", authority=world.honest("nope.example.").authority)
    assert outcome(world.resolve(name))[0] == "bogus"


@pytest.mark.parametrize("iterations", [51, 2500])
def test_a_proof_with_many_iterations_is_still_checked(iterations):
    world = Hierarchy("nsec3", f"@ NSEC3PARAM 1 0 {iterations} -")
    world.forge("www.example.", "A", authority=world.honest("nope.example.").authority, rcode="NXDOMAIN")
    assert outcome(world.resolve("www.example."))[0] == "bogus"
    assert outcome(world.resolve("www.unsigned.example."))[0] == "insecure"


@pytest.mark.parametrize(("name", "rdtype"), [("www.x.any.example.", "A"), ("x.any.example.", "DNAME")])
def test_a_dname_from_a_wildcard_is_bogus(name, rdtype):
    world = Hierarchy(extra="*.any TXT any")
    dname = renamed(with_signature(records("*.any.example.", "DNAME", "other."), KEY), "x.any.example.")
    world.forge(name, rdtype, answer=dname, authority=world.honest("x.any.example.", "TXT").authority)
    assert outcome(world.resolve(name, rdtype)) == ("bogus", "wildcard-misused")


UNUSABLE_ANCHORS = {
    "unknown algorithm": f"example. DS 1 200 2 {'ab' * 32}",
    "unknown digest": f"example. DS 1 15 99 {'ab' * 32}",
    "outdated algorithm": key_of("example.", "RSASHA1").ds(),
    "revoked": f"example. DNSKEY {dnskeys('example.', structs.replace(KEY.dnskey, flags=385))[0]}",
    "malformed": "example. DNSKEY 257 3 15 AAAA",
    "two of different kinds": f"example. DS 1 200 2 {'ab' * 32}\nexample. DNSKEY 257 3 15 AAAA",
    "no zone key": f"example. DNSKEY {dnskeys('example.', structs.replace(KEY.dnskey, flags=1))[0]}",
}


@pytest.mark.parametrize("kind", UNUSABLE_ANCHORS)
def test_an_unusable_anchor_hides_no_higher_one(kind):
    world = Hierarchy(anchors=[key_of(".").ds(), UNUSABLE_ANCHORS[kind]])
    world.alter("www.child.example.", "A", without("RRSIG"))
    assert [outcome(world.resolve(name))[0] for name in ("www.example.", "www.child.example.")] == ["secure", "bogus"]


def test_an_anchor_for_too_small_a_key_hides_no_higher_one():
    world = Hierarchy(anchors=[key_of(".").ds(), SMALL.ds()], policy=STRICT)
    key_set = dnskeys("example.", KEY.dnskey, SMALL.dnskey)
    world.forge("example.", "DNSKEY", answer=[*with_signature(key_set, KEY), signature(key_set, SMALL)])
    assert outcome(world.resolve("www.example.")) == ("secure",)


def test_the_denial_of_a_ds_lasts_no_longer_than_the_negative_ttl():
    soa = records("example.", "SOA", "ns. h. 1 1 1 1 60", ttl=3600)
    nsec = records("child.example.", "NSEC", "d.example. NS RRSIG NSEC", ttl=3600)
    world = Hierarchy()
    world.forge("child.example.", "DS", authority=with_signature(soa, KEY) + with_signature(nsec, KEY))
    assert outcome(world.resolve("www.child.example."))[0] == "insecure"
    world.hooks.clear()
    world.now = NOW + 61
    assert outcome(world.resolve("ns.child.example.")) == ("secure",)


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
def test_a_denial_in_the_cache_spares_the_ds_query(denial):
    world = Hierarchy(denial)
    world.resolve("unsigned.example.", "DS")
    world.now += 20
    world.queries.clear()
    assert outcome(world.resolve("www.unsigned.example."))[0] == "insecure"
    assert [query.question[0].rdtype.name for query in world.queries] == ["A"]


def test_a_full_type_bitmap_is_never_read_whole(monkeypatch):
    windows = b"".join(bytes([window, 32]) + b"\xff" * 32 for window in range(1, 256))
    data = KEY.owner + bytes([0, 7, 0x22, 0, 0, 0, 0, 3, 0x80]) + windows
    nsec = dns.rrset.from_rdata("example.", 300, dns.rdata.from_wire("IN", "NSEC", data, 0, len(data)))
    world = Hierarchy()
    soa = world.honest("nope.example.").authority[:2]
    world.forge("nope.example.", "A", authority=soa + with_signature(nsec, KEY), rcode="NXDOMAIN")
    assert outcome(world.resolve("nope.example.")) == ("secure",)
    monkeypatch.setattr(bitmaps.LongBitmap, "__iter__", None)
    monkeypatch.setattr(bitmaps, "_decode_common", None)
    assert [outcome(world.resolve(*asked)) for asked in [("nor.example.",), ("example.", "MX")]] == [("secure",)] * 2

"""What RFC 4034 and RFC 4035 tell a validator to take no notice of."""

import dataclasses

import dns.rdata
import dns.rrset
import pytest
from msgspec import structs

import rootward
from support.hierarchy import Hierarchy, dnskeys, key_of, outcome, records, signature, with_signature

KEY = key_of("example.")
WWW = records("www.example.", "A", "203.0.113.1")


@pytest.mark.parametrize("flags", [0x0100, 0x0101, 0xFF7E])
def test_the_sep_flag_and_the_reserved_ones_change_nothing(flags):
    key = rootward.Key.generate("example.")
    key = dataclasses.replace(key, dnskey=structs.replace(key.dnskey, flags=flags))
    world = Hierarchy(anchors=[key.ds()])
    world.forge("example.", "DNSKEY", answer=with_signature(dnskeys("example.", key.dnskey), key))
    world.forge("www.example.", "A", answer=with_signature(WWW, key))
    assert outcome(world.resolve("www.example.")) == ("secure",)


@pytest.mark.parametrize(("rdtype", "expected"), [("MX", "secure"), ("NSEC", "bogus"), ("RRSIG", "bogus")])
def test_the_bits_of_pseudo_types_and_of_nsec_and_rrsig_change_nothing(rdtype, expected):
    world, nsec = Hierarchy(), records("www.example.", "NSEC", "x.example. A TYPE41 TYPE252 TYPE255")
    world.forge("www.example.", rdtype, authority=with_signature(nsec, KEY))
    assert outcome(world.resolve("www.example.", rdtype))[0] == expected


@pytest.mark.parametrize(("types", "expected"), [("TYPE41 TYPE255", "secure"), ("TYPE255 CAA", "bogus")])
def test_the_bits_of_pseudo_types_are_no_data_even_for_any(types, expected):
    world = Hierarchy()
    nsec = records("www.example.", "NSEC", f"x.example. RRSIG NSEC {types}")
    world.forge("www.example.", "ANY", authority=with_signature(nsec, KEY))
    assert outcome(world.resolve("www.example.", "ANY"))[0] == expected


def test_a_signature_of_another_class_covers_nothing():
    wire = signature(WWW, KEY)[0].to_wire()
    other = dns.rrset.from_rdata(WWW.name, 300, dns.rdata.from_wire("CH", "RRSIG", wire, 0, len(wire)))
    (world := Hierarchy()).forge("www.example.", "A", answer=[WWW, other])
    assert outcome(world.resolve("www.example."))[:2] == ("bogus", "signature-missing")

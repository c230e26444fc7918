"""Rules of the legacy dialects, on both sides of their boundaries."""

import re

import pytest

import rootward
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect
from rootward.legacy.modernise import modernised
from rootward.wire.records import Dnskey
from support.legacy import key, key_data, signed
from support.signing import NOW, codes, records


@pytest.mark.parametrize(("flags", "is_for_email"), [(0x0240, True), (0x0201, False)])
def test_bit_9_marks_a_key_for_email(flags, is_for_email):
    """RFC 2065 §3.3."""
    described = key_records.describe(Dnskey(flags, 0, 1, key("example.", "rfc2065").dnskey.public_key), Dialect.RFC2065)
    assert ("for email" in described) == is_for_email


@pytest.mark.parametrize(("modulus", "is_weak"), [("/" * 106 + "8=", False), ("f" + "/" * 105 + "8=", True)])
def test_a_modulus_under_640_bits_is_weak(modulus, is_weak):
    """RFC 2065 §7.1."""
    text = f"{signed('example.', 'rfc2065').to_text()}example. 3600 KEY 256 3 1 AgED{modulus}\n"
    report = rootward.verify_zone(rootward.Zone.from_text(text), dialect="rfc2065", now=NOW)
    assert ("key-weak" in codes(report)) == is_weak


@pytest.mark.parametrize(("algorithm", "is_allowed"), [(251, True), (252, False)])
def test_a_ds_may_have_any_algorithm_below_the_private_ones(algorithm, is_allowed):
    """Draft §5.1.2."""
    body = f"sub NS ns.other.\nsub DS 1 {algorithm} 1 {'00' * 20}"
    if is_allowed:
        assert records(signed("example.", "rfc2535", body).to_text(), "DS")
    else:
        with pytest.raises(rootward.Error, match="no DS for algorithm 252"):
            signed("example.", "rfc2535", body)


def test_signing_keeps_a_host_key_that_shares_the_zone_keys_material():
    host_key = "512 " + key_data(key("example.", "rfc2065")).partition(" ")[2]
    text = signed("example.", "rfc2065", f"@ KEY {host_key}").to_text()
    assert sorted(fields[0] for *_, fields in records(text, "KEY", "example.")) == ["256", "512"]


def test_modernising_counts_what_it_drops():
    zone = signed("example.", "rfc2535", "sub NS ns.sub\nns.sub A 192.0.2.7")
    text = zone.to_text()
    counts = [int(number) for number in re.findall(r"\d+", modernised(zone).findings[-1].message)]
    assert counts[:2] == [len(records(text, "SIG")), len(records(text, "NXT"))]

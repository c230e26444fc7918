"""What `verify` says of single records that the old texts forbid."""

import base64

import pytest

import rootward
from support.legacy import DIALECTS, edited, signed
from support.signing import NOW, codes, records

EARLY, LATER = DIALECTS
MODULUS = b"\xff" * 80


def rsa(exponent=b"\1\3", modulus=MODULUS):
    return base64.b64encode(exponent + modulus).decode()


def complaints(zone, dialect):
    findings = rootward.verify_zone(zone, dialect=dialect, now=NOW).findings
    return " ".join(finding.message for finding in findings if finding.code == "record-forbidden")


def with_line(dialect, line):
    return rootward.Zone.from_text(f"{signed('example.', dialect).to_text()}{line}\n")


@pytest.mark.parametrize(
    ("dialect", "data", "said"),
    [
        (EARLY, f"512 1 1 {rsa()}", ""),
        (EARLY, f"26319 255 1 {rsa()}", ""),
        (EARLY, "49152 0 0", ""),
        (EARLY, "513 0 253", ""),
        (EARLY, f"512 1 0 {rsa()}", "reserved algorithm 0"),
        (EARLY, f"512 1 255 {rsa()}", "reserved algorithm 255"),
        *[(EARLY, f"{512 | bit} 1 1 {rsa()}", "reserved bit") for bit in (0x1000, 0x0800, 0x0020, 0x0010)],
        (EARLY, f"256 0 1 {rsa()}", "neither the apex nor a delegation"),
        (EARLY, "513 0 253 AAAA", "must be empty"),
        (EARLY, "512 1 254 CQ==", "identifier"),
        (EARLY, "512 1 1 " + rsa(b"\2\0\3"), "leading zero"),
        (EARLY, "512 1 1 " + rsa(modulus=b"\0" + MODULUS), "leading zero"),
        (EARLY, "512 1 1 " + rsa(b"\0\0\1\3"), "one octet"),
        (EARLY, "512 1 1 " + rsa(b"\0\1\x40" + b"\1" * 320), "exponent has more"),
        (EARLY, "512 1 1 " + rsa(modulus=b"\xff" * 63), "504 bits"),
        (EARLY, "512 1 1 " + rsa(modulus=b"\xff" * 320), "2,560 bits"),
        (EARLY, "512 1 1 " + rsa(modulus=MODULUS + b"\2"), "even"),
        (EARLY, "512 1 1 AwE=", "cut short"),
        (LATER, f"0 3 5 {rsa()}", ""),
        (LATER, f"1 3 5 {rsa()}", "reserved bit"),
        (LATER, f"0 255 5 {rsa()}", "protocol is 255"),
        (LATER, f"0 3 252 {rsa()}", "reserved algorithm 252"),
    ],
)
def test_a_key_that_its_text_forbids_is_reported(dialect, data, said):
    found = complaints(with_line(dialect, f"www.example. 3600 KEY {data}"), dialect)
    assert said in found if said else not found


@pytest.mark.parametrize(
    ("algorithm", "signature", "said"), [(0, "AQAA", "reserved"), (253, "AQAA", "empty"), (1, "AAEA", "leading zero")]
)
def test_a_sig_that_rfc_2065_forbids_is_reported(algorithm, signature, said):
    line = f"www.example. 300 SIG A {algorithm} 2 3600 20270101000000 20250101000000 1 example. {signature}"
    assert said in complaints(with_line(EARLY, line), EARLY)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_a_sigs_ttl_is_not_above_its_original_ttl(dialect):
    zone = signed("example.", dialect)
    assert not complaints(rootward.Zone.from_text(zone.to_text()), dialect)
    raised = edited(zone, "www.example.\t3600\tIN\tSIG\tA ", "www.example.\t3601\tIN\tSIG\tA ")
    assert "above its original TTL" in complaints(raised, dialect)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_an_nxts_ttl_is_not_above_the_zones_minimum(dialect):
    zone = signed("example.", dialect)
    assert {row[1] for row in records(zone.to_text(), "NXT")} == {300}
    assert "zone's minimum" in complaints(edited(zone, "\t300\tIN\tNXT", "\t301\tIN\tNXT"), dialect)


def test_a_reserved_digest_type_is_reported():
    assert "digest type 0" in complaints(signed("example.", LATER, f"sub NS ns\nsub DS 1 5 0 {'00' * 20}"), LATER)


@pytest.mark.parametrize(("size", "is_weak"), [(79, True), (80, False)])
def test_a_zone_key_under_640_bits_is_weak(size, is_weak):
    zone = with_line(EARLY, "example. 3600 KEY 256 0 1 " + rsa(modulus=b"\xff" * size))
    assert ("key-weak" in codes(rootward.verify_zone(zone, dialect=EARLY, now=NOW))) is is_weak

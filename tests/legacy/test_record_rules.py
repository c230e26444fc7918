"""What `verify` says of single records that the legacy specifications forbid."""

import base64

import pytest

import rootward
from support.legacy import DIALECTS, edited, signed
from support.signing import NOW, codes, records

RFC2065, RFC2535 = DIALECTS
MODULUS = b"\xff" * 80


def rsa(exponent=b"\1\3", modulus=MODULUS):
    return base64.b64encode(exponent + modulus).decode()


def complaints(zone, dialect):
    findings = rootward.verify_zone(zone, dialect=dialect, now=NOW).findings
    return " ".join(finding.message for finding in findings if finding.code == "record-forbidden")


def with_line(dialect, line):
    return rootward.Zone.from_text(f"{signed('example.', dialect).to_text()}{line}\n")


@pytest.mark.parametrize(
    ("dialect", "data", "expected"),
    [
        (RFC2065, f"512 1 1 {rsa()}", ""),
        (RFC2065, f"26319 255 1 {rsa()}", ""),
        (RFC2065, "49152 0 0", ""),
        (RFC2065, "513 0 253", ""),
        (RFC2065, f"512 1 0 {rsa()}", "reserved algorithm 0"),
        (RFC2065, f"512 1 255 {rsa()}", "reserved algorithm 255"),
        *[(RFC2065, f"{512 | bit} 1 1 {rsa()}", "reserved bit") for bit in (0x1000, 0x0800, 0x0020, 0x0010)],
        (RFC2065, f"256 0 1 {rsa()}", "neither the apex nor a delegation"),
        (RFC2065, "513 0 253 AAAA", "must be empty"),
        (RFC2065, "512 1 254 CQ==", "identifier"),
        (RFC2065, "512 1 1 " + rsa(b"\2\0\3"), "leading zero"),
        (RFC2065, "512 1 1 " + rsa(modulus=b"\0" + MODULUS), "leading zero"),
        (RFC2065, "512 1 1 " + rsa(b"\0\0\1\3"), "one octet"),
        (RFC2065, "512 1 1 " + rsa(b"\0\1\x40" + b"\1" * 320), "exponent has more"),
        (RFC2065, "512 1 1 " + rsa(modulus=b"\xff" * 63), "504 bits"),
        (RFC2065, "512 1 1 " + rsa(modulus=b"\xff" * 320), "2,560 bits"),
        (RFC2065, "512 1 1 " + rsa(modulus=MODULUS + b"\2"), "even"),
        (RFC2065, "512 1 1 AwE=", "cut short"),
        (RFC2535, f"0 3 5 {rsa()}", ""),
        (RFC2535, f"1 3 5 {rsa()}", "reserved bit"),
        (RFC2535, f"0 255 5 {rsa()}", "protocol is 255"),
        (RFC2535, f"0 3 252 {rsa()}", "reserved algorithm 252"),
    ],
)
def test_a_key_that_its_text_forbids_is_reported(dialect, data, expected):
    reported = complaints(with_line(dialect, f"www.example. 3600 KEY {data}"), dialect)
    assert expected in reported if expected else not reported


@pytest.mark.parametrize(
    ("algorithm", "signature", "expected"),
    [(0, "AQAA", "reserved"), (253, "AQAA", "empty"), (1, "AAEA", "leading zero")],
)
def test_a_sig_that_rfc_2065_forbids_is_reported(algorithm, signature, expected):
    line = f"www.example. 300 SIG A {algorithm} 2 3600 20270101000000 20250101000000 1 example. {signature}"
    assert expected in complaints(with_line(RFC2065, line), RFC2065)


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
    assert "digest type 0" in complaints(signed("example.", RFC2535, f"sub NS ns\nsub DS 1 5 0 {'00' * 20}"), RFC2535)


@pytest.mark.parametrize(("size", "is_weak"), [(79, True), (80, False)])
def test_a_zone_key_under_640_bits_is_weak(size, is_weak):
    zone = with_line(RFC2065, "example. 3600 KEY 256 0 1 " + rsa(modulus=b"\xff" * size))
    assert ("key-weak" in codes(rootward.verify_zone(zone, dialect=RFC2065, now=NOW))) is is_weak

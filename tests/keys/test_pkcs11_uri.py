"""PKCS#11 URIs, against RFC 7512."""

import pytest

from rootward.keys import pkcs11_uri
from rootward.keys.algorithms import UnusableKey


def test_values_are_percent_decoded():
    uri = pkcs11_uri.parse("pkcs11:token=The%20PKCS%2311;id=%69%95%3E;serial=?pin-source=file:/etc/pin&vendor=1")
    assert uri.attributes == {
        "token": b"The PKCS#11",
        "id": b"\x69\x95\x3e",
        "serial": b"",
        "pin-source": b"file:/etc/pin",
    }


@pytest.mark.parametrize(
    ("path", "matches"),
    [
        ("", True),
        ("slot-id=007;library-version=2", True),
        ("library-version=2.00", True),
        ("library-version=2.1", False),
        ("serial=", False),
        ("serial=AB;slot-id=8", False),
    ],
)
def test_every_attribute_must_match_and_numbers_compare_as_numbers(path, matches):
    token = {"slot-id": "7", "library-version": "2.0", "serial": "AB"}
    assert pkcs11_uri.parse(f"pkcs11:{path}").matches_token(token) is matches


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("token=a?pin-value=7391", "starts with pkcs11:"),
        ("pkcs11:tokn=a?pin-value=7391", '"tokn" is unknown'),
        ("pkcs11:pin-value=1;7391", "a part of its path is unknown"),
        ("pkcs11:token=a;token=b", "token twice"),
        ("pkcs11:token", 'has no "="'),
        ("pkcs11:?pin-value=7391%", "two hexadecimal digits"),
        ("pkcs11:slot-id=0x1", "not a decimal number"),
        ("pkcs11:type=cert", "no private key"),
        ("pkcs11:?pin-value=7391&pin-source=/pin", "both pin-source and pin-value"),
        ("pkcs11:?module-path=lib.so", "not an absolute path"),
    ],
)
def test_a_faulty_uri_is_refused_without_its_pin(uri, cause):
    with pytest.raises(UnusableKey, match=cause) as caught:
        pkcs11_uri.parse(uri)
    assert "7391" not in str(caught.value)


def test_the_token_of_a_key_keeps_all_but_the_object():
    uri = "pkcs11:id=%01;token=a%20b;object=k;type=private?module-path=/m.so&pin-value=1"
    assert pkcs11_uri.token_of(uri) == "pkcs11:token=a%20b?module-path=/m.so&pin-value=1"
    assert pkcs11_uri.token_of("pkcs11:object=k") == "pkcs11:"


@pytest.mark.parametrize("uri", ["pkcs11:token=a?pin-value=1", "pkcs11:pin-value=1;token=a"])
def test_a_pin_is_removed_wherever_it_stands(uri):
    assert pkcs11_uri.without_pin(uri) == "pkcs11:token=a"

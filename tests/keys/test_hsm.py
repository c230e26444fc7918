"""Keys in SoftHSM: which key a URI names, and what happens when the token or its PIN fails."""

import base64
import dataclasses
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pkcs11
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from rootward import Key
from rootward.keys import hsm, pkcs11_login, pkcs11_uri
from rootward.keys.algorithms import ALGORITHMS, UnusableKey
from support import needs, peers

PIN = "secret-7391"


def add_token(label):
    peers.run("softhsm2-util", "--init-token", "--free", "--label", label, "--pin", PIN, "--so-pin", "0000")


def add_key(label="k", ident="01", key=None, *flags):
    key = key or ec.generate_private_key(ec.SECP256R1())
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    Path("key.pem").write_bytes(key.private_bytes(*form))
    where = ["--token", "zones", "--label", label, "--id", ident, "--pin", PIN]
    peers.run("softhsm2-util", "--import", "key.pem", "--force", *where, *flags)
    return key


def point_of(key):
    return key.public_key().public_bytes(serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint)[1:]


@pytest.fixture(autouse=True)
def module(tmp_path, monkeypatch):
    """SoftHSM, loaded afresh, with one token."""
    path = next(Path("/usr/lib").glob("**/softhsm/libsofthsm2.so"), None) or needs.missing("SoftHSM2")
    monkeypatch.chdir(tmp_path)
    Path("tokens").mkdir()
    Path("softhsm.conf").write_text(f"directories.tokendir = {tmp_path / 'tokens'}\n")
    monkeypatch.setenv("SOFTHSM2_CONF", str(tmp_path / "softhsm.conf"))
    monkeypatch.setenv("ROOTWARD_PKCS11_MODULE", str(path))
    monkeypatch.setenv("ROOTWARD_PKCS11_PIN", PIN)
    monkeypatch.setattr(pkcs11_login, "_modules", {})
    hsm._module_of.cache_clear()
    hsm._warn_once.cache_clear()
    add_token("zones")
    yield str(path.resolve())
    pkcs11.unload(str(path.resolve()))


def find(rest, algorithm=13):
    return hsm.find_or_generate(f"pkcs11:{rest}", "example.", algorithm, None)


def assert_signs(key):
    ALGORITHMS[key.algorithm].verifier(key.public_key)(key.sign(b"data"), b"data")


@pytest.mark.parametrize(
    ("make", "algorithm"),
    [
        (lambda: ec.generate_private_key(ec.SECP384R1()), 14),
        (ed25519.Ed25519PrivateKey.generate, 15),
        (lambda: rsa.generate_private_key(65537, 2048), 8),
    ],
)
def test_keygen_follows_the_type_and_curve_of_the_key(run, make, algorithm):
    add_key(key=make())
    refused = run("keygen", "example", "--hsm", "pkcs11:object=k", "--algorithm", "13", expect=2)
    assert "not for ECDSAP256SHA256" in refused.stderr
    assert Key.from_file(run("keygen", "example", "--hsm", "pkcs11:object=k").stdout.strip()).algorithm == algorithm


def test_a_curve_that_dnssec_lacks_is_refused_though_its_size_fits():
    add_key(key=ec.generate_private_key(ec.SECP256K1()))
    with pytest.raises(UnusableKey, match="not an RSA, P-256"):
        find("object=k")


def test_each_attribute_of_the_token_must_match(module):
    key = add_key()
    library = pkcs11.lib(module)
    token = library.get_token(token_label="zones")
    right = {
        "token": "%7Aones",
        "serial": token.serial.decode(),
        "manufacturer": "SoftHSM%20project",
        "model": "SoftHSM%20v2",
        "slot-id": token.slot.slot_id,
        "slot-description": f"SoftHSM%20slot%20ID%20{token.slot.slot_id:#x}",
        "slot-manufacturer": "SoftHSM%20project",
        "library-manufacturer": "SoftHSM",
        "library-description": "Implementation%20of%20PKCS11",
        "library-version": "{}.{}".format(*library.library_version),
    }
    path = ";".join(f"{name}={value}" for name, value in right.items())
    assert find(f"{path};object=k;type=private?module-name=SoftHSM2").public_key == point_of(key)
    for name in right:
        with pytest.raises(UnusableKey, match=f"no token matches the PKCS#11 URI's {name}"):
            find(f"{name}=99;object=k")


def test_an_ambiguous_uri_is_an_error():
    add_key("k", "01")
    second = add_key("k", "02")
    add_token("other")
    assert find("token=zones;object=k;id=%02").public_key == point_of(second)
    for path, cause in [
        ("id=%02", "2 tokens match"),
        ("token=zones;object=k", "2 private keys match"),
        ("token=zones;object=k;id=%03", "no private key"),
        ("token=zones;object=;id=%02", "no private key"),
    ]:
        with pytest.raises(UnusableKey, match=cause):
            find(path)


def test_a_public_key_that_only_shares_the_id_is_not_taken():
    add_key("old", "01")
    add_key("k", "01", None, "--no-public-key")
    with pytest.raises(UnusableKey, match="no public key that is the other half"):
        find("object=k")


def test_nothing_is_signed_with_another_key_of_the_same_name():
    add_key()
    key = dataclasses.replace(find("object=k"), public_key=Key.generate("example").dnskey.public_key)
    with pytest.raises(OSError, match="not the private half"):
        key.sign(b"data")


@pytest.mark.parametrize("source", ["{}/pin", "file:{}/pin", "file://{}/pin", "file://localhost{}/pin", "|{}/ask"])
def test_the_forms_of_pin_source(tmp_path, monkeypatch, source):
    monkeypatch.delenv("ROOTWARD_PKCS11_PIN")
    Path("pin").write_text(f"{PIN}\n")
    Path("ask").write_text(f"#!/bin/sh\necho {PIN}\n")
    Path("ask").chmod(0o700)
    assert_signs(find(f"token=zones?pin-source={source.format(tmp_path)}"))


@pytest.mark.parametrize("stale", ["slot-id=99", "vendor=1", "type=public", "serial=", "token=x;token=zones"])
def test_a_key_file_with_a_stale_attribute_still_signs_with_a_warning(run, caplog, stale):
    add_key()
    path = Path(run("keygen", "example", "--hsm", "pkcs11:object=k").stdout.strip()).with_suffix(".private")
    labels = [base64.b64encode(uri.encode()) for uri in ("pkcs11:object=k", f"pkcs11:{stale};object=k")]
    path.write_bytes(path.read_bytes().replace(*labels))
    key = Key.from_file(path)
    ALGORITHMS[13].verifier(key.dnskey.public_key)(key.private_key().sign(b"data"), b"data")
    assert "correct the Label" in caplog.text


def test_signing_resumes_when_the_token_is_back():
    keys = [find("token=zones"), find("token=zones", 15)]
    for key in keys:
        assert_signs(key)
    Path("tokens").rename("away")
    for key in keys:
        with pytest.raises(OSError, match="Cannot sign"):
            key.sign(b"data")
    Path("away").rename("tokens")
    for key in [*keys, find("token=zones")]:
        assert_signs(key)


def test_a_missing_pin_and_a_file_that_is_no_module_are_named(tmp_path, monkeypatch):
    monkeypatch.delenv("ROOTWARD_PKCS11_PIN")
    with pytest.raises(UnusableKey, match="the token needs a PIN"):
        find("token=zones")
    with pytest.raises(UnusableKey, match="cannot be loaded as a PKCS#11 library"):
        find(f"?module-path={tmp_path}/softhsm.conf")


def mock_token(flags):
    """SoftHSM neither counts wrong PINs nor locks. Gives a token that does, and a function that logs in to it."""
    token = mock.MagicMock(label="zones", serial=b"1", flags=pkcs11.TokenFlag.TOKEN_INITIALIZED | flags)
    token.open.side_effect = pkcs11.PinIncorrect
    library = mock.MagicMock(library_version=(1, 0))
    library.get_slots.return_value = [SimpleNamespace(get_token=lambda: token)]
    module = pkcs11_login.Module(SimpleNamespace(**vars(pkcs11) | {"lib": lambda _: library}), "")
    return token, lambda pin: module.run(lambda: module.session(pkcs11_uri.parse(f"pkcs11:?pin-value={pin}")))


def test_a_wrong_pin_is_tried_once():
    token, log_in = mock_token(0)
    for pin in ("1111", "1111", "2222", "1111"):
        with pytest.raises(UnusableKey, match="PinIncorrect"):
            log_in(pin)
    assert [call.kwargs["user_pin"] for call in token.open.call_args_list] == ["1111", "2222"]


def test_the_last_attempt_before_a_token_locks_is_not_used():
    token, log_in = mock_token(pkcs11.TokenFlag.USER_PIN_FINAL_TRY)
    with pytest.raises(UnusableKey, match="would lock the token"):
        log_in("1111")
    assert token.open.call_count == 0

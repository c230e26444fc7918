"""Private keys that stay in a token, named by PKCS#11 URIs (RFC 7512). No message may quote one: it can hold a PIN."""

import contextlib
import errno
import hashlib
import os
import secrets
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, unquote_to_bytes

from rootward.keys.algorithms import PrivateKey, UnusableKey
from rootward.wire import algorithm_numbers

_SCHEME = "pkcs11:"
_RSA = {8: "SHA256_RSA_PKCS", 10: "SHA512_RSA_PKCS"}
_CURVES = {13: "06082a8648ce3d030107", 14: "06052b81040022", 15: "06032b6570"}
"""Their OIDs, in DER."""
_DIGESTS = {13: "sha256", 14: "sha384"}
_POINT_SIZES = {13: 64, 14: 96, 15: 32}
_lock = threading.RLock()


def _attributes(uri: str) -> dict[str, str]:
    """Still escaped."""
    if not uri.startswith(_SCHEME):
        raise UnusableKey("a PKCS#11 URI starts with pkcs11:")
    path, _, query = uri.removeprefix(_SCHEME).partition("?")
    return {name: value for name, _, value in (p.partition("=") for p in [*path.split(";"), *query.split("&")] if p)}


@contextlib.contextmanager
def _library() -> Iterator[Any]:
    """A session serves one thread at a time."""
    try:
        import pkcs11
    except ImportError:
        raise UnusableKey("keys in a token need the [hsm] extra to be installed") from None
    try:
        with _lock:
            yield pkcs11
    except pkcs11.PKCS11Error as error:
        raise UnusableKey(f"the token says {type(error).__name__}") from None
    except OSError as error:
        raise UnusableKey(f"{error.filename or 'the module'}: {error.strerror or error}") from None


def _session_for(given: dict[str, str]) -> Any:
    module = unquote(given.get("module-path", "")) or os.environ.get("ROOTWARD_PKCS11_MODULE")
    if not module or not Path(module).is_file():
        raise UnusableKey("module-path in its URI, or else ROOTWARD_PKCS11_MODULE, must name the token's library")
    pin = unquote(given.get("pin-value", "")) or os.environ.get("ROOTWARD_PKCS11_PIN")
    if source := unquote(given.get("pin-source", "")):
        pin = Path(source.removeprefix("file:")).read_text().strip()
    return _session(
        module, unquote(given.get("token", "")) or None, unquote_to_bytes(given.get("serial", "")) or None, pin
    )


@cache
def _session(module: str, label: str | None, serial: bytes | None, pin: str | None) -> Any:
    with _library() as pkcs11:
        token = pkcs11.lib(module).get_token(token_label=label, token_serial=serial)
        try:
            return token.open(rw=not token.flags & pkcs11.TokenFlag.WRITE_PROTECTED, user_pin=pin)
        except pkcs11.UserAlreadyLoggedIn:  # Another URI names the same token.
            return token.open(rw=True)


def _check(algorithm: int) -> None:
    if algorithm not in _RSA and algorithm not in _CURVES:
        raise UnusableKey(f"{algorithm_numbers.to_text(algorithm)} is not supported in a token")


def find_or_generate(uri: str, zone: str, algorithm: int, bits: int | None) -> str:
    """The URI of a key. One that names only a token gets a new key there, which cannot be taken out."""
    _check(algorithm)
    if (given := _attributes(uri)).keys() & {"object", "id"}:
        return uri
    ident = secrets.token_bytes(8)
    label = f"{zone}-{ident.hex()}"
    with _library() as pkcs11:
        kinds, names, session = pkcs11.KeyType, pkcs11.Attribute, _session_for(given)
        options = {"id": ident, "label": label, "store": True}
        options["private_template"] = {names.SENSITIVE: True, names.EXTRACTABLE: False}
        options["capabilities"] = pkcs11.MechanismFlag.SIGN | pkcs11.MechanismFlag.VERIFY
        if algorithm in _RSA:
            session.generate_keypair(kinds.RSA, bits or 2048, **options)
        else:
            kind = kinds.EC if algorithm in _DIGESTS else kinds.EC_EDWARDS
            curve = session.create_domain_parameters(
                kind, {names.EC_PARAMS: bytes.fromhex(_CURVES[algorithm])}, local=True
            )
            curve.generate_keypair(**options)
    path, mark, query = uri.partition("?")
    return f"{path}{';' * (path != _SCHEME)}object={quote(label, safe='')}{mark}{query}"


def load(algorithm: int, uri: str) -> PrivateKey:
    _check(algorithm)
    given = _attributes(uri)
    which = {"label": unquote(given.get("object", "")) or None, "id": unquote_to_bytes(given.get("id", "")) or None}
    with _library() as pkcs11:
        session, names = _session_for(given), pkcs11.Attribute
        private = session.get_key(pkcs11.ObjectClass.PRIVATE_KEY, **which)
        public = session.get_key(pkcs11.ObjectClass.PUBLIC_KEY, **which)
        if algorithm in _RSA:
            exponent = public[names.PUBLIC_EXPONENT].lstrip(b"\0")
            public_key = bytes([len(exponent)]) + exponent + public[names.MODULUS].lstrip(b"\0")
        else:
            public_key = public[names.EC_POINT][-_POINT_SIZES[algorithm] :]
        mechanism = pkcs11.Mechanism[_RSA.get(algorithm) or ("ECDSA" if algorithm in _DIGESTS else "EDDSA")]

    def sign(data: bytes) -> bytes:
        digest = hashlib.new(_DIGESTS[algorithm], data).digest() if algorithm in _DIGESTS else data
        try:
            with _library():
                return bytes(private.sign(digest, mechanism=mechanism))
        except UnusableKey as error:
            _session.cache_clear()
            raise OSError(errno.EIO, f"Cannot sign: {error}") from None

    return PrivateKey(public_key, sign)

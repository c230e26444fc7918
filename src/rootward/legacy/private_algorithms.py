"""Algorithms 253 and 254, whose keys and signatures start with a domain name or an OID (draft §2.1.3)."""

import re
from collections.abc import Callable

from cryptography.exceptions import InvalidSignature

from rootward.keys.algorithms import UnusableKey, Verify
from rootward.wire import names
from rootward.wire.errors import WireError
from rootward.wire.records import Dnskey

BY_NAME, BY_OID = 253, 254
_OID = re.compile(r"[0-2](\.[0-9]+)+")
_OID_TAG = 6
_REGISTERED: dict[str, Callable[[bytes, bytes, bytes], bool]] = {}


def register_algorithm(identifier: str, verify: Callable[[bytes, bytes, bytes], bool]) -> None:
    """Let the legacy dialects check SIGs of a private algorithm, known by a domain name or by an OID such as "1.3.6.1".

    `verify` gets the public key, the signature and the data, the first two without the identifier. It gives True if
    they match.
    """
    name = identifier if _OID.fullmatch(identifier) else names.to_text(names.from_text(identifier).lower())
    _REGISTERED[name] = verify


def _split(algorithm: int, field: bytes) -> tuple[str, bytes] | None:
    if algorithm == BY_OID and field and len(field) > field[0] > 0:
        return _oid_to_text(field[1 : 1 + field[0]]), field[1 + field[0] :]
    try:
        end = names.end_of(field, 0)
    except WireError:
        return None
    return (names.to_text(field[:end].lower()), field[end:]) if algorithm == BY_NAME else None


def _oid_to_text(encoded: bytes) -> str:
    """BER, with or without its tag and length: the texts do not say."""
    if encoded[:2] == bytes([_OID_TAG, max(len(encoded) - 2, 1)]):
        encoded = encoded[2:]
    arcs = [0]
    for octet in encoded:
        arcs[-1] = arcs[-1] << 7 | octet & 0x7F
        arcs += [] if octet & 0x80 else [0]
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, [first, arcs[0] - 40 * first, *arcs[1:-1]]))


def identifier_of(key: Dnskey) -> str | None:
    parts = _split(key.algorithm, key.public_key)
    return parts[0] if parts else None


def is_registered(key: Dnskey) -> bool:
    return identifier_of(key) in _REGISTERED


def verifier_for(key: Dnskey) -> Verify:
    """Raises UnusableKey."""
    identifier, public_key = _split(key.algorithm, key.public_key) or ("", b"")
    if not (check := _REGISTERED.get(identifier)):
        raise UnusableKey(f"its private algorithm {identifier} is not registered")

    def verify(signature: bytes, data: bytes) -> None:
        parts = _split(key.algorithm, signature)
        if not parts or parts[0] != identifier or check(public_key, parts[1], data) is not True:
            raise InvalidSignature

    return verify

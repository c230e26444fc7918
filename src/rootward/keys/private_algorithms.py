"""The private algorithms 253 and 254, whose code a user registers or installs.

Their keys and signatures start with an identifier: a domain name or an OID
(draft-ietf-dnsext-dnssec-records-01 §2.1.3).
"""

import contextlib
import re
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from cryptography.exceptions import InvalidSignature

from rootward.keys.algorithms import KeyPair, PrivateKey, Secret, UnusableKey, Verify
from rootward.wire import names
from rootward.wire.errors import WireError
from rootward.wire.records import Dnskey

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

ENTRY_POINTS = "rootward.algorithms"
"""An entry's name is an algorithm's identifier. Its object has `verify`, and may have `sign` and `generate`."""
HOW_TO_ADD = f"install a package that has it among its {ENTRY_POINTS} entry points, or call rootward.register_algorithm"
BY_NAME = 253
BY_OID = 254
NUMBERS = frozenset({BY_NAME, BY_OID})
SECRET_FIELD = "PrivateKey"
_OID = re.compile(r"[0-2](\.[0-9]+)+")
_OID_TAG = 6


class _Functions(NamedTuple):
    """The code of one private algorithm, as `register_algorithm` describes it."""

    verify: Callable[[bytes, bytes, bytes], bool]
    sign: Callable[[bytes, bytes], bytes] | None
    generate: Callable[[], tuple[bytes, bytes]] | None


class _Identified(NamedTuple):
    """A public key or a signature, split into the algorithm's identifier and what follows that."""

    identifier: str
    payload: bytes


_UNIDENTIFIED = _Identified("", b"")


EXPIRY_ONLY_PAIR = KeyPair(BY_NAME, b"", {SECRET_FIELD: b""})
"""RFC 2065 §3.5 gives 253 another meaning: its key and its signatures are empty."""
_REGISTERED: dict[str, _Functions] = {}


def register_algorithm(
    identifier: str,
    verify: Callable[[bytes, bytes, bytes], bool],
    *,
    sign: Callable[[bytes, bytes], bytes] | None = None,
    generate: Callable[[], tuple[bytes, bytes]] | None = None,
) -> None:
    """Let the legacy dialects use a private algorithm, known by a domain name or by an OID such as "1.3.6.1".

    `verify` gets the public key, the signature and the data, and gives True if they match. `sign` gets the private key
    and the data, and gives the signature. `generate` gives a new private key and its public key. None of them sees the
    identifier with which keys and signatures start.
    """
    _REGISTERED[_normalised(identifier)] = _Functions(verify, sign, generate)


def _normalised(identifier: str) -> str:
    if _OID.fullmatch(identifier):
        return identifier
    return names.to_text(names.from_text(identifier).lower())


@cache
def _installed() -> "dict[str, EntryPoint]":
    """The installed algorithms, by identifier. No package is imported before a key of its algorithm is used."""
    from importlib.metadata import entry_points

    installed = {}
    for entry in entry_points(group=ENTRY_POINTS):
        with contextlib.suppress(ValueError):  # No key can have that identifier.
            installed[_normalised(entry.name)] = entry
    return installed


def _functions_of(identifier: str) -> _Functions:
    """The code of a registered or installed algorithm. Raises UnusableKey."""
    if identifier in _REGISTERED:
        return _REGISTERED[identifier]
    entry = _installed().get(identifier)
    if entry is None:
        raise UnusableKey(f"the private algorithm {identifier} is not registered: {HOW_TO_ADD}")
    try:
        provider = entry.load()
        return _Functions(provider.verify, getattr(provider, "sign", None), getattr(provider, "generate", None))
    except Exception as error:  # It is another package's code.
        raise UnusableKey(f"the private algorithm {identifier} does not load from {entry.value}: {error}") from None


def is_identifier(text: str) -> bool:
    """Whether an algorithm is given by an OID or a domain name, and not by its mnemonic or its number."""
    return "." in text


def is_of(key: Dnskey, algorithm: int | str) -> bool:
    """Whether the key has that algorithm number, or that identifier."""
    if isinstance(algorithm, int):
        return key.algorithm == algorithm
    return identifier_of(key) == _normalised(algorithm)


def generate_pair(identifier: str) -> KeyPair:
    """Generate a key pair, whose public half starts with the algorithm's identifier. Raises UnusableKey."""
    functions = _functions_of(_normalised(identifier))
    if functions.generate is None:
        raise UnusableKey(f"the private algorithm {identifier} is not registered with a `generate` function")
    private, public = functions.generate()
    if _OID.fullmatch(identifier):
        encoded = _oid_from_text(identifier)
        return KeyPair(BY_OID, bytes([len(encoded)]) + encoded + public, {SECRET_FIELD: private})
    return KeyPair(BY_NAME, names.from_text(identifier).lower() + public, {SECRET_FIELD: private})


def private_key(key: Dnskey, secret: Secret) -> PrivateKey:
    """Load a private key. It needs the algorithm only once it signs, so its files can lie beside other keys' files."""

    def sign(data: bytes) -> bytes:
        if key.algorithm == BY_NAME and key.public_key == b"":  # RFC 2065's expiry-only key.
            return b""
        identifier, public_key = _split(key.algorithm, key.public_key) or _UNIDENTIFIED
        functions = _functions_of(identifier)
        if functions.sign is None:
            raise UnusableKey(f"the private algorithm {identifier} of key {key.tag} is not registered to sign")
        prefix = key.public_key.removesuffix(public_key)
        return prefix + functions.sign(secret[SECRET_FIELD], data)

    return PrivateKey(key.public_key, sign)


def _split(algorithm: int, field: bytes) -> _Identified | None:
    """Take the identifier off a public key or a signature. None if it starts with no identifier."""
    if algorithm == BY_OID and field and len(field) > field[0] > 0:
        end = 1 + field[0]
        return _Identified(_oid_to_text(field[1:end]), field[end:])
    try:
        end = names.end_of(field, 0)
    except WireError:
        return None
    if algorithm != BY_NAME:
        return None
    return _Identified(names.to_text(field[:end].lower()), field[end:])


def _oid_from_text(text: str) -> bytes:
    """Encode an OID as the contents of its BER form (X.690 §8.19): seven bits to an octet, the top bit for "more"."""
    first, second, *rest = map(int, text.split("."))
    encoded = bytearray()
    for arc in (40 * first + second, *rest):
        leading_shifts = range((arc.bit_length() - 1) // 7 * 7, 0, -7)
        encoded += bytes(0x80 | ((arc >> shift) & 0x7F) for shift in leading_shifts)
        encoded.append(arc & 0x7F)
    return bytes(encoded)


def _oid_to_text(encoded: bytes) -> str:
    """Decode an OID from BER, with or without its tag and length: the specifications do not say which."""
    if encoded[:2] == bytes([_OID_TAG, max(len(encoded) - 2, 1)]):
        encoded = encoded[2:]
    arcs = [0]
    for octet in encoded:
        arcs[-1] = (arcs[-1] << 7) | (octet & 0x7F)
        if not octet & 0x80:  # This octet ends its arc.
            arcs.append(0)
    first = min(arcs[0] // 40, 2)
    return ".".join(map(str, [first, arcs[0] - 40 * first, *arcs[1:-1]]))


def identifier_of(key: Dnskey) -> str | None:
    """The domain name or OID with which a private algorithm's key starts, or None for any other key."""
    parts = _split(key.algorithm, key.public_key)
    return parts.identifier if parts else None


def is_registered(key: Dnskey) -> bool:
    """Whether the key's algorithm is registered or installed.

    A package that does not load counts too: a broken installation must not make a zone Insecure.
    """
    identifier = identifier_of(key)
    return identifier is not None and (identifier in _REGISTERED or identifier in _installed())


def verifier_for(key: Dnskey) -> Verify:
    """Make the function that verifies signatures by this key. Raises UnusableKey."""
    identifier, public_key = _split(key.algorithm, key.public_key) or _UNIDENTIFIED
    functions = _functions_of(identifier)

    def verify(signature: bytes, data: bytes) -> None:
        parts = _split(key.algorithm, signature)
        if not parts or parts.identifier != identifier:
            raise InvalidSignature
        if functions.verify(public_key, parts.payload, data) is not True:
            raise InvalidSignature

    return verify

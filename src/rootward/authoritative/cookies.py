"""DNS server cookies, in the form that other implementations can check too (RFC 7873, RFC 9018)."""

import hmac
import socket
import struct

from msgspec import Struct

from rootward.wire import times
from rootward.wire.message import Message
from rootward.wire.prebuilt import COOKIE

# The option of RFC 9018 §4: client cookie (8 bytes), version (1), reserved (3), timestamp (4), hash (8).
_CLIENT_SIZE = 8
_TIMESTAMP_START = 12
_HASH_START = 16
_OPTION_SIZE = 24
_VERSION = 1
_VERSION_AND_RESERVED = b"\1\0\0\0"

# RFC 7873 §4: the size of an option that has a server cookie of any implementation.
_MIN_FULL_SIZE = 16
_MAX_FULL_SIZE = 40

# RFC 9018 §4.3. A negative age allows for another server's clock being ahead.
_MIN_AGE = -5 * times.MINUTE
_MAX_AGE = times.HOUR
_RENEW_AFTER = 30 * times.MINUTE

_MAX_CACHED_HASHES = 20_000
_MASK = 2**64 - 1


class CookieReply(Struct, frozen=True, gc=False):
    """What the server makes of a request's COOKIE option."""

    option: bytes
    """The option to send back. It is empty if there is none to send."""
    proves_address: bool
    """Whether the request had a valid server cookie, which shows that its source address is not forged."""


NO_COOKIE = CookieReply(b"", False)


def is_well_formed(option: bytes) -> bool:
    """Whether a COOKIE option has a legal length (RFC 7873 §5.2.2)."""
    return len(option) == _CLIENT_SIZE or _MIN_FULL_SIZE <= len(option) <= _MAX_FULL_SIZE


def has_server_cookie(option: bytes) -> bool:
    return len(option) > _CLIENT_SIZE


def option_of(query: Message) -> bytes | None:
    """The request's COOKIE option. RFC 7873 §5.2: only the first counts."""
    if query.edns:
        for code, data in query.edns.options:
            if code == COOKIE:
                return data
    return None


class Cookies:
    """Makes and checks server cookies under one secret."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._hashes: dict[tuple[bytes, str], bytes] = {}

    def respond(self, option: bytes, address: str, now: int) -> CookieReply:
        """Check a well-formed COOKIE option, and choose the option to send back."""
        timestamp = int.from_bytes(option[_TIMESTAMP_START:_HASH_START])
        age = now - times.unwrap(timestamp, now)
        is_valid = False
        if len(option) == _OPTION_SIZE and option[_CLIENT_SIZE] == _VERSION and _MIN_AGE <= age <= _MAX_AGE:
            expected_hash = self._hash(option[:_HASH_START], address)
            is_valid = hmac.compare_digest(expected_hash, option[_HASH_START:])
        if is_valid and age < _RENEW_AFTER:
            return CookieReply(option, True)
        fields = option[:_CLIENT_SIZE] + _VERSION_AND_RESERVED + times.to_serial(now).to_bytes(4)
        return CookieReply(fields + self._hash(fields, address), is_valid)

    def _hash(self, fields: bytes, address: str) -> bytes:
        """The hash over a cookie's other fields and the client's address. It is cached, as SipHash is slow here."""
        digest = self._hashes.get((fields, address))
        if digest is None:
            if len(self._hashes) >= _MAX_CACHED_HASHES:
                self._hashes.clear()
            family = socket.AF_INET6 if ":" in address else socket.AF_INET
            without_scope = address.partition("%")[0]
            digest = _siphash(self._secret, fields + socket.inet_pton(family, without_scope))
            self._hashes[fields, address] = digest
        return digest


def _siphash(key: bytes, data: bytes) -> bytes:
    """SipHash-2-4, which neither the standard library nor `cryptography` offers.

    The round is written out once, inside the loop, to save a dozen calls for each new cookie.
    """
    k0, k1 = struct.unpack("<2Q", key)
    v0 = k0 ^ 0x736F6D6570736575
    v1 = k1 ^ 0x646F72616E646F6D
    v2 = k0 ^ 0x6C7967656E657261
    v3 = k1 ^ 0x7465646279746573
    padded = data + bytes(7 - len(data) % 8) + bytes([len(data) & 0xFF])
    words = struct.unpack(f"<{len(padded) // 8}Q", padded)
    for word in (*words, None):
        if word is None:  # Finalization.
            v2 ^= 0xFF
            rounds = 4
        else:
            v3 ^= word
            rounds = 2
        for _ in range(rounds):
            v0 = (v0 + v1) & _MASK
            v2 = (v2 + v3) & _MASK
            v1 = (v1 << 13 & _MASK | v1 >> 51) ^ v0
            v3 = (v3 << 16 & _MASK | v3 >> 48) ^ v2
            v0 = ((v0 << 32 | v0 >> 32) + v3) & _MASK
            v2 = (v2 + v1) & _MASK
            v1 = (v1 << 17 & _MASK | v1 >> 47) ^ v2
            v3 = (v3 << 21 & _MASK | v3 >> 43) ^ v0
            v2 = v2 << 32 & _MASK | v2 >> 32
        if word is not None:
            v0 ^= word
    return struct.pack("<Q", v0 ^ v1 ^ v2 ^ v3)

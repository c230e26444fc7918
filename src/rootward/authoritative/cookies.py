"""Server cookies that other makes of server can check too (RFC 7873, RFC 9018)."""

import hmac
import socket
import struct

from rootward.wire import times
from rootward.wire.message import Message
from rootward.wire.prebuilt import COOKIE

_CLIENT_SIZE, _WHOLE_SIZE = 8, 24
_HEAD = b"\1\0\0\0"
_OLDEST, _RENEW_AFTER, _EARLIEST = times.HOUR, 30 * times.MINUTE, -5 * times.MINUTE
_MOST_KEPT = 20_000
_MASK = 2**64 - 1


def is_well_formed(option: bytes) -> bool:
    """RFC 7873 §5.2.2."""
    return len(option) == _CLIENT_SIZE or 16 <= len(option) <= 40


def has_server_cookie(option: bytes) -> bool:
    return len(option) > _CLIENT_SIZE


def option_of(query: Message) -> bytes | None:
    """The request's COOKIE option. RFC 7873 §5.2: only the first counts."""
    options = query.edns.options if query.edns else ()
    return next((data for code, data in options if code == COOKIE), None)


class Cookies:
    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._hashes: dict[tuple[bytes, str], bytes] = {}

    def respond(self, option: bytes, address: str, now: int) -> tuple[bytes, bool]:
        """The option to send back, and whether the one that came proves the client's address."""
        age = now - times.unwrap(int.from_bytes(option[12:16]), now)
        is_timely = len(option) == _WHOLE_SIZE and option[_CLIENT_SIZE] == 1 and _EARLIEST <= age <= _OLDEST
        is_valid = is_timely and hmac.compare_digest(self._hash(option[:16], address), option[16:])
        if is_valid and age < _RENEW_AFTER:
            return option, True
        head = option[:_CLIENT_SIZE] + _HEAD + times.to_serial(now).to_bytes(4)
        return head + self._hash(head, address), is_valid

    def _hash(self, head: bytes, address: str) -> bytes:
        if (known := self._hashes.get((head, address))) is None:
            if len(self._hashes) >= _MOST_KEPT:
                self._hashes.clear()
            packed = socket.inet_pton(socket.AF_INET6 if ":" in address else socket.AF_INET, address.partition("%")[0])
            known = self._hashes[head, address] = _siphash(self._secret, head + packed)
        return known


def _siphash(key: bytes, data: bytes) -> bytes:
    """SipHash-2-4, which neither the standard library nor `cryptography` offers."""
    low, high = struct.unpack("<2Q", key)
    a, b, c, d = (
        low ^ 0x736F6D6570736575,
        high ^ 0x646F72616E646F6D,
        low ^ 0x6C7967656E657261,
        high ^ 0x7465646279746573,
    )
    padded = data + bytes(7 - len(data) % 8) + bytes([len(data) & 0xFF])
    for word in [*struct.unpack(f"<{len(padded) // 8}Q", padded), None]:
        c, d = (c ^ 0xFF, d) if word is None else (c, d ^ word)
        for _ in range(4 if word is None else 2):
            a, c = (a + b) & _MASK, (c + d) & _MASK
            b, d = (b << 13 & _MASK | b >> 51) ^ a, (d << 16 & _MASK | d >> 48) ^ c
            a, c = ((a << 32 | a >> 32) + d) & _MASK, (c + b) & _MASK
            b, d = (b << 17 & _MASK | b >> 47) ^ c, (d << 21 & _MASK | d >> 43) ^ a
            c = c << 32 & _MASK | c >> 32
        a ^= word or 0
    return struct.pack("<Q", a ^ b ^ c ^ d)

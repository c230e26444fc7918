"""Read and change the TTLs of a finished message."""

import struct
from collections.abc import Iterator

from rootward.wire import names, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import HEADER, TWO_SHORTS
from rootward.wire.rrset import IN, RECORD_HEADER

_TTL_SIZE = 4


def _ttl_offsets(wire: bytes) -> Iterator[int]:
    """Where each record of data has its TTL. Raises WireError."""
    try:
        _, _, questions, *counts = HEADER.unpack_from(wire)
        offset = HEADER.size
        for _ in range(questions):
            _, offset = names.read(wire, offset)
            offset += TWO_SHORTS.size
        for _ in range(sum(counts)):
            _, offset = names.read(wire, offset)
            rtype, rclass, _, length = RECORD_HEADER.unpack_from(wire, offset)
            if rclass == IN and rtype != rtypes.OPT:
                yield offset + TWO_SHORTS.size
            offset += RECORD_HEADER.size + length
    except struct.error:
        raise WireError("the message is cut short") from None


def lowest(wire: bytes) -> int:
    """The lowest TTL in a message, or 0 if it has no records."""
    ttls = (int.from_bytes(wire[offset : offset + _TTL_SIZE]) for offset in _ttl_offsets(wire))
    return min(ttls, default=0)


def aged(wire: bytes, seconds: int) -> bytes:
    """The message as it is after that long in a cache. A TTL with its top bit set is zero (RFC 2181 §8)."""
    changed = bytearray(wire)
    for offset in _ttl_offsets(wire):
        ttl = int.from_bytes(wire[offset : offset + _TTL_SIZE])
        remaining = max(ttl - seconds, 0) if ttl <= times.MAX_TTL else 0
        changed[offset : offset + _TTL_SIZE] = remaining.to_bytes(_TTL_SIZE)
    return bytes(changed)


def mask(wire: bytes) -> int:
    """The number that, subtracted from the message read as one big number, takes a second from each of its TTLs."""
    return sum(1 << (8 * (len(wire) - offset - _TTL_SIZE)) for offset in _ttl_offsets(wire))

"""Read and change the TTLs of a finished message."""

import struct
from collections.abc import Iterator

from rootward.wire import names, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import HEADER, TWO_SHORTS
from rootward.wire.rrset import IN, RECORD_HEADER

_SIZE = 4


def _places(wire: bytes) -> Iterator[int]:
    """Where each record of data has its TTL. Raises WireError."""
    try:
        _, _, questions, *counts = HEADER.unpack_from(wire)
        offset = HEADER.size
        for _ in range(questions):
            offset = names.read(wire, offset)[1] + TWO_SHORTS.size
        for _ in range(sum(counts)):
            offset = names.read(wire, offset)[1]
            rtype, rclass, _, length = RECORD_HEADER.unpack_from(wire, offset)
            if rclass == IN and rtype != rtypes.OPT:
                yield offset + TWO_SHORTS.size
            offset += RECORD_HEADER.size + length
    except struct.error:
        raise WireError("the message is cut short") from None


def lowest(wire: bytes) -> int:
    """0 if it has no records."""
    return min((int.from_bytes(wire[at : at + _SIZE]) for at in _places(wire)), default=0)


def aged(wire: bytes, seconds: int) -> bytes:
    """As it is after that long in a cache. RFC 2181 §8: a TTL with its top bit set is zero."""
    changed = bytearray(wire)
    for at in _places(wire):
        ttl = int.from_bytes(wire[at : at + _SIZE])
        changed[at : at + _SIZE] = (max(ttl - seconds, 0) if ttl <= times.MAX_TTL else 0).to_bytes(_SIZE)
    return bytes(changed)


def mask(wire: bytes) -> int:
    """Taking this from the message, read as one big number, takes a second from each of its TTLs."""
    return sum(1 << 8 * (len(wire) - at - _SIZE) for at in _places(wire))

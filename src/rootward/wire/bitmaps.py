"""The type bitmaps of NSEC, NSEC3 and CSYNC (RFC 4034 §4.1.2), and of NXT."""

from collections.abc import Iterable, Iterator, Set
from functools import lru_cache
from typing import Any

from rootward.wire import rtypes
from rootward.wire.errors import WireError

_COMMON_SIZE = 64
"""Bitmaps up to this long are decoded at once, and cached."""
_WINDOW_SIZE = 32
"""The most bytes that one window has, for its 256 types."""
_NXT_SIZE = 16


class LongBitmap(Set[int]):
    """The types of a long bitmap, read only as they are asked for. A hostile one can list 65,536."""

    def __init__(self, bitmap: bytes) -> None:
        self._windows = dict(windows(bitmap))

    def __contains__(self, rtype: object) -> bool:
        if not isinstance(rtype, int):
            return False
        bits = self._windows.get(rtype >> 8, b"")
        index = (rtype & 0xFF) >> 3
        return index < len(bits) and bool(bits[index] & (0x80 >> (rtype & 7)))

    def __iter__(self) -> Iterator[int]:
        for window, bits in self._windows.items():
            for index, octet in enumerate(bits):
                if octet:
                    first_type = (window << 8) | (index << 3)
                    yield from (first_type | bit for bit in range(8) if octet & (0x80 >> bit))

    def __len__(self) -> int:
        return sum(int.from_bytes(bits).bit_count() for bits in self._windows.values())

    def __hash__(self) -> int:
        return hash(frozenset(self))

    @classmethod
    def _from_iterable(cls, types: Iterable[Any]) -> frozenset[Any]:
        return frozenset(types)


@lru_cache(maxsize=512)
def encode(types: Set[int]) -> bytes:
    windows: dict[int, bytearray] = {}
    for rtype in types:
        octets = windows.setdefault(rtype >> 8, bytearray(_WINDOW_SIZE))
        octets[(rtype & 0xFF) >> 3] |= 0x80 >> (rtype & 7)
    blocks = ((window, bits.rstrip(b"\0")) for window, bits in sorted(windows.items()))
    return b"".join(bytes([window, len(bits)]) + bits for window, bits in blocks)


def decode(bitmap: bytes) -> Set[int]:
    if len(bitmap) <= _COMMON_SIZE:
        return _decode_common(bitmap)
    return LongBitmap(bitmap)


@lru_cache(maxsize=512)
def _decode_common(bitmap: bytes) -> frozenset[int]:
    return frozenset(LongBitmap(bitmap))


def windows(bitmap: bytes) -> list[tuple[int, bytes]]:
    """The number and the bits of each window. Raises WireError."""
    result: list[tuple[int, bytes]] = []
    offset = 0
    previous_window = -1
    while offset < len(bitmap):
        if offset + 2 > len(bitmap):
            raise WireError("a type bitmap is malformed")
        window = bitmap[offset]
        length = bitmap[offset + 1]
        offset += 2
        bits = bitmap[offset : offset + length]
        if window <= previous_window or not 0 < length <= _WINDOW_SIZE or len(bits) < length:
            raise WireError("a type bitmap is malformed")
        if not bits[-1]:
            raise WireError("a type bitmap has a trailing zero octet")
        result.append((window, bits))
        previous_window = window
        offset += length
    return result


def encode_nxt(types: Iterable[int]) -> bytes:
    """The bitmap of an NXT record, which has one bit for each type up to 127 (RFC 2535 §5.2)."""
    bits = sum({1 << (127 - rtype) for rtype in types})
    return bits.to_bytes(_NXT_SIZE).rstrip(b"\0")


def decode_nxt(bitmap: bytes) -> frozenset[int]:
    if bitmap and (len(bitmap) > _NXT_SIZE or bitmap[0] & 0x80 or not bitmap[-1]):
        raise WireError("an NXT bitmap is malformed, or of an unknown format")
    return frozenset(bit for bit in range(len(bitmap) * 8) if bitmap[bit >> 3] & (0x80 >> (bit & 7)))


def describe(types: Iterable[int]) -> str:
    return " ".join(map(rtypes.to_text, sorted(types)))

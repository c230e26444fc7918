"""Replay protection: remember each signed request, so that a copy is useless from another address, or by TCP again."""

import fcntl
import hashlib
import os
import struct
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from rootward import limits

FILE_NAME = "signed-requests"
_SLOT = struct.Struct("!Q16s8s")
_SLOTS_PER_BUCKET = 128
_BUCKET_SIZE = _SLOTS_PER_BUCKET * _SLOT.size
_LONGEST_LIFE = 2 * 0xFFFF
"""What a TSIG's greatest fudge allows. A slot that would last longer is damaged, or from a wrong clock."""


class Claim(Enum):
    """Whether a signed request belongs to the address that has just sent it."""

    OWN = auto()
    """The request is new, or this address has sent it before, but only by UDP."""
    REPLAY = auto()
    """Another address sent it first."""
    SPENT = auto()
    """This address has sent it by TCP already."""
    NO_ROOM = auto()
    """The table has no free slot for it."""


class _Slot(NamedTuple):
    """One entry of the table."""

    expires: int
    request: bytes
    """A digest of the request."""
    sender: bytes
    """A digest of the request, the address, and whether it has come by TCP."""


_EMPTY = _Slot(0, b"", b"")


class SeenRequests:
    """The signed requests that are still valid, as a hash table in a sparse file.

    The workers share the file, and a restart keeps it. Any bytes are a valid table.
    """

    def __init__(self, state_directory: Path) -> None:
        self._path = state_directory / FILE_NAME

    def claim(self, identity: bytes, address: str, now: int, *, tcp: bool) -> Claim:
        """Note that an address has sent a request, unless the request is a replay. Raises OSError.

        `identity` is the request's last valid moment in 8 bytes, then a digest of the request.
        A client repeats a datagram that may be lost, and may then move to TCP. After that it signs a new request.
        """
        request = hashlib.sha256(identity).digest()[:16]
        expires = int.from_bytes(identity[:8])
        by_udp = _Slot(expires, request, _digest_of(identity, address))
        by_tcp = _Slot(expires, request, _digest_of(identity, f"{address} by TCP"))
        bucket = int.from_bytes(request) % (limits.SIGNED_REQUESTS.value // _SLOTS_PER_BUCKET)
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            slots = _read_bucket(descriptor, bucket, now)
            place = _place_for(request, slots)
            if place is None:
                return Claim.NO_ROOM
            if slots[place] == by_tcp:
                return Claim.SPENT
            if slots[place] not in (_EMPTY, by_udp):
                return Claim.REPLAY
            slot = by_tcp if tcp else by_udp
            offset = bucket * _BUCKET_SIZE + place * _SLOT.size
            os.pwrite(descriptor, _SLOT.pack(*slot), offset)
            return Claim.OWN
        finally:
            os.close(descriptor)


def _digest_of(identity: bytes, sender: str) -> bytes:
    return hashlib.sha256(identity + sender.encode()).digest()[:8]


def _read_bucket(descriptor: int, bucket: int, now: int) -> list[_Slot]:
    """The slots of one bucket. A slot whose request has expired counts as empty."""
    data = os.pread(descriptor, _BUCKET_SIZE, bucket * _BUCKET_SIZE).ljust(_BUCKET_SIZE, b"\0")
    stored = map(_Slot._make, _SLOT.iter_unpack(data))
    latest = now + _LONGEST_LIFE
    return [slot if now <= slot.expires <= latest else _EMPTY for slot in stored]


def _place_for(request: bytes, slots: list[_Slot]) -> int | None:
    """Where the request is noted, or else the first empty slot."""
    requests = [slot.request for slot in slots]
    if request in requests:
        return requests.index(request)
    if _EMPTY.request in requests:
        return requests.index(_EMPTY.request)
    return None

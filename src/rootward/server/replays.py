"""Remember which address first sent each signed request, so that a captured copy is of no use from another."""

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
    OWN = auto()
    """The request is new, or this address has sent it before."""
    REPLAY = auto()
    NO_ROOM = auto()


class _Slot(NamedTuple):
    expires: int
    request: bytes
    sender: bytes


_EMPTY = _Slot(0, b"", b"")


class SeenRequests:
    """A hash table in a sparse file, which the workers share and a restart keeps. Any bytes are a valid table."""

    def __init__(self, state_folder: Path) -> None:
        self._path = state_folder / FILE_NAME

    def claim(self, identity: bytes, address: str, now: int) -> Claim:
        """`identity` is the request's last valid moment in 8 bytes, then a digest of it. Raises OSError."""
        request = hashlib.sha256(identity).digest()[:16]
        sender = hashlib.sha256(identity + address.encode()).digest()[:8]
        bucket = int.from_bytes(request) % (limits.SIGNED_REQUESTS.value // _SLOTS_PER_BUCKET)
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            slot = _Slot(int.from_bytes(identity[:8]), request, sender)
            return _claim_in_bucket(descriptor, bucket * _BUCKET_SIZE, slot, now)
        finally:
            os.close(descriptor)


def _claim_in_bucket(descriptor: int, offset: int, new: _Slot, now: int) -> Claim:
    data = os.pread(descriptor, _BUCKET_SIZE, offset).ljust(_BUCKET_SIZE, b"\0")
    stored = map(_Slot._make, _SLOT.iter_unpack(data))
    slots = [slot if now <= slot.expires <= now + _LONGEST_LIFE else _EMPTY for slot in stored]
    for slot in slots:
        if slot.request == new.request:
            return Claim.OWN if slot.sender == new.sender else Claim.REPLAY
    if _EMPTY not in slots:
        return Claim.NO_ROOM
    os.pwrite(descriptor, _SLOT.pack(*new), offset + slots.index(_EMPTY) * _SLOT.size)
    return Claim.OWN

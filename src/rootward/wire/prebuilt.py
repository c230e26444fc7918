"""Responses that are ready to send, for the hot path of a server."""

from rootward.wire import names, rtypes
from rootward.wire.message import HEADER, TWO_SHORTS
from rootward.wire.rrset import RECORD_HEADER


def ttl_mask(response: bytes) -> int:
    """Taking this from the response, read as one big number, takes a second from each of its TTLs."""
    _, _, questions, *counts = HEADER.unpack_from(response)
    mask, offset = 0, HEADER.size
    for _ in range(questions):
        offset = names.read(response, offset)[1] + TWO_SHORTS.size
    for _ in range(sum(counts)):
        offset = names.read(response, offset)[1]
        rtype, _, _, length = RECORD_HEADER.unpack_from(response, offset)
        offset += RECORD_HEADER.size
        if rtype != rtypes.OPT:
            mask |= 1 << 8 * (len(response) - offset + 2)
        offset += length
    return mask

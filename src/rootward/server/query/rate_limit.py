"""Response rate limiting (RRL): count like responses to each network, so that forged queries cannot flood a victim."""

import mmap

from rootward.net.addresses import network_of
from rootward.wire.message import Message
from rootward.wire.respond import Response

_CELLS = 1 << 18
_CELL_SIZE = 8
_COUNT_BITS = 24
"""A cell has a count in its low bits, and above them the second to which the count belongs."""


def rrl_key(rcode: int, source: bytes, rtype: int) -> bytes:
    """Two bytes that are the same for responses which RRL counts together. They fit in the place of a message ID."""
    return (hash((rcode, source, rtype)) & 0xFFFF).to_bytes(2)


def rrl_key_of(query: Message, response: Response) -> bytes:
    """A response's RRL key. Answers are alike if they are of one RRset, denials and referrals if from one name."""
    rtype = query.questions[0].rtype if response.answer else 0
    return rrl_key(response.rcode, response.source.lower(), rtype)


class RateLimiter:
    """A table of counters in shared memory. It is made before the workers are forked, and they all use it.

    Keys that fall into one cell share an allowance.
    """

    def __init__(self) -> None:
        self._cells = memoryview(mmap.mmap(-1, _CELL_SIZE * _CELLS)).cast("Q")

    def count(self, address: str, key: bytes, now: float) -> int:
        """Count a response. Returns how many with this key the address's network has now had within this second."""
        index = hash((network_of(address), key)) % _CELLS
        second = int(now)
        zero = second << _COUNT_BITS
        cell = self._cells[index]
        if cell >> _COUNT_BITS != second:
            cell = zero
        cell += 1
        self._cells[index] = cell
        return cell - zero

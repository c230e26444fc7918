"""The limits on transfers and NOTIFYs that all zones share."""

import asyncio
from collections import defaultdict

from rootward import limits

Peer = tuple[str, int]
"""The address and port of a primary or a secondary."""

_NOTIFIES_AT_ONCE = 32


class Traffic:
    """What all zones share, so that thousands of them neither flood a peer nor each wait for a peer that is down."""

    def __init__(self) -> None:
        self.transfers = asyncio.Semaphore(limits.TRANSFERS_IN.value)
        self.notifies = defaultdict[Peer, asyncio.Semaphore](lambda: asyncio.Semaphore(_NOTIFIES_AT_ONCE))
        self.unreachable_until: dict[Peer, float] = {}
        """The primaries that have lately kept a zone waiting in vain, each with the time until which it is skipped."""
        self.busy_zones = 0
        """How many zones are being worked on at this moment."""

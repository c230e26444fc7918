"""Count like responses to each network, so that forged queries cannot aim a server at someone."""

import mmap

from rootward.net.addresses import network_of

_CELLS = 1 << 18


class RateLimiter:
    """Made before the processes are, which then share it. Kinds that fall into one cell share an allowance."""

    def __init__(self) -> None:
        self._cells = memoryview(mmap.mmap(-1, 8 * _CELLS)).cast("Q")

    def count(self, address: str, kind: object, now: float) -> int:
        """How many of this kind its network has had within this second, with this one."""
        index, start = hash((network_of(address), kind)) % _CELLS, int(now) << 24
        held = self._cells[index]
        self._cells[index] = held = held + 1 if held >> 24 == int(now) else start + 1
        return held - start

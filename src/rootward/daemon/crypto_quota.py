"""Limit the public-key work of SIG(0), and keep it off the thread that answers ordinary queries."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rootward import limits
from rootward.net.addresses import network_of
from rootward.validator.chain import Clock
from rootward.wire import prebuilt, respond
from rootward.wire.message import Message, Option, Rcode, extended_error
from rootward.wire.respond import Response

Result = TypeVar("Result")
_TOO_MANY = extended_error(0, f"This request is past {limits.SIG0_PENDING}.")


class CryptoQuota:
    """How many SIG(0) requests one worker takes in each second, in all and from each source network.

    TCP has allowances of its own, which no forged source can use up.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._thread = ThreadPoolExecutor(1)
        self._second = 0
        self._used = Counter[object]()
        """The requests of this second: by `tcp` for the totals, and by `(tcp, network)` for each source."""
        self._pending = 0
        self.withheld = 0
        """How many requests were over the quota."""

    def turn_away(self, wire: bytes, address: str) -> bytes | None:
        """The truncated response for a datagram that is over the quota, or else None.

        This is `refusal` without the cost of parsing the request, and is what a flood meets.
        """
        if self._has_room(address, False):
            return None
        response = prebuilt.only_the_question(wire)
        if not response:
            return None
        self.withheld += 1
        return response

    def refusal(self, query: Message, address: str, tcp: bool, options: tuple[Option, ...] = ()) -> bytes | None:
        """The response to send at once if the request is over the quota. After None, the caller must call `admit`."""
        if self._pending < limits.SIG0_PENDING.value and (tcp or self._take(address, tcp)):
            self._pending += 1
            return None
        self.withheld += 1
        if tcp:
            return respond.render(query, Response(Rcode.REFUSED, options=(_TOO_MANY, *options)), tcp=True)
        return respond.only_the_question(query, options=options)

    @contextlib.asynccontextmanager
    async def admit(self, address: str, tcp: bool) -> AsyncIterator[None]:
        """Count a request as pending until the block ends. A TCP request first waits for a second that has room."""
        try:
            while tcp and not self._take(address, tcp):
                await asyncio.sleep(1 - self._clock() % 1)
            yield
        finally:
            self._pending -= 1

    def refund(self, address: str, tcp: bool) -> None:
        """Give back the share of the quota that a request took, once the request has proved authentic."""
        self._used.subtract([tcp, (tcp, network_of(address))])

    async def run(self, work: Callable[[], Result]) -> Result:
        """Do public-key work on the thread that is set aside for it."""
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _has_room(self, address: str, tcp: bool) -> bool:
        second = int(self._clock())
        if second != self._second:
            self._second = second
            self._used = Counter()
        used = self._used
        return used[tcp] < limits.SIG0_IN_ALL.value and used[tcp, network_of(address)] < limits.SIG0_PER_SOURCE.value

    def _take(self, address: str, tcp: bool) -> bool:
        """Count one request if the quota has room for it, and say whether it had."""
        if not self._has_room(address, tcp):
            return False
        self._used.update([tcp, (tcp, network_of(address))])
        return True

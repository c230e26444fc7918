"""Ration public-key work, and keep it off the thread that answers ordinary queries."""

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
    """One worker's. TCP has allowances of its own, which no forged source can use up."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._thread = clock, ThreadPoolExecutor(1)
        self._second, self._used = 0, Counter[object]()
        self._pending = self.withheld = 0

    def turn_away(self, wire: bytes, address: str) -> bytes | None:
        """For a datagram: `refusal`, without the cost of reading the request. It is what a flood meets."""
        if self._has_room(address, False) or not (response := prebuilt.only_the_question(wire)):
            return None
        self.withheld += 1
        return response

    def refusal(self, query: Message, address: str, tcp: bool, options: tuple[Option, ...] = ()) -> bytes | None:
        """What to send at once instead of doing any work. Otherwise the request must go on to `admit`."""
        if self._pending < limits.SIG0_PENDING.value and (tcp or self._take(address, tcp)):
            self._pending += 1
            return None
        self.withheld += 1
        if tcp:
            return respond.render(query, Response(Rcode.REFUSED, options=(_TOO_MANY, *options)), tcp=True)
        return respond.only_the_question(query, options=options)

    @contextlib.asynccontextmanager
    async def admit(self, address: str, tcp: bool) -> AsyncIterator[None]:
        try:
            while tcp and not self._take(address, tcp):
                await asyncio.sleep(1 - self._clock() % 1)
            yield
        finally:
            self._pending -= 1

    def refund(self, address: str, tcp: bool) -> None:
        """For a request that has proved authentic."""
        self._used.subtract([tcp, (tcp, network_of(address))])

    async def run(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def _has_room(self, address: str, tcp: bool) -> bool:
        if (second := int(self._clock())) != self._second:
            self._second, self._used = second, Counter()
        used = self._used
        return used[tcp] < limits.SIG0_IN_ALL.value and used[tcp, network_of(address)] < limits.SIG0_PER_SOURCE.value

    def _take(self, address: str, tcp: bool) -> bool:
        if has_room := self._has_room(address, tcp):
            self._used.update([tcp, (tcp, network_of(address))])
        return has_room

"""Merge identical queries that are in flight, so that one query upstream serves all who want it (RFC 5452 §5)."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

Result = TypeVar("Result")


class InFlightQueries(Generic[Result]):
    """Runs each piece of work once, however many callers want its result at the same time.

    The first caller does the work in its own task. If it raises or is cancelled, one of the others takes over.
    Work is merged within one event loop only. It must never wait for other work of the same `InFlightQueries`.
    """

    def __init__(self) -> None:
        self._waiting: dict[Hashable, list[asyncio.Future[Result | None]]] = {}

    async def run(self, key: Hashable, work: Callable[[], Awaitable[Result]]) -> Result:
        """The result of `work`, or of the work with the same key that is already running."""
        loop = asyncio.get_running_loop()
        key = loop, key
        while (others := self._waiting.get(key)) is not None:
            waiter: asyncio.Future[Result | None] = loop.create_future()
            others.append(waiter)
            shared = await waiter
            if shared is not None:  # None means that the work failed, and is to be taken over.
                return shared
        waiters: list[asyncio.Future[Result | None]] = []
        self._waiting[key] = waiters
        result = None
        try:
            result = await work()
            return result
        finally:
            del self._waiting[key]
            for future in waiters:
                if not future.done():
                    future.set_result(result)

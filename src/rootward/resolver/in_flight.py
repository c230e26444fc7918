"""Merge like work that is in flight, so that one query upstream serves all who want it (RFC 5452 §5)."""

import asyncio
from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

Result = TypeVar("Result")


class InFlightQueries(Generic[Result]):
    """The first caller does the work in its own task. If it raises or is cancelled, one of the others takes over.

    Work is merged within one event loop only. It must never wait for other work of the same `InFlightQueries`.
    """

    def __init__(self) -> None:
        self._waiting: dict[Hashable, list[asyncio.Future[Result | None]]] = {}

    async def run(self, key: Hashable, work: Callable[[], Awaitable[Result]]) -> Result:
        loop = asyncio.get_running_loop()
        key = loop, key
        while (others := self._waiting.get(key)) is not None:
            others.append(loop.create_future())
            if (shared := await others[-1]) is not None:
                return shared
        waiters: list[asyncio.Future[Result | None]] = []
        self._waiting[key], result = waiters, None
        try:
            return (result := await work())
        finally:
            del self._waiting[key]
            for future in waiters:
                if not future.done():
                    future.set_result(result)

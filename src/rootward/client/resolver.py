"""A validating, caching resolver for programs."""

import asyncio
import contextlib
import os
import threading
import time
import warnings
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping
from concurrent.futures import Future
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from rootward import limits
from rootward.client import assembly
from rootward.client.answer import Answer, to_answer
from rootward.client.assembly import Name, Zones
from rootward.dnssec import anchors as trust
from rootward.keys import policy
from rootward.net.encrypted import KEEPS_OPEN
from rootward.resolver.cache.delegations import AddressFamily
from rootward.resolver.cache.infrastructure import SERVER_TIMEOUT
from rootward.resolver.frontend import Frontend
from rootward.resolver.settings import CACHE_SIZE, SMALLEST_CACHE, Settings
from rootward.resolver.upstream import Transport
from rootward.validator.rrsets import CLOCK_SKEW
from rootward.wire import rtypes

Result = TypeVar("Result")


class Resolver:
    """A validating, caching resolver.

    It iterates from the root unless it is told to `forward`. Threads and event loops may share one.

    `anchors` is DS or DNSKEY text: None for the root's, and [] for none at all. With a `state` directory they are
    followed by RFC 5011. `insecure` has the zones not to validate, or maps each to the moment when that ends.
    `forward` has servers or maps zones to them, as `stub` does for authoritative ones. A server is ADDRESS[:PORT],
    or a tls:// or https:// URL, whose certificate must come from the system's authorities or from those in `tls_ca`.
    `cache_size` is in bytes. `serve_stale`, `clock_skew` and the timeouts are in seconds. `address_family` is "any",
    "ipv4" or "ipv6". An anchor that cannot be used, and a list of both encrypted and plain servers, give a warning.
    """

    def __init__(
        self,
        *,
        anchors: Iterable[str] | None = None,
        root_servers: Iterable[str] | None = None,
        insecure: Iterable[str] | Mapping[str, datetime | float] = (),
        algorithm_policy: str = "current",
        qname_minimisation: bool = True,
        forward: Iterable[str] | Zones = (),
        stub: Zones | None = None,
        upstream_port: int = 53,
        tls_ca: str | os.PathLike[str] | None = None,
        state: str | os.PathLike[str] | None = None,
        cache_size: int = CACHE_SIZE,
        serve_stale: int = 0,
        aggressive_nsec: bool = True,
        address_family: AddressFamily = "any",
        query_timeout: float | None = None,
        server_timeout: float = SERVER_TIMEOUT,
        clock_skew: int = CLOCK_SKEW,
        transport: Transport | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        if cache_size < SMALLEST_CACHE:
            raise ValueError(f"cache_size is in bytes, and must be at least {SMALLEST_CACHE:,}")
        routes = assembly.routes(
            root_servers, forward, stub, port=upstream_port, minimises=qname_minimisation, family=address_family
        )
        settings = Settings(
            routes,
            assembly.negative_anchors(insecure),
            policy.named(algorithm_policy),
            cache_size,
            serve_stale,
            aggressive_nsec=aggressive_nsec,
            clock_skew=clock_skew,
            query_timeout=query_timeout,
            server_timeout=server_timeout,
        )
        now = clock() if clock else time.time()
        trusted = trust.read_texts(anchors, int(now))
        transport = transport or assembly.dialer(tls_ca)
        state_directory = Path(state) if state else None
        self._engine = assembly.engine(settings, trusted, state_directory, transport, clock)
        self._frontend = Frontend(self._engine)
        self._concurrency = _ConcurrencyLimit()
        for finding in self._engine.anchor_warnings + assembly.mixed_lists(routes):
            warnings.warn(str(finding), stacklevel=2)

    async def lookup(self, name: Name, rdtype: str | int = "A") -> Answer:
        """Look a name up and validate the answer.

        Raises BogusError if the answer fails validation, and IndeterminateError if it or its proof cannot be had.
        """
        owner = assembly.name_of(name)
        rtype = rtypes.for_question(rdtype)
        resolution = self._engine.cached(owner, rtype)
        if not resolution:
            async with self._concurrency.slot():
                resolution = await self._engine.resolve(owner, rtype)
        return to_answer(resolution, rtype)

    def lookup_blocking(self, name: Name, rdtype: str | int = "A") -> Answer:
        """`lookup` for code that is not asynchronous. It also works where an event loop is running."""
        rtype = rtypes.for_question(rdtype)
        resolution = self._engine.cached(assembly.name_of(name), rtype)
        if resolution:
            return to_answer(resolution, rtype)
        return wait_for(self.lookup(name, rdtype))

    async def handle(self, query: bytes, *, tcp: bool = False) -> bytes:
        """The response that the recursor would send. It is empty if none should be sent."""
        response = self._frontend.handle(bytes(memoryview(query)), tcp)
        if isinstance(response, bytes):
            return response
        return await response


class _ConcurrencyLimit:
    """Makes thousands of look-ups at once take turns, rather than run out of sockets or of time."""

    def __init__(self) -> None:
        self._loops: dict[asyncio.AbstractEventLoop, tuple[asyncio.Semaphore, int]] = {}
        """For each event loop in use: its semaphore, and how many look-ups hold it or wait for it."""

    @contextlib.asynccontextmanager
    async def slot(self) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        if loop in self._loops:
            semaphore, users = self._loops[loop]
        else:
            semaphore = asyncio.Semaphore(limits.PENDING_LOOKUPS.value)
            users = 0
        self._loops[loop] = semaphore, users + 1
        try:
            async with semaphore:
                yield
        finally:
            _, users = self._loops.pop(loop)
            if users > 1:
                self._loops[loop] = semaphore, users - 1


def wait_for(work: Coroutine[Any, Any, Result]) -> Result:
    """Run a coroutine to its end on a thread of its own, so that any event loop of the caller's is left as it is.

    The thread outlasts the call while it refreshes data that was given stale (RFC 8767 §5).
    """
    outcome: Future[Result] = Future()

    async def finish() -> None:
        outcome.set_result(await work)
        tasks = {task for task in asyncio.all_tasks() if task.get_name() != KEEPS_OPEN}
        unfinished = tasks - {asyncio.current_task()}
        if unfinished:
            await asyncio.wait(unfinished, timeout=limits.QUERY_TIME.value)

    def run() -> None:
        try:
            asyncio.run(finish())
        except BaseException as error:
            if not outcome.done():
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result()

"""What one of the recursor's workers does with a query: access control, resolving, and signing the response."""

import asyncio
from collections.abc import Awaitable

from rootward import limits
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.daemon.host_key import HostKey, sealed
from rootward.daemon.metrics import Series
from rootward.findings import resolving as faults
from rootward.legacy.frontend import Frontend as LegacyFrontend
from rootward.net import addresses
from rootward.net.listen import Handler
from rootward.recursor import metrics
from rootward.resolver import frontend
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.settings.values import Network
from rootward.transaction.sig0 import Responder
from rootward.validator.verdict import Security, Verdict
from rootward.wire import prebuilt, respond
from rootward.wire.message import Message, Rcode, extended_error
from rootward.wire.respond import Response

_EDE_PROHIBITED = 18
_PROHIBITED = Response(
    Rcode.REFUSED, options=(extended_error(_EDE_PROHIBITED, "This recursor does not serve your address."),)
)


class Worker:
    """Answers the queries that come to one process, and counts them."""

    def __init__(self, engine: Engine, allowed: list[Network], legacy_frontend: LegacyFrontend | None = None) -> None:
        self._engine = engine
        self._frontend = legacy_frontend or frontend.Frontend(engine)
        self._is_allowed = addresses.matcher(allowed)
        self._pending: dict[asyncio.Timeout, None] = {}
        """The queries that wait for other servers, oldest first. Each is known by the timeout that can end it."""
        self._refused = 0
        self._displaced = 0
        self._fetched = 0

    def handle(self, wire: bytes, address: str, tcp: bool) -> bytes | Awaitable[bytes]:
        """The response to a query. A cache hit gives bytes at once, which saves the cost of a task."""
        if self._is_allowed(address):
            response = self._frontend.handle(wire, tcp)
            if isinstance(response, bytes):
                return response
            return self._wait_for(response, wire, tcp)
        self._refused += 1
        query = respond.screen(wire)
        if isinstance(query, bytes):
            return query
        return respond.render(query, _PROHIBITED, tcp=tcp)

    def signing_with(self, host_key: HostKey) -> Handler:
        """A handler like `handle` that adds a SIG(0) to the responses that should have one."""
        if not host_key.key:
            return self.handle
        clock = self._engine.clock
        quota = CryptoQuota(clock)

        async def answer_signed(wire: bytes, query: Message, address: str, tcp: bool, signer: Responder) -> bytes:
            async with quota.admit(address, tcp):
                response = self.handle(wire, address, tcp)
                if not isinstance(response, bytes):
                    response = await response
                return await sealed(response, query, tcp, signer, quota)

        def handle(wire: bytes, address: str, tcp: bool) -> bytes | Awaitable[bytes]:
            # A plain query has no SIG(0), so it is parsed here only if its client's responses are always signed.
            if self._is_allowed(address) and (host_key.is_listed(address) or not prebuilt.read_plain(wire)):
                query = respond.read(wire)
                if not isinstance(query, bytes):
                    signer = host_key.seal_for(wire, query, address, clock)
                    if signer:
                        return quota.refusal(query, address, tcp) or answer_signed(wire, query, address, tcp, signer)
            return self.handle(wire, address, tcp)

        return handle

    async def _wait_for(self, response: Awaitable[bytes], wire: bytes, tcp: bool) -> bytes:
        """Wait for a response that needs other servers.

        When too many queries wait, the oldest is displaced, so that queries for a dead zone cannot shut the others out.
        """
        self._fetched += 1
        if len(self._pending) >= limits.PENDING_QUERIES.value:
            oldest = next(iter(self._pending))
            del self._pending[oldest]
            oldest.reschedule(0)
        try:
            async with asyncio.timeout(None) as timeout:
                self._pending[timeout] = None
                return await response
        except TimeoutError:
            self._displaced += 1
            return _overloaded_response(wire, tcp)
        finally:
            self._pending.pop(timeout, None)

    def sample(self) -> dict[Series, float]:
        """The present values of this worker's metrics."""
        values: dict[Series, float] = {
            metrics.QUERIES: self._frontend.hits + self._fetched,
            metrics.HITS: self._frontend.hits,
            metrics.REFUSED: self._refused,
            metrics.DISPLACED: self._displaced,
            metrics.UPSTREAM: self._frontend.upstream_queries,
            metrics.PENDING: len(self._pending),
            metrics.MEMORY: self._frontend.memory,
        }
        for security, series in metrics.VERDICTS.items():
            values[series] = self._frontend.verdicts[security]
        return values


def _overloaded_response(wire: bytes, tcp: bool) -> bytes:
    query = respond.screen(wire)
    if isinstance(query, bytes):
        return query
    verdict = Verdict(Security.INDETERMINATE, (faults.OVERLOADED(limit=limits.PENDING_QUERIES),))
    return frontend.render(query, Resolution(verdict), tcp=tcp)

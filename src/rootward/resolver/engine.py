"""Resolve one question: from the cache, or else within a time limit and merged with identical questions."""

import asyncio
import contextlib
import math
from collections.abc import AsyncIterator, Callable
from dataclasses import replace

from msgspec import structs

from rootward import limits
from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.findings.model import Finding
from rootward.resolver.cache.infrastructure import InfrastructureCache
from rootward.resolver.in_flight import InFlightQueries
from rootward.resolver.iterator.iterator import Iterator
from rootward.resolver.iterator.zone_query import ZoneQuerier
from rootward.resolver.resolution import Resolution
from rootward.resolver.rfc5011.tracker import AnchorTracker
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Transport, Upstream
from rootward.resolver.validation_context import ValidationContext
from rootward.validator.budget import OverBudget
from rootward.validator.chain import Clock
from rootward.validator.retry import LocalFailure
from rootward.validator.verdict import Security, Verdict
from rootward.wire.message import Rcode
from rootward.wire.rrset import subject

_CLIENT_RESPONSE_TIMER = 1.8
"""For how many seconds a client waits for fresh data before it is given stale data (RFC 8767 §5)."""
_ROUND_TRIPS_PER_QUERY = 20
"""A name that is new, from the root down, can take this many."""
_LONGEST_STRETCH = 3
"""The largest factor by which a slow network link may stretch the time limit."""


class Engine:
    """The resolver's core. It owns the caches, the iterator and the anchor tracker.

    Names are in lower case. `checking` is the opposite of the CD bit.
    """

    def __init__(
        self, settings: Settings, tracker: AnchorTracker, transport: Transport, clock: Clock, random: Callable[[], int]
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.upstream = Upstream(transport, random)
        self._tracker = tracker
        self._timeout = settings.query_timeout or limits.QUERY_TIME.value
        self._infrastructure = InfrastructureCache(
            settings.cache_size * 2 // 100, clock, random, settings.server_timeout
        )
        querier = ZoneQuerier(self.upstream, self._infrastructure, local_root=settings.local_root)
        self._iterator = Iterator(settings.routes, querier, settings.cache_size * 13 // 100, clock, self._timeout)
        self._in_flight: InFlightQueries[Resolution] = InFlightQueries()
        self._refreshing: set[asyncio.Task[Resolution]] = set()
        self.validation = self._from_current_anchors()
        self.due = self._next_change()
        """When the trust anchors next need `upkeep`."""
        tracker.on_change = self._adopt_anchors
        self.anchor_warnings = tracker.warnings()
        """Warnings about the trust anchors that cannot be used, for whoever starts the engine to report."""

    @property
    def memory(self) -> int:
        validated = self.validation.chain.known.size + self.validation.answers.memory
        return validated + self._iterator.memory + self._infrastructure.memory

    def cached(self, name: bytes, rtype: int, *, checking: bool = True) -> Resolution | None:
        """The answer or the failure, if it takes no waiting."""
        if self.clock() >= self.due:
            return None
        if resolution := self.validation.cached(name, rtype, checking=checking):
            return resolution
        failure = self.validation.answers.failure(name, rtype, checking=checking)
        if failure:
            return self._or_stale(Resolution(failure), name, rtype, checking)
        return None

    async def resolve(self, name: bytes, rtype: int, *, checking: bool = True) -> Resolution:
        """The answer or the failure, from the cache or else from upstream."""
        return self.cached(name, rtype, checking=checking) or await self.fetch(name, rtype, checking=checking)

    async def fetch(self, name: bytes, rtype: int, *, checking: bool) -> Resolution:
        """Resolve a question that is not `cached`. If there is stale data, the client waits only briefly."""
        if self.clock() >= self.due:
            await self.upkeep()
            if resolution := self.cached(name, rtype, checking=checking):
                return resolution
        validated = self.validation
        key = validated, name, rtype, checking
        work = self._in_flight.run(key, lambda: self._work(validated, name, rtype, checking))
        if not self._stale(name, rtype, checking) or len(self._refreshing) >= limits.PENDING_QUERIES.value:
            return self._or_stale(await work, name, rtype, checking)
        task = asyncio.ensure_future(work)
        self._refreshing.add(task)
        task.add_done_callback(self._refreshing.discard)
        await asyncio.wait([task], timeout=_CLIENT_RESPONSE_TIMER)
        if not task.done():
            stale = self._stale(name, rtype, checking)
            if stale:
                return stale
        return self._or_stale(await task, name, rtype, checking)

    def _or_stale(self, resolution: Resolution, name: bytes, rtype: int, checking: bool) -> Resolution:
        """The resolution, or stale data if no answer could be had. Stale data never stands in for bogus data."""
        is_missing = resolution.rcode is Rcode.SERVFAIL and resolution.verdict.security is Security.INDETERMINATE
        if is_missing:
            return self._stale(name, rtype, checking) or resolution
        return resolution

    def _stale(self, name: bytes, rtype: int, checking: bool) -> Resolution | None:
        """The expired answer with a finding that says so, if serve-stale allows one."""
        grace = self.settings.serve_stale
        if not grace:
            return None
        resolution = self.validation.cached(name, rtype, checking=checking, grace=grace)
        if resolution is None or resolution.rcode is Rcode.SERVFAIL:
            return None
        fault = faults.STALE_DENIAL if resolution.rcode is Rcode.NXDOMAIN else faults.STALE_ANSWER
        findings = (fault(*subject(name, rtype)), *resolution.verdict.findings)
        return structs.replace(resolution, verdict=structs.replace(resolution.verdict, findings=findings))

    async def upkeep(self) -> None:
        """End the negative anchors whose time is up, and look at the keys of the zones that are followed."""
        zones = self._tracker.claim_due()
        self._adopt_anchors()
        await self._tracker.refresh(zones, self._iterator.fetch, self._timeout / 2)
        self._adopt_anchors()

    def catch_up_with_workers(self) -> None:
        """Take in the anchor state that other workers have stored, so that their revocations hold here too."""
        self._tracker.catch_up()
        self._adopt_anchors()

    def _adopt_anchors(self) -> None:
        """Switch to a new validation context, with empty caches, if the anchors have changed."""
        fresh = self._from_current_anchors()
        if _basis_of(fresh) != _basis_of(self.validation):
            self.validation = fresh
        self.due = self._next_change()

    def _from_current_anchors(self) -> ValidationContext:
        insecure = {name for name, end in self.settings.insecure.items() if self.clock() < end}
        return ValidationContext(self._tracker, insecure, self._iterator, self.settings, self.clock)

    def _next_change(self) -> float:
        """When a trust anchor is next to be refreshed, or a negative anchor ends."""
        negative_anchor_ends = [self.settings.insecure[name] for name in self.validation.chain.insecure]
        return min([self._tracker.due, *negative_anchor_ends])

    async def _work(self, validated: ValidationContext, name: bytes, rtype: int, checking: bool) -> Resolution:
        """Resolve within the time limit. A failure is cached, unless it is this machine's own."""
        try:
            async with self._time_limit():
                resolution = await validated.follow(name, rtype, checking=checking)
        except TimeoutError:
            limit = replace(limits.QUERY_TIME, value=math.ceil(self._time_allowed()))
            resolution = _failed(faults.TIMED_OUT(*subject(name, rtype), limit=limit))
        except LocalFailure as error:
            return _failed(*error.findings)
        except IndeterminateError as error:
            resolution = _failed(*error.findings)
        except OverBudget as error:
            resolution = Resolution(error.verdict)
        if resolution.rcode is Rcode.SERVFAIL:
            validated.answers.failed(name, rtype, resolution.verdict, checking=checking)
        return resolution

    def _time_allowed(self) -> float:
        """The time limit for one question.

        Unless the user has set it, a slow network link stretches it. One zone's slow servers do not.
        """
        if self.settings.query_timeout is not None:
            return self._timeout
        needed = _ROUND_TRIPS_PER_QUERY * self._infrastructure.link_delay
        return min(max(self._timeout, needed), _LONGEST_STRETCH * self._timeout)

    @contextlib.asynccontextmanager
    async def _time_limit(self) -> AsyncIterator[None]:
        """Raise TimeoutError after `_time_allowed`.

        The link's delay may become known only during the query, so the limit is settled when the usual time is up.
        """
        loop = asyncio.get_running_loop()
        started = loop.time()
        async with asyncio.timeout(None) as limit:
            timer = loop.call_later(self._timeout, lambda: limit.reschedule(started + self._time_allowed()))
            try:
                yield
            finally:
                timer.cancel()


def _basis_of(validated: ValidationContext) -> object:
    """What a validation context's verdicts depend on."""
    return validated.chain.anchors, validated.chain.insecure, validated.revocations


def _failed(*findings: Finding) -> Resolution:
    return Resolution(Verdict(Security.INDETERMINATE, findings))

"""Look after one zone over time: refresh it, renew its signatures, and tell its secondaries."""

import asyncio
import contextlib
import logging
import random
import secrets
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import TypeVar

from rootward import limits
from rootward.authoritative.transfer_in import Incoming, Inconsistent, Malformed, TransferFailed
from rootward.findings import publishing
from rootward.findings.errors import Error, ZoneError, cause_of
from rootward.findings.model import Finding
from rootward.net import client
from rootward.net.addresses import format_endpoint, parse_endpoint, parse_primary, primaries_in_order
from rootward.server.settings import ZoneRules
from rootward.server.zones import secondary
from rootward.server.zones.commit import ZoneCommit
from rootward.transaction.tsig import Exchange
from rootward.wire import compose, message, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import AA, NOTIFY, Question

Result = TypeVar("Result")
_log = logging.getLogger(__name__)
_NOTIFY_WAITS = (1, 2, 5, 15, 60)
_NOTIFY_PATIENCE = 2
_NOTIFIES_AT_ONCE = 32
_SLOW_FAILURE, _PASSED_OVER_FOR = 20, 300
_PAUSE = 0.2
"""Between two batches of renewals, so that they are spread out and updates get their turn."""
_AFTER_FAILURE = 30
_FIRST_RETRY = 10
_CHECK_CLOCK_EVERY = 10 * times.MINUTE
_BRIEF = 0.05


def complain(commit: ZoneCommit, error: Exception) -> None:
    if isinstance(error, Error):
        commit.log.report(error.findings)
    else:
        _log.error("%s: %s", commit.name, error if isinstance(error, OSError) else repr(error))
    serial = commit.metadata().serial
    _log.error("%s: %s", commit.name, "it has no version to serve" if serial is None else f"serial {serial} stays")


def as_finding(name: str, error: Exception) -> Finding:
    """The cause for which a version was not taken."""
    if isinstance(error, Error):
        return next((finding for finding in error.findings if finding.is_error), error.findings[0])
    return publishing.VERSION_UNUSABLE(name, cause=cause_of(error))


def _adopt(commit: ZoneCommit, primary: tuple[str, int], incoming: Incoming) -> None:
    if primary not in map(parse_primary, commit.rules.config.primaries):
        raise TransferFailed("it is no longer one of the zone's primaries")
    if secondary.is_behind(commit, incoming):
        values = {"serial": incoming.serial, "held": commit.metadata().source_serial}
        raise _Behind(publishing.PRIMARY_BEHIND(commit.name, "SOA", primary=format_endpoint(*primary), **values))
    secondary.adopt(commit, incoming)


def _look_after(commit: ZoneCommit) -> float:
    """What is served is judged even if it cannot be renewed."""
    try:
        wait = commit.signer.renew() if commit.metadata().signing else times.DAY
    finally:
        watch_again = commit.watch()
    return min(wait, watch_again)


def _notification(commit: ZoneCommit) -> bytes:
    wire = compose.query(secrets.randbits(16), NOTIFY | AA, Question(commit.apex, rtypes.SOA), None)
    keys = commit.rules.transfer_keys
    return Exchange(keys[0], commit.clock).sign(wire) if keys else wire


class _PassedOver(Exception):
    """The primary has lately kept another zone waiting in vain, and this zone has another."""


class _Behind(Error):
    """The primary's serial is below the one that is held."""


class _IxfrFailed(Exception):
    """Its text says why."""


class Traffic:
    """What all zones share, so that thousands neither flood a peer nor each wait for one that is down."""

    def __init__(self) -> None:
        self.transfers = asyncio.Semaphore(limits.TRANSFERS_IN.value)
        self.notifies = defaultdict[tuple[str, int], asyncio.Semaphore](lambda: asyncio.Semaphore(_NOTIFIES_AT_ONCE))
        self.silent_until: dict[tuple[str, int], float] = {}
        self.at_work = 0


class ZoneEvents:
    def __init__(self, commit: ZoneCommit, traffic: Traffic, on_change: Callable[[], None]) -> None:
        self.commit, self._traffic, self._on_change = commit, traffic, on_change
        self._lock, self._update_took = asyncio.Lock(), _BRIEF
        self.refresh_wanted = asyncio.Event()
        self._changed: list[asyncio.Event] = []
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        config, self._changed = self.commit.rules.config, []
        jobs = [self._repeat(self._renew), *(self._notify_of_changes(target) for target in config.notify or ())]
        if config.primaries:
            jobs += [self._repeat(self._refresh, self.refresh_wanted), self._repeat(self._expire)]
        self._tasks = list(map(asyncio.create_task, jobs))

    async def stop(self) -> None:
        """Once what it is writing is written."""
        async with self._lock:
            for task in self._tasks:
                task.cancel()

    async def follow(self, rules: ZoneRules) -> None:
        """Take new rules, once what it is writing is written."""
        async with self._lock:
            self.commit.follow(rules)

    async def do(self, work: Callable[[ZoneCommit], Result], *, is_update: bool = False) -> Result:
        """With nothing else being done to this zone.

        It is done on a thread, except for an update that will wait for nothing and whose like have been brief:
        there, the two hand-overs would take a tenth of the time.
        """
        async with self._lock:
            commit, traffic, started = self.commit, self._traffic, time.perf_counter()
            before, traffic.at_work = commit.metadata().changes, traffic.at_work + 1
            try:
                if (
                    is_update
                    and self._update_took < _BRIEF
                    and traffic.at_work == 1
                    and not commit.signer.needs_review()
                ):
                    return work(commit)
                return await asyncio.to_thread(work, commit)
            finally:
                traffic.at_work -= 1
                self._update_took = time.perf_counter() - started if is_update else self._update_took
                if self.commit.metadata().changes != before:
                    for event in self._changed:
                        event.set()
                    self._on_change()

    async def _repeat(self, job: Callable[[], Awaitable[float]], sooner: asyncio.Event | None = None) -> None:
        """The job gives the seconds until it is next due."""
        sooner = sooner or self._on_each_change()
        while True:
            sooner.clear()
            try:
                delay = await job()
            except Exception as error:  # One zone's trouble stops nothing else.
                if self.commit.log.is_worth_saying(str(error)):
                    complain(self.commit, error)
                delay = _AFTER_FAILURE
            await asyncio.sleep(_PAUSE)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(delay - _PAUSE):
                    await sooner.wait()

    def _on_each_change(self) -> asyncio.Event:
        self._changed.append(asyncio.Event())
        return self._changed[-1]

    async def _renew(self) -> float:
        return await self.do(_look_after) if self.commit.needs_watching() else times.DAY

    async def _expire(self) -> float:
        """Being confirmed is no change, so an expired zone is looked at again by the clock."""
        was_expired, soa = self.commit.metadata().is_expired, secondary.soa_of(self.commit)
        left = await self.do(secondary.seconds_until_expiry)
        if self.commit.metadata().is_expired and not was_expired:
            self.refresh_wanted.set()
        return min(left, secondary.lifetime(soa) if soa else times.DAY, _CHECK_CLOCK_EVERY)

    async def _refresh(self) -> float:
        """Every primary is asked until one has something newer, since the first may be behind."""
        is_confirmed = is_passed_over = False
        behind, rejection = [], None
        for primary in primaries_in_order(self.commit.rules.config.primaries):
            try:
                is_new, is_confirmed = await self._transfer_from(primary), True
            except _PassedOver:
                is_passed_over = True
            except _Behind as error:
                self.commit.log.report_once(*error.findings)
                behind.append((primary, error))
            except Exception as error:  # The next primary may do better.
                rejection = self._tell_of_failure(primary, error) or rejection
            else:
                if is_new:
                    rejection = None
                    break
        if behind and not is_confirmed:
            rejection = rejection or behind[0][1].findings[0]
            if self.commit.metadata().is_expired:
                rejection = await self._start_again_from(behind[0][0])
                is_confirmed = rejection is None
        if rejection:
            await self.do(lambda commit: commit.note_refusal(rejection))
        return self._next_refresh(is_confirmed=is_confirmed, is_passed_over=is_passed_over)

    def _tell_of_failure(self, primary: tuple[str, int], error: Exception) -> Finding | None:
        """Gives the cause, if a version came and was rejected."""
        if not isinstance(error, TransferFailed):
            complain(self.commit, error)
            return as_finding(self.commit.name, error)
        _log.warning("%s: no transfer from %s: %s", self.commit.name, format_endpoint(*primary), error)
        return as_finding(self.commit.name, error) if isinstance(error, Malformed) else None

    async def _start_again_from(self, primary: tuple[str, int]) -> Finding | None:
        """A copy that has expired is discarded, so a lower serial will do. Gives the cause of a failure."""
        try:
            await self._take(primary, incremental=False, afresh=True)
        except Exception as error:
            return self._tell_of_failure(primary, error) or as_finding(self.commit.name, error)
        return None

    def _next_refresh(self, *, is_confirmed: bool, is_passed_over: bool) -> float:
        """A REFRESH that is longer than the EXPIRE must not let the copy expire."""
        if (soa := secondary.soa_of(self.commit)) is None:
            wait = _FIRST_RETRY
        else:
            wait = min(soa.refresh if is_confirmed else soa.retry, secondary.lifetime(soa) // 2)
            wait = min(wait, soa.retry) if is_passed_over else wait
        return min(max(wait, 1), times.DAY) * random.uniform(0.9, 1)

    async def _transfer_from(self, primary: tuple[str, int]) -> bool:
        """Gives whether there was a new version. However an IXFR fails, the whole zone may still be had."""
        if self.commit.metadata().source_serial is None:
            return await self._take(primary, incremental=False)
        try:
            return await self._take(primary, incremental=True)
        except _IxfrFailed as error:
            _log.info("%s: asking for the whole zone, because %s", self.commit.name, error)
        return await self._take(primary, incremental=False)

    async def _take(self, primary: tuple[str, int], *, incremental: bool, afresh: bool = False) -> bool:
        incoming = None
        try:
            async with self._traffic.transfers:
                incoming = received = await self._receive(primary, incremental=incremental, afresh=afresh)
                await self.do(lambda commit: _adopt(commit, primary, received))
        except (TransferFailed, ZoneError) as error:
            if incremental and (incoming is None or incoming.steps):
                raise _IxfrFailed(str(error).partition("\n")[0]) from None
            raise
        if kind := "AXFR" if received.zone else "IXFR" if received.steps else None:
            source = format_endpoint(*primary)
            _log.info("%s: took serial %d by %s from %s", self.commit.name, received.serial, kind, source)
        return kind is not None

    async def _receive(self, primary: tuple[str, int], *, incremental: bool, afresh: bool) -> Incoming:
        commit, silent_until = self.commit, self._traffic.silent_until
        started, listed = commit.clock(), map(parse_primary, commit.rules.config.primaries)

        def is_silent(one: tuple[str, int]) -> bool:
            return 0 < silent_until.get(one, 0) - started <= _PASSED_OVER_FOR

        if is_silent(primary) and not all(map(is_silent, listed)):
            raise _PassedOver
        try:
            incoming = await secondary.receive(commit, primary, incremental=incremental, afresh=afresh)
        except TransferFailed as error:
            if commit.clock() - started >= _SLOW_FAILURE and not isinstance(error, Inconsistent):
                silent_until[primary] = commit.clock() + _PASSED_OVER_FOR
            raise
        silent_until.pop(primary, None)
        return incoming

    async def _notify_of_changes(self, target: str) -> None:
        changed = self._on_each_change()
        while True:
            if self.commit.metadata().serial is not None:
                await self._notify(parse_endpoint(target))
            await asyncio.sleep(_PAUSE)
            await changed.wait()
            changed.clear()

    async def _notify(self, target: tuple[str, int]) -> None:
        """RFC 1996 §3.6. The response only ends the retries, so it is not authenticated."""
        commit, problem = self.commit, "it did not answer"
        for wait in _NOTIFY_WAITS:
            try:
                async with self._traffic.notifies[target], asyncio.timeout(min(wait, _NOTIFY_PATIENCE)):
                    rcode = message.parse(await client.exchange(_notification(commit), *target, tcp=False)).rcode
            except TimeoutError:
                await asyncio.sleep(max(wait - _NOTIFY_PATIENCE, 0))
                continue
            except (OSError, WireError):
                await asyncio.sleep(wait)
                continue
            if not rcode:
                return
            problem = f"it answered {message.rcode_to_text(rcode)}"
            break
        _log.warning("%s: could not notify %s: %s", commit.name, format_endpoint(*target), problem)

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
from rootward.authority.transfer_in import Incoming, Inconsistent, TransferFailed
from rootward.findings.errors import Error
from rootward.net import client
from rootward.net.addresses import format_endpoint, parse_endpoint, parse_primary
from rootward.server import secondary
from rootward.server.publisher import Publisher, report
from rootward.store.version import Version
from rootward.transaction.tsig import Exchange
from rootward.wire import compose, message, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import AA, NOTIFY, Question
from rootward.wire.records import Soa

Result = TypeVar("Result")
_log = logging.getLogger(__name__)
_NOTIFY_WAITS = (1, 2, 5, 15, 60)
_NOTIFY_PATIENCE = 2
_NOTIFIES_AT_ONCE = 32
_SLOW_FAILURE, _PASSED_OVER_FOR = 20, 300
_PAUSE = 0.2
"""Between two batches of renewals, so that they are spread out and updates get their turn."""
_AFTER_FAILURE = 30
_BRIEF = 0.05


def complain(publisher: Publisher, error: Exception) -> None:
    if isinstance(error, Error):
        report(publisher.name, error.findings)
    else:
        _log.error("%s: %s", publisher.name, error if isinstance(error, OSError) else repr(error))
    serial = publisher.about().serial
    _log.error("%s: %s", publisher.name, "it has no version to serve" if serial is None else f"serial {serial} stays")


def _noting_refusal(work: Callable[[Publisher], Result], publisher: Publisher) -> Result:
    try:
        return work(publisher)
    except Error as error:
        publisher.note_refusal(error.findings[0].code)
        raise


def mark_if_expired(publisher: Publisher) -> float:
    """RFC 1034 §4.3.5. Gives the seconds until it would be."""
    soa, about = _soa_of(publisher), publisher.about()
    if soa is None or about.refreshed is None or about.is_expired:
        return times.DAY
    if (left := about.refreshed + max(soa.expire, soa.refresh) - publisher.clock()) > 0:
        return left

    def note(version: Version) -> None:
        version.about.is_expired = True

    publisher.note(note)
    _log.error("%s: it has expired, and is not served until a primary answers", publisher.name)
    return times.DAY


def _adopt(publisher: Publisher, primary: tuple[str, int], incoming: Incoming) -> None:
    if primary not in map(parse_primary, publisher.rules.chosen.primaries):
        raise TransferFailed("it is no longer one of the zone's primaries")
    held = publisher.about().source_serial
    secondary.adopt(publisher, incoming)
    if not incoming.zone and held is not None and times.serial_lt(incoming.serial, held):
        _log.warning(
            "%s: %s has serial %d, which is below the %d that is held; nothing is taken from it until it is above",
            publisher.name,
            format_endpoint(*primary),
            incoming.serial,
            held,
        )


def _soa_of(publisher: Publisher) -> Soa | None:
    with publisher.store.view() as view:
        version = view.zone(publisher.apex)
        return Soa.from_wire(version.soa.rdatas[0]) if version and version.about.serial is not None else None


def _notification(publisher: Publisher) -> bytes:
    wire = compose.query(secrets.randbits(16), NOTIFY | AA, Question(publisher.apex, rtypes.SOA), None)
    keys = publisher.rules.transfer_keys
    return Exchange(keys[0], publisher.clock).sign(wire) if keys else wire


class _PassedOver(Exception):
    """The primary has lately kept another zone waiting in vain, and this zone has another."""


class Traffic:
    """What all zones share, so that thousands neither flood a peer nor each wait for one that is down."""

    def __init__(self) -> None:
        self.transfers = asyncio.Semaphore(limits.TRANSFERS_IN.value)
        self.notifies = defaultdict[tuple[str, int], asyncio.Semaphore](lambda: asyncio.Semaphore(_NOTIFIES_AT_ONCE))
        self.silent_until: dict[tuple[str, int], float] = {}
        self.at_work = 0


class Tender:
    def __init__(self, publisher: Publisher, traffic: Traffic, on_change: Callable[[], None]) -> None:
        self.publisher, self._traffic, self._on_change = publisher, traffic, on_change
        self._lock, self._update_took = asyncio.Lock(), _BRIEF
        self.refresh_wanted = asyncio.Event()
        self._changed: list[asyncio.Event] = []
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        chosen, self._changed = self.publisher.rules.chosen, []
        jobs = [self._repeat(self._renew), *(self._notify_of_changes(target) for target in chosen.notify or ())]
        if chosen.primaries:
            jobs += [self._repeat(self._refresh, self.refresh_wanted), self._repeat(self._expire)]
        self._tasks = list(map(asyncio.create_task, jobs))

    async def stop(self) -> None:
        """Once what it is writing is written."""
        async with self._lock:
            for task in self._tasks:
                task.cancel()

    async def do(self, work: Callable[[Publisher], Result], *, is_update: bool = False) -> Result:
        """With nothing else being done to this zone.

        It is done on a thread, except for an update that will wait for nothing and whose like have been brief:
        there, the two hand-overs would take a tenth of the time.
        """
        async with self._lock:
            publisher, traffic, started = self.publisher, self._traffic, time.perf_counter()
            before, traffic.at_work = publisher.about().changes, traffic.at_work + 1
            try:
                if is_update and self._update_took < _BRIEF and traffic.at_work == 1 and not publisher.needs_review():
                    return _noting_refusal(work, publisher)
                return await asyncio.to_thread(_noting_refusal, work, publisher)
            finally:
                traffic.at_work -= 1
                self._update_took = time.perf_counter() - started if is_update else self._update_took
                if self.publisher.about().changes != before:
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
                if self.publisher.is_worth_saying(str(error)):
                    complain(self.publisher, error)
                delay = _AFTER_FAILURE
            await asyncio.sleep(_PAUSE)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(delay - _PAUSE):
                    await sooner.wait()

    def _on_each_change(self) -> asyncio.Event:
        self._changed.append(asyncio.Event())
        return self._changed[-1]

    async def _renew(self) -> float:
        return await self.do(Publisher.renew) if self.publisher.about().signing else times.DAY

    async def _expire(self) -> float:
        """Being confirmed is no change, so an expired zone is looked at again by the clock."""
        soa = _soa_of(self.publisher)
        return min(await self.do(mark_if_expired), max(soa.expire, soa.refresh, 1) if soa else times.DAY)

    async def _refresh(self) -> float:
        """Every primary is asked until one has something newer, since the first may be behind."""
        is_confirmed = is_passed_over = False
        for primary in map(parse_primary, self.publisher.rules.chosen.primaries):
            try:
                is_new, is_confirmed = await self._transfer_from(primary), True
            except _PassedOver:
                is_passed_over = True
            except TransferFailed as error:
                _log.warning("%s: no transfer from %s: %s", self.publisher.name, format_endpoint(*primary), error)
            except Exception as error:  # The next primary may do better.
                complain(self.publisher, error)
            else:
                if is_new:
                    break
        soa = _soa_of(self.publisher)
        wait = (soa.refresh if is_confirmed else soa.retry) if soa else 10
        wait = min(wait, soa.retry) if soa and is_passed_over else wait
        return min(max(wait, 1), times.DAY) * random.uniform(0.9, 1)

    async def _transfer_from(self, primary: tuple[str, int], *, incremental: bool = True) -> bool:
        try:
            async with self._traffic.transfers:
                incoming = await self._receive(primary, incremental=incremental)
                await self.do(lambda publisher: _adopt(publisher, primary, incoming))
        except Inconsistent as error:
            if not incremental:
                raise
            _log.info("%s: asking for the whole zone, because %s", self.publisher.name, error)
            return await self._transfer_from(primary, incremental=False)
        if kind := "AXFR" if incoming.zone else "IXFR" if incoming.steps else None:
            _log.info(
                "%s: took serial %d by %s from %s",
                self.publisher.name,
                incoming.serial,
                kind,
                format_endpoint(*primary),
            )
        return kind is not None

    async def _receive(self, primary: tuple[str, int], *, incremental: bool) -> Incoming:
        publisher, silent_until = self.publisher, self._traffic.silent_until
        started, listed = publisher.clock(), map(parse_primary, publisher.rules.chosen.primaries)
        if silent_until.get(primary, 0) > started and any(silent_until.get(one, 0) <= started for one in listed):
            raise _PassedOver
        try:
            incoming = await secondary.receive(publisher, primary, incremental=incremental)
        except TransferFailed as error:
            if publisher.clock() - started >= _SLOW_FAILURE and not isinstance(error, Inconsistent):
                silent_until[primary] = publisher.clock() + _PASSED_OVER_FOR
            raise
        silent_until.pop(primary, None)
        return incoming

    async def _notify_of_changes(self, target: str) -> None:
        changed = self._on_each_change()
        while True:
            if self.publisher.about().serial is not None:
                await self._notify(parse_endpoint(target))
            await asyncio.sleep(_PAUSE)
            await changed.wait()
            changed.clear()

    async def _notify(self, target: tuple[str, int]) -> None:
        """RFC 1996 §3.6. The response only ends the retries, so it is not authenticated."""
        publisher, problem = self.publisher, "it did not answer"
        for wait in _NOTIFY_WAITS:
            try:
                async with self._traffic.notifies[target], asyncio.timeout(min(wait, _NOTIFY_PATIENCE)):
                    rcode = message.parse(await client.exchange(_notification(publisher), *target, tcp=False)).rcode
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
        _log.warning("%s: could not notify %s: %s", publisher.name, format_endpoint(*target), problem)

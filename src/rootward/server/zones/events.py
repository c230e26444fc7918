"""One zone's timed events: renewing signatures, refreshing from primaries, expiring, and notifying secondaries."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from rootward.net.addresses import parse_endpoint
from rootward.server.rules import ZoneRules
from rootward.server.zones import secondary
from rootward.server.zones.commit import CLOCK_CHECK_INTERVAL, ZoneCommit
from rootward.server.zones.failures import as_finding, log_failure
from rootward.server.zones.notify import send_notify
from rootward.server.zones.refresh import Refresher
from rootward.server.zones.traffic import Traffic
from rootward.wire import times

Result = TypeVar("Result")

_PAUSE = 0.2
"""The seconds between two runs of an event, so that renewals are spread out and updates get their turn."""
_RETRY_AFTER_FAILURE = 30
_BRIEF_UPDATE = 0.05
"""After an update that took fewer seconds than this, the next may run on the event loop."""


class ZoneEvents:
    """The tasks that run one zone's events, and the lock under which all work on the zone is done.

    `on_change` is called whenever the zone's records have changed.
    """

    def __init__(self, commit: ZoneCommit, traffic: Traffic, on_change: Callable[[], None]) -> None:
        self.commit = commit
        self.refresh_wanted = asyncio.Event()
        """Set this to refresh a secondary zone now, as on a NOTIFY."""
        self._traffic = traffic
        self._on_change = on_change
        self._lock = asyncio.Lock()
        self._last_update_took = _BRIEF_UPDATE
        self._change_listeners: list[asyncio.Event] = []
        self._tasks: list[asyncio.Task[None]] = []

    def start(self) -> None:
        """Start the events that the zone's settings call for."""
        config = self.commit.rules.config
        self._change_listeners = []
        jobs = [self._repeat(self._renew)]
        for target in config.notify or ():
            jobs.append(self._notify_of_changes(target))
        if config.primaries:
            jobs.append(self._repeat(self._refresh, self.refresh_wanted))
            jobs.append(self._repeat(self._expire))
        self._tasks = [asyncio.create_task(job) for job in jobs]

    async def stop(self) -> None:
        """Cancel the events, once any write that is under way has finished."""
        async with self._lock:
            for task in self._tasks:
                task.cancel()

    async def set_rules(self, rules: ZoneRules) -> None:
        """Switch to new settings, once any write that is under way has finished."""
        async with self._lock:
            self.commit.set_rules(rules)

    async def run(self, work: Callable[[ZoneCommit], Result], *, is_update: bool = False) -> Result:
        """Do blocking work on the zone, under its lock and usually on a thread. Any change wakes the zone's events."""
        async with self._lock:
            started = time.perf_counter()
            changes_before = self.commit.metadata().changes
            self._traffic.busy_zones += 1
            try:
                if is_update and self._can_update_on_loop():
                    return work(self.commit)
                return await asyncio.to_thread(work, self.commit)
            finally:
                self._traffic.busy_zones -= 1
                if is_update:
                    self._last_update_took = time.perf_counter() - started
                if self.commit.metadata().changes != changes_before:
                    for listener in self._change_listeners:
                        listener.set()
                    self._on_change()

    async def reject(self, error: Exception) -> None:
        """Log why a new version was rejected, and record that for the metrics and for `status`."""
        log_failure(self.commit, error)
        await self.run(lambda commit: commit.record_rejection(as_finding(commit.name, error)))

    def _can_update_on_loop(self) -> bool:
        """Whether a dynamic update will be brief, and will wait neither for another zone nor for the keys.

        Such an update needs no thread. Handing it to a thread and back would take a tenth of its time.
        """
        return (
            self._last_update_took < _BRIEF_UPDATE
            and self._traffic.busy_zones == 1
            and not self.commit.signer.needs_review()
        )

    async def _repeat(self, job: Callable[[], Awaitable[float]], wake_up: asyncio.Event | None = None) -> None:
        """Run a job again and again. The job gives the seconds until it is next due.

        It runs sooner when `wake_up` is set, which by default is whenever the zone changes.
        """
        wake_up = wake_up or self._listen_for_changes()
        while True:
            wake_up.clear()
            try:
                delay = await job()
            except Exception as error:  # One zone's failure stops nothing else.
                if self.commit.log.should_log(str(error)):
                    log_failure(self.commit, error)
                delay = _RETRY_AFTER_FAILURE
            await asyncio.sleep(_PAUSE)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(delay - _PAUSE):
                    await wake_up.wait()

    def _listen_for_changes(self) -> asyncio.Event:
        """A new event that is set whenever the zone's records change."""
        listener = asyncio.Event()
        self._change_listeners.append(listener)
        return listener

    async def _renew(self) -> float:
        if not self.commit.needs_watching():
            return times.DAY
        return await self.run(_renew_and_watch)

    async def _refresh(self) -> float:
        return await Refresher(self.commit, self._traffic, self.run).refresh()

    async def _expire(self) -> float:
        """Take a secondary zone out of service when its time is up.

        A primary's confirmation changes no record, and so wakes nothing. An expired zone is therefore polled.
        """
        was_expired = self.commit.metadata().is_expired
        soa = secondary.soa_of(self.commit)
        seconds_left = await self.run(secondary.expire_if_due)
        if self.commit.metadata().is_expired and not was_expired:
            self.refresh_wanted.set()
        lifetime = secondary.lifetime(soa) if soa else times.DAY
        return min(seconds_left, lifetime, CLOCK_CHECK_INTERVAL)

    async def _notify_of_changes(self, target: str) -> None:
        """Notify one secondary at the start, and after each change."""
        changed = self._listen_for_changes()
        while True:
            if self.commit.metadata().serial is not None:
                await send_notify(self.commit, parse_endpoint(target), self._traffic)
            await asyncio.sleep(_PAUSE)
            await changed.wait()
            changed.clear()


def _renew_and_watch(commit: ZoneCommit) -> float:
    """Renew the signatures that are due, and check those that are served even if renewing fails."""
    try:
        next_renewal = commit.signer.renew() if commit.metadata().signing else times.DAY
    finally:
        next_check = commit.watch()
    return min(next_renewal, next_check)

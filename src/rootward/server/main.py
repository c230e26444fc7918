"""The processes of the authoritative server, and its metrics.

A supervisor forks one writer process, which alone changes the zone store (`zones/`), and several workers, which answer
from that store (`query/`).
"""

import asyncio
import logging
import mmap
import os
import signal
import threading
from collections.abc import Callable
from functools import cache, partial

from msgspec import structs

from rootward.daemon import ignored_settings, lifecycle
from rootward.daemon.ignored_settings import Source
from rootward.daemon.metrics import MetricsTable, Samples, Series
from rootward.daemon.supervisor import Failed, run_once
from rootward.findings.errors import Error
from rootward.findings.model import printable
from rootward.server import ignored_settings as ignored_by_serve
from rootward.server import state_directory
from rootward.server.ipc import IpcChannel
from rootward.server.query.access_control import AccessControl
from rootward.server.query.rate_limit import RateLimiter
from rootward.server.query.replays import SeenRequests
from rootward.server.query.worker import Worker
from rootward.server.rules import Rules
from rootward.server.zones import signature_times
from rootward.server.zones.manager import ZoneManager
from rootward.store.files import HeldFiles
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.validator.chain import Clock
from rootward.wire import names

PORT = 5300
_log = logging.getLogger(__name__)
_EXIT_INVALID = 1
_EXIT_UNREADABLE = 2
_NEED_RESTART = ("listen", "workers", "user", "state", "metrics", "log_format", "tls_cert", "tls_key", "tls_ca")
"""The settings that a reload cannot change."""

QUERIES = Series("rootward_queries_total", "Messages received.")
LIMITED = Series("rootward_rate_limited_total", "Responses dropped or truncated by rate limiting.")
_UPDATES = Series("rootward_updates_total", "Updates from keys with a grant.")
_TRANSFERS = Series("rootward_transfers_total", "Transfers sent.")
ACCESS_CONTROL_SERIES = {
    "refused": Series("rootward_refused_total", "Transfers, updates and NOTIFYs that were not allowed."),
    "applied": _UPDATES._replace(labels=(("outcome", "applied"),)),
    "rejected": _UPDATES._replace(labels=(("outcome", "rejected"),)),
    "AXFR": _TRANSFERS._replace(labels=(("kind", "AXFR"),)),
    "IXFR": _TRANSFERS._replace(labels=(("kind", "IXFR"),)),
}
"""The series for each counter in `AccessControl.counts`."""
SERIAL = Series("rootward_zone_serial", "The serial that is served.")
IS_SERVED = Series("rootward_zone_served", "1, or 0 if the zone has not loaded or has expired.")
VERSION_REJECTED = Series("rootward_zone_held_back", "1 while a new version or a step of the keys stays rejected.")
EXPIRY = Series("rootward_zone_signature_expiry_seconds", "Until the zone's first signature expires.")
ARE_VALID = Series("rootward_zone_signatures_valid", "1, or 0 if signatures have expired or are not yet valid.")
CONFIG_REJECTED = Series("rootward_config_rejected", "1 while the last reload's configuration stays rejected.")
STORE_LOST = Series("rootward_store_lost", "1 while the store's file is deleted, replaced or overwritten.")


class Server:
    """The supervisor process. Every other process is forked from it, and opens the store for itself."""

    def __init__(self, rules: Rules, read_rules: Callable[[], Rules], clock: Clock, source: Source) -> None:
        self._rules = rules
        self._read_rules = read_rules
        self._clock = clock
        self._source = source
        self._files: HeldFiles
        workers = rules.config.workers

        # What the processes share must exist before they are forked.
        self._metrics = MetricsTable([QUERIES, LIMITED, *ACCESS_CONTROL_SERIES.values()], workers)
        self._limiter = RateLimiter()
        self._channels = [IpcChannel() for _ in range(workers)]
        self._generation = memoryview(mmap.mmap(-1, 8)).cast("Q")
        """Raised after each commit, so that the workers take a new snapshot."""
        self._has_writer_run = mmap.mmap(-1, 1)
        self._is_config_rejected = mmap.mmap(-1, 1)

        self._generation_lock = threading.Lock()
        self._metrics_lock = threading.Lock()
        self._metrics_store = cache(self._open_store)

    def run(self) -> int:
        """Load the zones, and serve them until a signal stops the server. Returns the exit code."""
        lifecycle.prepare(self._rules.config)
        ignored_settings.log(ignored_by_serve.ignored_settings(self._rules, self._source))
        daemon = lifecycle.Daemon(self._rules.config, PORT, self._samples, self._health_problems, serves_transfers=True)
        with state_directory.claimed(self._rules) as self._files:
            earlier_serials = state_directory.serials_in_copy(self._rules, self._files.directory)
            # The zones load in a process of their own, whose memory then goes back to the system.
            exit_code = run_once(partial(self._load_zones, earlier_serials))
            if exit_code:
                state_directory.check_after_failure(self._files)
                return exit_code
            workers = {}
            for number in range(len(self._channels)):
                workers[f"worker {number + 1}"] = partial(self._run_worker, number, daemon)
            daemon.run({"writer": self._run_writer, **workers}, self._reload_settings, self._files.require_check)
        return 0

    def _open_store(self) -> Store:
        return Store(self._files.directory, on_commit=self._raise_generation, held=self._files)

    def _raise_generation(self) -> None:
        with self._generation_lock:
            self._generation[0] += 1

    def _new_zone_manager(self) -> ZoneManager:
        self._raise_generation()  # The last writer process may have died just after a commit.
        store = self._open_store()
        return ZoneManager(store, self._rules, self._rules.config.state_directory, self._clock)

    async def _load_zones(self, earlier_serials: dict[bytes, int]) -> None:
        """Bring the zones into the store before the server answers. Raises Failed, with the exit code."""
        try:
            manager = self._new_zone_manager()
            manager.earlier_serials = earlier_serials
            if await manager.load():
                return
            failures = manager.failures
        except (Error, OSError) as error:
            failures = [error]
            _log.error("%s", error)
        if failures and isinstance(failures[0], OSError):
            raise Failed(_EXIT_UNREADABLE)
        raise Failed(_EXIT_INVALID)

    async def _run_writer(self) -> None:
        """The life of the writer process."""
        manager = self._new_zone_manager()
        hangup = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)

        async def reload_on_hangup() -> None:
            while await hangup.wait():
                hangup.clear()
                await manager.reload(self._reload_settings(is_quiet=True))

        await manager.start()
        if self._has_writer_run[0]:  # The last writer process may have died in the middle of a reload.
            hangup.set()
        self._has_writer_run[0] = 1
        for channel in self._channels:
            channel.serve(manager.handle)
        watch_store = state_directory.watch(self._files, on_overwrite=self._raise_generation)
        await asyncio.gather(manager.follow_catalogs(), reload_on_hangup(), watch_store)

    async def _run_worker(self, number: int, daemon: lifecycle.Daemon) -> None:
        """The life of one worker process."""
        store = self._open_store()
        channel = self._channels[number]
        access_control = AccessControl(store, channel, SeenRequests(self._files.directory), self._clock)
        worker = Worker(store, self._rules, self._generation, self._limiter, access_control, self._clock)

        def reload() -> None:
            worker.apply_settings(self._reload_settings(is_quiet=True))
            daemon.renew_certificate()

        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)

        def sample() -> dict[Series, float]:
            worker.refresh_snapshot()  # An idle worker must not hold an old version open.
            values: dict[Series, float] = {QUERIES: worker.queries, LIMITED: worker.limited + worker.quota.withheld}
            for counter, series in ACCESS_CONTROL_SERIES.items():
                values[series] = access_control.counts[counter]
            return values

        channel.open()
        async with daemon.listening(number, worker.handle, worker.handle_secured):
            await self._metrics.publish(number, sample)

    def _reload_settings(self, *, is_quiet: bool = False) -> Rules:
        """Read the settings again, or keep the old ones if the new ones are invalid.

        Each process does this for itself on SIGHUP. All but the supervisor are quiet, so each problem is logged once.
        """
        try:
            rules = self._read_rules()
        except (Error, OSError, ValueError) as error:
            if not is_quiet:
                _log.error("the configuration stays as it was: %s", error)
                self._is_config_rejected[0] = 1
            return self._rules
        if not is_quiet:
            self._is_config_rejected[0] = 0
            ignored_settings.log(ignored_settings.awaiting_restart(self._rules.config, rules.config, _NEED_RESTART))
            ignored_settings.log(ignored_by_serve.ignored_settings(rules, self._source))
        unchanged = {setting: getattr(self._rules.config, setting) for setting in _NEED_RESTART}
        rules.config = structs.replace(rules.config, **unchanged)
        self._rules = rules
        return rules

    def _health_problems(self) -> list[str]:
        """Why the health check fails. One zone that is served is enough.

        One zone's trouble is the same on every server of a fleet, and must not take them all out of service.
        """
        is_serving = any(series.name == IS_SERVED.name and value for series, value in self._samples())
        problems = list(self._metrics.stalled())
        if not is_serving:
            problems.append("no zone is served")
        return problems

    def _samples(self) -> Samples:
        """The current value of every metric."""
        yield from self._metrics.totals()
        yield STORE_LOST, self._files.fault() is not None
        yield CONFIG_REJECTED, self._is_config_rejected[0]
        zone_samples: list[tuple[Series, float]] = []
        with self._metrics_lock, self._metrics_store().view() as view:
            now = self._clock()
            rejected_files = view.rejected_files()
            for version in view.zones():
                if version.metadata.is_active:
                    zone_samples += _zone_samples(version, now)
        yield from zone_samples
        for path, code in rejected_files.items():
            file = printable(os.fsdecode(path))
            yield VERSION_REJECTED._replace(labels=(("zone", file), ("cause", code))), 1


def _zone_samples(version: Version, now: float) -> Samples:
    """The metrics of one zone."""
    metadata = version.metadata
    expiration = signature_times.first_expiration(version, int(now))
    labels = (("zone", names.to_text(metadata.apex)),)
    values: dict[Series, float] = {IS_SERVED: metadata.serial is not None and not metadata.is_expired}
    if metadata.serial is not None:
        values[SERIAL] = metadata.serial
    if expiration is not None:
        fault = signature_times.judge(version, int(now)).fault
        values[EXPIRY] = expiration - now
        values[ARE_VALID] = fault is None or not fault.is_error
    for series, value in values.items():
        yield series._replace(labels=labels), value
    for cause in sorted({metadata.refusal, metadata.key_fault} - {""}):
        yield VERSION_REJECTED._replace(labels=(*labels, ("cause", cause))), 1

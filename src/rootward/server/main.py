"""The authoritative server: its state directory, and its processes."""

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
from rootward.server.settings import Rules
from rootward.server.zones import signature_times
from rootward.server.zones.manager import ZoneManager
from rootward.store.files import HeldFiles
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.validator.chain import Clock
from rootward.wire import names

PORT = 5300
_log = logging.getLogger(__name__)
_FIXED = ("listen", "workers", "user", "state", "metrics", "log_format", "tls_cert", "tls_key", "tls_ca")

QUERIES = Series("rootward_queries_total", "Messages received.")
LIMITED = Series("rootward_rate_limited_total", "Responses held back by rate limiting.")
COUNTED = {
    "refused": Series("rootward_refused_total", "Transfers, updates and NOTIFYs that were not allowed."),
    **{
        word: Series("rootward_updates_total", "Updates from keys with a grant.", (("outcome", word),))
        for word in ("applied", "rejected")
    },
    **{kind: Series("rootward_transfers_total", "Transfers sent.", (("kind", kind),)) for kind in ("AXFR", "IXFR")},
}
SERIAL = Series("rootward_zone_serial", "The serial that is served.")
IS_SERVED = Series("rootward_zone_served", "1, or 0 if the zone has not loaded or has expired.")
HELD_BACK = Series("rootward_zone_held_back", "1 while a new version or a step of the keys stays rejected.")
EXPIRY = Series("rootward_zone_signature_expiry_seconds", "Until the zone's first signature expires.")
ARE_VALID = Series("rootward_zone_signatures_valid", "1, or 0 if signatures have expired or are not yet valid.")
CONFIG_REJECTED = Series("rootward_config_rejected", "1 while the last reload's configuration stays rejected.")
STORE_LOST = Series("rootward_store_lost", "1 while the store's file is deleted, replaced or overwritten.")


class Server:
    """Every process is forked from this one, and opens the store for itself."""

    def __init__(self, rules: Rules, read_rules: Callable[[], Rules], clock: Clock, source: Source) -> None:
        self._read_rules, self._clock = read_rules, clock
        self._source = source
        self._rules = rules
        config = self._rules.config
        self._board, self._limiter = MetricsTable([QUERIES, LIMITED, *COUNTED.values()], config.workers), RateLimiter()
        self._links = [IpcChannel() for _ in range(config.workers)]
        self._generation = memoryview(mmap.mmap(-1, 8)).cast("Q")
        self._keepers = mmap.mmap(-1, 1)
        self._is_config_rejected = mmap.mmap(-1, 1)
        self._files: HeldFiles
        self._generation_lock = threading.Lock()
        self._metrics_lock = threading.Lock()
        self._metrics_store = cache(self._open_store)

    def run(self) -> int:
        """Gives the exit code."""
        lifecycle.prepare(self._rules.config)
        ignored_settings.log(ignored_by_serve.ignored_settings(self._rules, self._source))
        process = lifecycle.Daemon(self._rules.config, PORT, self._samples, self._ailments, serves_transfers=True)
        with state_directory.claimed(self._rules) as self._files:
            earlier_serials = state_directory.serials_in_copy(self._rules, self._files.directory)
            if status := run_once(
                partial(self._load, earlier_serials)
            ):  # In a process of its own, whose memory then goes back.
                state_directory.check_after_failure(self._files)
                return status
            workers = {f"worker {n + 1}": partial(self._work, n, process) for n in range(len(self._links))}
            process.run({"keeper": self._keep, **workers}, self._reread, self._files.require_check)
        return 0

    def _open_store(self) -> Store:
        return Store(self._files.directory, on_commit=self._raise_generation, held=self._files)

    def _raise_generation(self) -> None:
        with self._generation_lock:
            self._generation[0] += 1

    def _new_keeper(self) -> ZoneManager:
        self._raise_generation()  # The last keeper may have died just after a commit.
        store = self._open_store()
        return ZoneManager(store, self._rules, self._rules.config.state_directory, self._clock)

    async def _load(self, earlier_serials: dict[bytes, int]) -> None:
        try:
            manager = self._new_keeper()
            manager.earlier_serials = earlier_serials
            if await manager.load():
                return
            failures = manager.failures
        except (Error, OSError) as error:
            failures = [error]
            _log.error("%s", error)
        raise Failed(2 if failures and isinstance(failures[0], OSError) else 1)

    async def _keep(self) -> None:
        manager, hangup = self._new_keeper(), asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)

        async def reload_on_hangup() -> None:
            while await hangup.wait():
                hangup.clear()
                await manager.reload(self._reread(is_quiet=True))

        await manager.start()
        if self._keepers[0]:  # The last one may have died in the middle of a reload.
            hangup.set()
        self._keepers[0] = 1
        for link in self._links:
            link.serve(manager.handle)
        watching = state_directory.watch(self._files, on_overwrite=self._raise_generation)
        await asyncio.gather(manager.follow_catalogs(), reload_on_hangup(), watching)

    async def _work(self, number: int, process: lifecycle.Daemon) -> None:
        store = self._open_store()
        link = self._links[number]
        privileged = AccessControl(store, link, SeenRequests(self._files.directory), self._clock)
        worker = Worker(store, self._rules, self._generation, self._limiter, privileged, self._clock)

        def reload() -> None:
            worker.follow(self._reread(is_quiet=True))
            process.renew_certificate()

        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, reload)

        def sample() -> dict[Series, float]:
            worker.catch_up()  # An idle worker must not hold an old version open.
            counted = {series: privileged.counts[word] for word, series in COUNTED.items()}
            return {QUERIES: worker.queries, LIMITED: worker.limited + worker.quota.withheld, **counted}

        link.open()
        async with process.listening(number, worker.handle, worker.handle_secured):
            await self._board.publish(number, sample)

    def _reread(self, *, is_quiet: bool = False) -> Rules:
        """Each process does this for itself on SIGHUP, and only the supervisor speaks."""
        try:
            rules = self._read_rules()
        except (Error, OSError, ValueError) as error:
            if not is_quiet:
                _log.error("the configuration stays as it was: %s", error)
                self._is_config_rejected[0] = 1
            return self._rules
        fixed = {key: getattr(self._rules.config, key) for key in _FIXED}
        if not is_quiet:
            self._is_config_rejected[0] = 0
            ignored_settings.log(ignored_settings.awaiting_restart(self._rules.config, rules.config, _FIXED))
            ignored_settings.log(ignored_by_serve.ignored_settings(rules, self._source))
        rules.config = structs.replace(rules.config, **fixed)
        self._rules = rules
        return rules

    def _ailments(self) -> list[str]:
        """One zone's trouble is the same on every server of a fleet, and must not take them all out of service."""
        is_serving = any(series.name == IS_SERVED.name and value for series, value in self._samples())
        return self._board.stalled() + ["no zone is served"] * (not is_serving)

    def _samples(self) -> Samples:
        yield from self._board.totals()
        yield STORE_LOST, self._files.fault() is not None
        yield CONFIG_REJECTED, self._is_config_rejected[0]
        with self._metrics_lock, self._metrics_store().view() as view:
            now, rejected = self._clock(), view.rejected_files()
            zones = [sample for one in view.zones() if one.metadata.is_active for sample in _zone_samples(one, now)]
        yield from zones
        for path, code in rejected.items():
            file = printable(os.fsdecode(path))
            yield HELD_BACK._replace(labels=(("zone", file), ("cause", code))), 1


def _zone_samples(version: Version, now: float) -> Samples:
    metadata, expiration = version.metadata, signature_times.first_expiration(version, int(now))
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
        yield HELD_BACK._replace(labels=(*labels, ("cause", cause))), 1

"""The recursor's processes: the workers, and the one that refreshes a local copy of the root zone."""

import asyncio
import ipaddress
import logging
import signal
from collections.abc import Callable
from functools import partial

from rootward.daemon import ignored_settings, lifecycle
from rootward.daemon.metrics import MetricsTable
from rootward.daemon.supervisor import Role
from rootward.findings.model import Finding
from rootward.net import addresses
from rootward.recursor import ignored_settings as ignored_by_recursor
from rootward.recursor import metrics
from rootward.recursor.settings import Config, Parts
from rootward.recursor.worker import Worker
from rootward.resolver.engine import Engine
from rootward.settings.values import LOOPBACK

PORT = 5301
_log = logging.getLogger(__name__)
_ANCHOR_CHECK_INTERVAL = 10


def run(parts: Parts, warnings: list[Finding], reread: Callable[[], Config]) -> None:
    """Serve until stopped. `warnings` are logged at the start, and `reread` gives the settings as they now are."""
    config = parts.config
    lifecycle.prepare(config)
    ignored_settings.log(warnings)
    table = MetricsTable([*metrics.ALWAYS_EXPORTED, *metrics.sample_optional(parts)], config.workers)
    daemon = lifecycle.Daemon(config, PORT, table.totals, table.stalled)
    _warn_if_only_loopback_is_allowed(config)

    roles: dict[str, Role] = {}
    for number in range(config.workers):
        roles[f"worker {number + 1}"] = partial(_run_worker, number, parts, daemon, table)
    if parts.root and config.root_primaries:
        primaries = list(map(str, config.root_primaries))
        roles["root zone refresher"] = partial(parts.root.keep_fresh, primaries, parts.engine, parts.tls)
    daemon.run(roles, partial(ignored_by_recursor.log_changes, config, reread))


def _warn_if_only_loopback_is_allowed(config: Config) -> None:
    """Warn if the recursor listens where other machines can send to it, but would refuse them all."""
    listen_addresses = [ipaddress.ip_address(addresses.address_of(text)) for text in config.listen]
    if config.allow == LOOPBACK and not all(address.is_loopback for address in listen_addresses):
        _log.warning("only loopback clients are answered; name the others with --allow")


async def _run_worker(number: int, parts: Parts, daemon: lifecycle.Daemon, table: MetricsTable) -> None:
    """Answer queries and do a worker's background jobs, until cancelled."""
    worker = Worker(parts.engine, parts.config.allow, parts.legacy_frontend)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, daemon.renew_certificate)
    async with daemon.listening(number, worker.signing_with(parts.host_key)):
        jobs = [
            table.publish(number, lambda: worker.sample() | metrics.sample_optional(parts)),
            _keep_anchors_fresh(parts.engine),
        ]
        if parts.backend:
            jobs.append(parts.backend.run())
        if parts.root:
            jobs.append(parts.root.follow(parts.engine, is_renewed=bool(parts.config.root_primaries)))
        await asyncio.gather(*jobs)


async def _keep_anchors_fresh(engine: Engine) -> None:
    """Refresh the trust anchors when due. Queries cause a refresh too, but there may be none (RFC 5011 §2.3)."""
    while True:
        await asyncio.sleep(_ANCHOR_CHECK_INTERVAL)
        engine.catch_up_with_workers()
        if engine.clock() >= engine.due:
            await engine.upkeep()

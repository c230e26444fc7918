"""The recursive server: its processes, and what each worker does with a query."""

import asyncio
import ipaddress
import logging
import signal
from collections.abc import Awaitable, Callable
from functools import partial

from rootward import limits
from rootward.daemon import ignored_settings, lifecycle
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.daemon.host_key import HostKey, sealed
from rootward.daemon.metrics import MetricsTable, Series
from rootward.daemon.supervisor import Role
from rootward.findings import resolving as faults
from rootward.findings.model import Finding
from rootward.legacy.frontend import Frontend as LegacyFrontend
from rootward.net import addresses
from rootward.net.listen import Handler
from rootward.recursor import ignored_settings as ignored_by_recursor
from rootward.recursor.settings import Config, Parts
from rootward.resolver import frontend
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.settings import reader
from rootward.settings.reader import Network
from rootward.transaction.sig0 import Responder
from rootward.validator.verdict import Security, Verdict
from rootward.wire import prebuilt, respond
from rootward.wire.message import Message, Rcode, extended_error
from rootward.wire.respond import Response

PORT = 5301
_log = logging.getLogger(__name__)
_PROHIBITED = Response(Rcode.REFUSED, options=(extended_error(18, "This recursor does not serve your address."),))
_UPKEEP_INTERVAL = 10

QUERIES = Series("rootward_queries_total", "Queries answered from the cache or fetched.")
HITS = Series("rootward_cache_hits_total", "Queries answered from the cache.")
REFUSED = Series("rootward_refused_total", "Queries from addresses that are not allowed.")
DISPLACED = Series("rootward_displaced_total", "Queries that gave way to newer ones.")
UPSTREAM = Series("rootward_upstream_queries_total", "Queries sent to other servers.")
PENDING = Series("rootward_pending_queries", "Queries that wait for other servers.")
MEMORY = Series("rootward_cache_bytes", "The estimated size of the caches.")
VERDICTS = {
    security: Series("rootward_verdicts_total", "Answers fetched, by their security.", (("security", security.value),))
    for security in Security
}
SHARED = {
    word: Series("rootward_shared_cache_total", "Answers looked for in the shared cache.", (("outcome", word),))
    for word in ("hit", "miss", "rejected")
}
SHARED_DOWN = Series("rootward_shared_cache_down", "Workers that cannot reach the shared cache.")
SHARED_REFUSING = Series("rootward_shared_cache_writes_refused", "Workers whose writes the shared cache refuses.")
ROOT_ANSWERS = Series("rootward_local_root_answers_total", "Queries that the local copy of the root answered.")
ROOT_MISSING = Series("rootward_local_root_missing", "Workers that have no current copy of the root.")


def run(parts: Parts, warnings: list[Finding], reread: Callable[[], Config]) -> None:
    """Serve until stopped. `warnings` are logged at the start, and `reread` gives the settings as they now are."""
    config, engine, root = parts.config, parts.engine, parts.root
    lifecycle.prepare(config)
    ignored_settings.log(warnings)
    series = [QUERIES, HITS, REFUSED, DISPLACED, UPSTREAM, PENDING, MEMORY, *VERDICTS.values(), *_sample_of(parts)]
    board = MetricsTable(series, config.workers)
    process = lifecycle.Daemon(config, PORT, board.totals, board.stalled)
    listened = [ipaddress.ip_address(addresses.address_of(text)) for text in config.listen]
    if config.allow == reader.LOOPBACK and not all(address.is_loopback for address in listened):
        _log.warning("only loopback clients are answered; name the others with --allow")
    primaries = list(map(str, config.local_root.primaries)) if config.local_root else []

    async def work(number: int) -> None:
        worker = Worker(engine, config.allow, parts.legacy_frontend)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, process.renew_certificate)
        async with process.listening(number, worker.signing_with(parts.host_key)):
            await asyncio.gather(
                board.publish(number, lambda: worker.sample() | _sample_of(parts)),
                _keep_anchors_fresh(engine),
                *([parts.backend.run()] if parts.backend else []),
                *([root.follow(engine, is_renewed=bool(primaries))] if root else []),
            )

    roles: dict[str, Role] = {f"worker {number + 1}": partial(work, number) for number in range(config.workers)}
    if root and primaries:
        roles["root keeper"] = partial(root.keep_fresh, primaries, engine, parts.tls)
    process.run(roles, partial(ignored_by_recursor.log_changes, config, reread))


def _sample_of(parts: Parts) -> dict[Series, float]:
    values: dict[Series, float] = {}
    if parts.backend and (shared := parts.engine.settings.shared):
        values |= {series: shared.outcomes[word] for word, series in SHARED.items()}
        values[SHARED_DOWN] = not parts.backend.is_up
        values[SHARED_REFUSING] = parts.backend.writes.is_refused
    if parts.root:
        values |= {ROOT_ANSWERS: parts.root.answers, ROOT_MISSING: parts.root.current is None}
    return values


async def _keep_anchors_fresh(engine: Engine) -> None:
    """Queries cause a refresh too, but a server may get none (RFC 5011 §2.3)."""
    while True:
        await asyncio.sleep(_UPKEEP_INTERVAL)
        engine.catch_up_with_workers()
        if engine.clock() >= engine.due:
            await engine.upkeep()


class Worker:
    def __init__(self, engine: Engine, allowed: list[Network], in_dialect: LegacyFrontend | None = None) -> None:
        self._engine = engine
        self._frontend = in_dialect or frontend.Frontend(engine)
        self._is_allowed = addresses.matcher(allowed)
        self._pending: dict[asyncio.Timeout, None] = {}
        self._refused = self._displaced = self._fetched = 0

    def handle(self, wire: bytes, address: str, tcp: bool) -> bytes | Awaitable[bytes]:
        if self._is_allowed(address):
            response = self._frontend.handle(wire, tcp)
            return response if isinstance(response, bytes) else self._in_turn(response, wire, tcp)
        self._refused += 1
        query = respond.screen(wire)
        return query if isinstance(query, bytes) else respond.render(query, _PROHIBITED, tcp=tcp)

    def signing_with(self, host_key: HostKey) -> Handler:
        """`handle`, with the responses signed that should be."""
        quota, clock = CryptoQuota(self._engine.clock), self._engine.clock

        async def signed(wire: bytes, query: Message, address: str, tcp: bool, seal: Responder) -> bytes:
            async with quota.admit(address, tcp):
                response = self.handle(wire, address, tcp)
                response = response if isinstance(response, bytes) else await response
                return await sealed(response, query, tcp, seal, quota)

        def handle(wire: bytes, address: str, tcp: bool) -> bytes | Awaitable[bytes]:
            if self._is_allowed(address) and (host_key.is_listed(address) or not prebuilt.read_plain(wire)):
                query = respond.read(wire)
                if not isinstance(query, bytes) and (seal := host_key.seal_for(wire, query, address, clock)):
                    return quota.refusal(query, address, tcp) or signed(wire, query, address, tcp, seal)
            return self.handle(wire, address, tcp)

        return handle if host_key.key else self.handle

    async def _in_turn(self, response: Awaitable[bytes], wire: bytes, tcp: bool) -> bytes:
        """When too many wait, the oldest gives way: so those for a dead zone cannot shut the others out."""
        self._fetched += 1
        if len(self._pending) >= limits.PENDING_QUERIES.value:
            oldest = next(iter(self._pending))
            del self._pending[oldest]
            oldest.reschedule(0)
        try:
            async with asyncio.timeout(None) as turn:
                self._pending[turn] = None
                return await response
        except TimeoutError:
            self._displaced += 1
            query, verdict = (
                respond.screen(wire),
                Verdict(Security.INDETERMINATE, (faults.OVERLOADED(limit=limits.PENDING_QUERIES),)),
            )
            return query if isinstance(query, bytes) else frontend.render(query, Resolution(verdict), tcp=tcp)
        finally:
            self._pending.pop(turn, None)

    def sample(self) -> dict[Series, float]:
        served = self._frontend
        return {
            QUERIES: served.hits + self._fetched,
            HITS: served.hits,
            REFUSED: self._refused,
            DISPLACED: self._displaced,
            UPSTREAM: served.upstream_queries,
            PENDING: len(self._pending),
            MEMORY: served.memory,
            **{series: served.verdicts[security] for security, series in VERDICTS.items()},
        }

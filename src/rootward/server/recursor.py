"""The recursive server: its configuration, and its workers."""

import asyncio
import ipaddress
import logging
import time
from collections.abc import Awaitable
from datetime import datetime
from functools import partial
from pathlib import Path

import msgspec

from rootward import config, limits
from rootward.api import assembly
from rootward.config import Address, Name, Network, Size, Span
from rootward.dnssec import anchors
from rootward.findings import resolving as faults
from rootward.keys.policy import POLICIES
from rootward.net import addresses
from rootward.net.listen import Handler
from rootward.resolver import frontend, hints
from rootward.resolver.cuts import Routes
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.settings import CACHE_SIZE, FAILURE_TTL, SMALLEST_CACHE, Settings
from rootward.server import daemon
from rootward.server.host_key import HostKey, sealed
from rootward.server.metrics import Board, Series
from rootward.server.rations import Rations
from rootward.transaction.sig0 import Responder
from rootward.validator.chain import Clock
from rootward.validator.verdict import Security, Verdict
from rootward.wire import prebuilt, respond
from rootward.wire.message import Message, Rcode, extended_error
from rootward.wire.respond import Response

PORT = 5301
_log = logging.getLogger(__name__)
_PROHIBITED = Response(Rcode.REFUSED, options=(extended_error(18, "This recursor does not serve your address."),))
_UPKEEP_INTERVAL = 600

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


class Config(config.Daemon, kw_only=True, frozen=True):
    allow: list[Network] = msgspec.field(default_factory=config.LOOPBACK.copy)
    anchors: list[Path] | None = None
    follow_anchors: bool = True
    root_hints: Path | None = None
    upstream_port: config.Port = addresses.DNS_PORT
    qname_minimisation: bool = True
    forward: dict[Name, list[Address]] = {}
    stub: dict[Name, list[Address]] = {}
    insecure: list[Name] = []
    insecure_until: dict[Name, datetime] = {}
    cache_size: Size = Size(CACHE_SIZE)
    serve_stale: Span = Span(0)
    failure_ttl: Span = Span(FAILURE_TTL)

    def __post_init__(self) -> None:
        if self.cache_size // self.workers < SMALLEST_CACHE:
            raise ValueError(f"cache-size: each worker needs at least {SMALLEST_CACHE:,} bytes")
        if not 1 <= self.failure_ttl <= 300:
            raise ValueError("failure-ttl: it must be from 1 second to 5 minutes (RFC 9520 §3.2)")
        for key, zones in (("forward", self.forward), ("stub", self.stub)):
            if empty := [zone for zone, servers in zones.items() if not servers]:
                raise ValueError(f'{key}."{empty[0]}": it has no server')
        self.routes(None)

    def routes(self, roots: list[str] | None) -> Routes:
        forward, stub = ({str(zone): servers for zone, servers in given.items()} for given in (self.forward, self.stub))
        return assembly.routes(roots, forward, stub, port=self.upstream_port, minimises=self.qname_minimisation)


def build_engine(chosen: Config, clock: Clock) -> Engine:
    routes = chosen.routes(hints.from_file(chosen.root_hints) if chosen.root_hints else None)
    until = {str(name): end for name, end in chosen.insecure_until.items()}
    insecure = assembly.negative_anchors(until) | assembly.negative_anchors(chosen.insecure)
    size, policy, now = chosen.cache_size // chosen.workers, POLICIES[chosen.algorithm_policy], int(clock())
    settings = Settings(routes, insecure, policy, size, chosen.serve_stale, chosen.failure_ttl)
    trusted = anchors.read_texts(None, now) if chosen.anchors is None else anchors.read_files(chosen.anchors, now)
    return assembly.engine(settings, trusted, chosen.state_folder if chosen.follow_anchors else None, clock=clock)


def run(chosen: Config, clock: Clock = time.time) -> None:
    daemon.prepare(chosen)
    engine, host_key = build_engine(chosen, clock), HostKey(chosen)
    board = Board([QUERIES, HITS, REFUSED, DISPLACED, UPSTREAM, PENDING, MEMORY, *VERDICTS.values()], chosen.workers)
    process = daemon.Daemon(chosen, PORT, board.totals)
    listened = [ipaddress.ip_address(addresses.parse_endpoint(text)[0]) for text in chosen.listen]
    if chosen.allow == config.LOOPBACK and not all(address.is_loopback for address in listened):
        _log.warning("only loopback clients are answered; name the others with --allow")

    async def work(number: int) -> None:
        worker = Worker(engine, chosen.allow)
        async with daemon.listening(worker.signing_with(host_key), process.endpoints[number]):
            await asyncio.gather(board.publish(number, worker.sample), _keep_anchors_fresh(engine))

    process.run({f"worker {number + 1}": partial(work, number) for number in range(chosen.workers)})


async def _keep_anchors_fresh(engine: Engine) -> None:
    """Queries do this too. It is for a server that gets none (RFC 5011 §2.3)."""
    while True:
        await asyncio.sleep(_UPKEEP_INTERVAL)
        if engine.clock() >= engine.due:
            await engine.upkeep()


class Worker:
    def __init__(self, engine: Engine, allowed: list[Network]) -> None:
        self._engine, self._frontend, self._is_allowed = engine, frontend.Frontend(engine), addresses.matcher(allowed)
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
        rations, clock = Rations(self._engine.clock), self._engine.clock

        async def signed(wire: bytes, query: Message, address: str, tcp: bool, seal: Responder) -> bytes:
            async with rations.admit(address, tcp):
                response = self.handle(wire, address, tcp)
                response = response if isinstance(response, bytes) else await response
                return await sealed(response, query, tcp, seal, rations)

        def handle(wire: bytes, address: str, tcp: bool) -> bytes | Awaitable[bytes]:
            if self._is_allowed(address) and (host_key.is_listed(address) or not prebuilt.read_plain(wire)):
                query = respond.read(wire)
                if not isinstance(query, bytes) and (seal := host_key.seal_for(wire, query, address, clock)):
                    return rations.refusal(query, address, tcp) or signed(wire, query, address, tcp, seal)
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
        hits = served.packet_hits + served.cache_hits
        return {
            QUERIES: hits + self._fetched,
            HITS: hits,
            REFUSED: self._refused,
            DISPLACED: self._displaced,
            UPSTREAM: self._engine.upstream.queries,
            PENDING: len(self._pending),
            MEMORY: self._engine.memory + served.packets.size,
            **{series: served.verdicts[security] for security, series in VERDICTS.items()},
        }

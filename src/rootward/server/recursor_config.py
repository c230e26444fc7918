"""What `recursor` is told to do, and the resolver that follows from it."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec

from rootward import config, text_files
from rootward.api import assembly
from rootward.config import Name, Network, Primary, Section, Server, Size, Span
from rootward.dnssec import anchors
from rootward.keys.policy import POLICIES
from rootward.legacy import boot
from rootward.legacy.dialects import Dialect
from rootward.legacy.frontend import Frontend as LegacyFrontend
from rootward.legacy.zone_anchors import read_modern
from rootward.net import addresses, extras
from rootward.net.encrypted import Dialer
from rootward.resolver import hints
from rootward.resolver.cuts import AddressFamily, Routes
from rootward.resolver.infrastructure import SERVER_TIMEOUT
from rootward.resolver.settings import CACHE_SIZE, FAILURE_TTL, SMALLEST_CACHE, Settings
from rootward.resolver.shared import SharedCache
from rootward.server.host_key import HostKey
from rootward.server.root_copy import RootCopy
from rootward.validator.chain import Clock
from rootward.validator.rrsets import CLOCK_SKEW
from rootward.wire import names

if TYPE_CHECKING:
    from rootward.net.redis_shelf import RedisShelf

_SHORTEST_SECRET = 32


class SharedCacheConfig(Section, kw_only=True, frozen=True):
    url: str
    secret_file: Path | None = None

    @property
    def uses_tls(self) -> bool:
        return self.url.lower().startswith("rediss://")


class LocalRootConfig(Section, kw_only=True, frozen=True):
    file: Path | None = None
    primaries: list[Primary] = []


class Config(config.Daemon, kw_only=True, frozen=True):
    allow: list[Network] = msgspec.field(default_factory=config.LOOPBACK.copy)
    anchors: list[Path] | None = None
    dialect: Literal["rfc2065", "rfc2535"] | None = None
    follow_anchors: bool = True
    root_hints: Path | None = None
    upstream_port: config.Port = addresses.DNS_PORT
    qname_minimisation: bool = True
    address_family: AddressFamily = "any"
    query_timeout: Span | None = None
    server_timeout: float = SERVER_TIMEOUT
    clock_skew: Span = Span(CLOCK_SKEW)
    aggressive_nsec: bool = True
    forward: dict[Name, list[Server]] = {}
    stub: dict[Name, list[Server]] = {}
    insecure: list[Name] = []
    insecure_until: dict[Name, datetime] = {}
    cache_size: Size = Size(CACHE_SIZE)
    serve_stale: Span = Span(0)
    failure_ttl: Span = Span(FAILURE_TTL)
    shared_cache: SharedCacheConfig | None = None
    local_root: LocalRootConfig | None = None

    def __post_init__(self) -> None:
        if self.cache_size // self.workers < SMALLEST_CACHE:
            raise ValueError(f"cache-size: each worker needs at least {SMALLEST_CACHE:,} bytes")
        if not 1 <= self.failure_ttl <= 300:
            raise ValueError("failure-ttl: it must be from 1 second to 5 minutes (RFC 9520 §3.2)")
        for key, zones in (("forward", self.forward), ("stub", self.stub)):
            if empty := [zone for zone, servers in zones.items() if not servers]:
                raise ValueError(f'{key}."{empty[0]}": it has no server')
        routes = self.settings(self.routes(None)).routes
        if self.local_root and not (self.local_root.file or self.local_root.primaries):
            raise ValueError("local-root: it needs a file, or primaries")
        if self.local_root and names.ROOT in routes.forward:
            raise ValueError("local-root: it is of no use while every name is forwarded")
        if self.dialect:
            self._check_dialect()

    def _check_dialect(self) -> None:
        if self.serve_stale:
            raise ValueError("serve-stale: a dialect discards data when its TTL ends (RFC 2065 §4.4)")
        if self.shared_cache:
            raise ValueError("shared-cache: it holds only modern chains of trust, so it cannot go with a dialect")
        if self.local_root:
            raise ValueError("local-root: its copy is verified the modern way, so it cannot go with a dialect")

    def routes(self, roots: list[str] | None) -> Routes:
        forward, stub = ({str(zone): servers for zone, servers in given.items()} for given in (self.forward, self.stub))
        return assembly.routes(
            roots, forward, stub, port=self.upstream_port, minimises=self.qname_minimisation, family=self.address_family
        )

    def settings(self, routes: Routes) -> Settings:
        """Those of one worker. Raises ValueError."""
        until = {str(name): end for name, end in self.insecure_until.items()}
        return Settings(
            routes,
            assembly.negative_anchors(until) | assembly.negative_anchors(self.insecure),
            POLICIES[self.algorithm_policy],
            self.cache_size // self.workers,
            self.serve_stale,
            self.failure_ttl,
            aggressive_nsec=self.aggressive_nsec,
            clock_skew=self.clock_skew,
            query_timeout=self.query_timeout,
            server_timeout=self.server_timeout,
        )


class Parts:
    """All that a configuration names, read and put together. Making one raises Error and OSError."""

    def __init__(self, chosen: Config, source: Path | None, clock: Clock) -> None:
        self.chosen, self._source, self.tls = chosen, source, chosen.read_tls()
        signing_dialect = chosen.host_key_dialect or chosen.dialect
        self.host_key = HostKey(msgspec.structs.replace(chosen, host_key_dialect=signing_dialect))
        if "https" in chosen.encrypted_by:
            extras.require("doh")
        try:
            routes = chosen.routes(hints.from_file(chosen.root_hints) if chosen.root_hints else None)
        except ValueError as error:
            raise config.mistake(source, str(error), "correct that key, or the root hints.") from None
        self.shelf: RedisShelf | None = None
        local = chosen.local_root
        self.root = RootCopy(local.file or chosen.state_folder / "root.zone", clock) if local else None
        settings = msgspec.structs.replace(
            chosen.settings(routes),
            shared=self._shared(chosen.shared_cache, routes, clock) if chosen.shared_cache else None,
            local_root=self.root.answer if self.root else None,
        )
        self.legacy_frontend = self._in_dialect(Dialect(chosen.dialect), settings, clock) if chosen.dialect else None
        """If there is one, it answers every query, and `engine` has no anchors and stays idle."""
        state = chosen.state_folder if chosen.follow_anchors and not chosen.dialect else None
        trusted = [] if chosen.dialect else self._anchors(int(clock()))
        self.engine = assembly.engine(settings, trusted, state, Dialer(self.tls), clock)

    def _anchors(self, now: int) -> list[anchors.Anchor]:
        return read_modern(self.chosen.anchors, now, "give --dialect too, or set `dialect`.")

    def _in_dialect(self, dialect: Dialect, settings: Settings, clock: Clock) -> LegacyFrontend:
        chosen = self.chosen
        if not chosen.anchors or not (chosen.root_hints or chosen.forward or chosen.stub):
            cause = "dialect: it needs anchors and servers of its own, since today's DNS has no chain of KEYs"
            raise config.mistake(self._source, cause, "give --anchor, and --root-hints, --forward or a stub zone.")
        trusted = boot.read_files(chosen.anchors)
        return LegacyFrontend(assembly.legacy_engine(settings, trusted, dialect, Dialer(self.tls), clock))

    def check_root(self) -> None:
        """For `--check`. A running server does without a copy that is faulty."""
        if self.root and self.chosen.local_root and not self.chosen.local_root.primaries:
            self.root.read(self.engine)

    def _shared(self, chosen: SharedCacheConfig, routes: Routes, clock: Clock) -> SharedCache:
        extras.require("redis")
        from rootward.net.redis_shelf import RedisShelf

        try:
            self.shelf = RedisShelf(chosen.url, self.tls)
        except ValueError as error:
            raise config.mistake(self._source, f"shared-cache.url: {error}", "correct that key.") from None
        return SharedCache(self.shelf, routes, self._secret(chosen.secret_file) if chosen.secret_file else None, clock)

    def _secret(self, path: Path) -> bytes:
        secret = text_files.read_verbatim(path).strip().encode("utf-8", "replace")
        if len(secret) < _SHORTEST_SECRET:
            cause = f"shared-cache.secret-file: {path} has fewer than {_SHORTEST_SECRET} characters"
            raise config.mistake(self._source, cause, "fill it from `openssl rand -hex 32`.")
        return secret

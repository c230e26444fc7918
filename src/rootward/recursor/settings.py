"""What `recursor` is told to do, and the resolver that follows from it."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import msgspec

from rootward import text_files
from rootward.client import assembly
from rootward.daemon.host_key import HostKey
from rootward.dnssec import anchors
from rootward.keys.policy import POLICIES
from rootward.legacy import boot
from rootward.legacy.dialects import Dialect
from rootward.legacy.frontend import Frontend as LegacyFrontend
from rootward.legacy.zone_anchors import read_modern
from rootward.net import addresses, extras
from rootward.net.encrypted import Dialer
from rootward.recursor.local_root import LocalRoot
from rootward.resolver import hints
from rootward.resolver.cache.delegations import AddressFamily, Routes
from rootward.resolver.cache.infrastructure import SERVER_TIMEOUT
from rootward.resolver.cache.shared import SharedCache
from rootward.resolver.settings import CACHE_SIZE, FAILURE_TTL, SMALLEST_CACHE, Settings
from rootward.settings import reader
from rootward.settings.reader import Name, Network, Primary, Section, Server, Size, Span
from rootward.validator.chain import Clock
from rootward.validator.rrsets import CLOCK_SKEW
from rootward.wire import names

if TYPE_CHECKING:
    from rootward.net.redis_backend import RedisBackend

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


class Config(reader.Daemon, kw_only=True, frozen=True):
    allow: list[Network] = msgspec.field(default_factory=reader.LOOPBACK.copy)
    anchors: list[Path] | None = None
    dialect: Literal["rfc2065", "rfc2535"] | None = None
    follow_anchors: bool = True
    root_hints: Path | None = None
    upstream_port: reader.Port = addresses.DNS_PORT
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

    def __init__(self, config: Config, source: Path | None, clock: Clock) -> None:
        self.config, self._source, self.tls = config, source, config.read_tls()
        signing_dialect = config.host_key_dialect or config.dialect
        self.host_key = HostKey(msgspec.structs.replace(config, host_key_dialect=signing_dialect))
        if "https" in config.encrypted_by:
            extras.require("doh")
        try:
            routes = config.routes(hints.from_file(config.root_hints) if config.root_hints else None)
        except ValueError as error:
            raise reader.mistake(source, str(error), "correct that key, or the root hints.") from None
        self.backend: RedisBackend | None = None
        local = config.local_root
        self.root = LocalRoot(local.file or config.state_directory / "root.zone", clock) if local else None
        settings = msgspec.structs.replace(
            config.settings(routes),
            shared=self._shared(config.shared_cache, routes, clock) if config.shared_cache else None,
            local_root=self.root.answer if self.root else None,
        )
        self.legacy_frontend = self._in_dialect(Dialect(config.dialect), settings, clock) if config.dialect else None
        """If there is one, it answers every query, and `engine` has no anchors and stays idle."""
        state = config.state_directory if config.follow_anchors and not config.dialect else None
        trusted = [] if config.dialect else self._anchors(int(clock()))
        self.engine = assembly.engine(settings, trusted, state, Dialer(self.tls), clock)

    def _anchors(self, now: int) -> list[anchors.Anchor]:
        return read_modern(self.config.anchors, now, "give --dialect too, or set `dialect`.")

    def _in_dialect(self, dialect: Dialect, settings: Settings, clock: Clock) -> LegacyFrontend:
        config = self.config
        if not config.anchors or not (config.root_hints or config.forward or config.stub):
            cause = "dialect: it needs anchors and servers of its own, since today's DNS has no chain of KEYs"
            raise reader.mistake(self._source, cause, "give --anchor, and --root-hints, --forward or a stub zone.")
        trusted = boot.read_files(config.anchors)
        return LegacyFrontend(assembly.legacy_engine(settings, trusted, dialect, Dialer(self.tls), clock))

    def check_root(self) -> None:
        """For `--check`. A running server does without a copy that is faulty."""
        if self.root and self.config.local_root and not self.config.local_root.primaries:
            self.root.read(self.engine)

    def _shared(self, config: SharedCacheConfig, routes: Routes, clock: Clock) -> SharedCache:
        extras.require("redis")
        from rootward.net.redis_backend import RedisBackend

        try:
            self.backend = RedisBackend(config.url, self.tls)
        except ValueError as error:
            raise reader.mistake(self._source, f"shared-cache.url: {error}", "correct that key.") from None
        return SharedCache(
            self.backend, routes, self._secret(config.secret_file) if config.secret_file else None, clock
        )

    def _secret(self, path: Path) -> bytes:
        secret = text_files.read_verbatim(path).strip().encode("utf-8", "replace")
        if len(secret) < _SHORTEST_SECRET:
            cause = f"shared-cache.secret-file: {path} has fewer than {_SHORTEST_SECRET} characters"
            raise reader.mistake(self._source, cause, "fill it from `openssl rand -hex 32`.")
        return secret

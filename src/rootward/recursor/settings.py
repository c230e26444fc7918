"""The settings of `recursor`, and the resolver that is built from them.

The docstring of each field is its entry in the settings reference, so it is written for an operator.
"""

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
from rootward.settings import daemons, reader
from rootward.settings.values import LOOPBACK, Name, Network, Port, Primary, Section, Server, Size, Span
from rootward.validator.chain import Clock
from rootward.validator.rrsets import CLOCK_SKEW
from rootward.wire import names

if TYPE_CHECKING:
    from rootward.net.redis_backend import RedisBackend

_SHORTEST_SECRET = 32
_LONGEST_FAILURE_TTL = 300


class SharedCacheConfig(Section, kw_only=True, frozen=True):
    """The table `[shared-cache]`."""

    url: str
    """Where Redis is: a `redis://`, `rediss://` (TLS) or `unix://` URL, which may have a user and a password. Whatever
    comes from Redis is validated again, and a Redis that is down or slow is left out until it recovers."""
    secret_file: Path | None = None
    """A file with a secret of at least 32 characters, the same for all recursors that share the cache. Insecure answers
    have no signature to check, so they are authenticated with this secret. If left out, they are not shared."""

    @property
    def uses_tls(self) -> bool:
        return self.url.lower().startswith("rediss://")


class LocalRootConfig(Section, kw_only=True, frozen=True):
    """The table `[local-root]`."""

    file: Path | None = None
    """The zone file of the copy. Without `primaries`, you keep this file current, and a change is noticed within
    seconds. If left out, the copy is `root.zone` in the state directory, and `primaries` is required."""
    primaries: list[Primary] = []
    """The servers from which the root zone is transferred, by the timers of its SOA. A copy is used only if its ZONEMD
    and all of its signatures verify. If left out, nothing is transferred, and `file` is required."""


class Config(daemons.Daemon, kw_only=True, frozen=True):
    """The recursor's configuration file."""

    allow: list[Network] = msgspec.field(default_factory=LOOPBACK.copy)
    """The clients that are answered. All others get REFUSED."""
    anchors: list[Path] | None = None
    """The files of the trust anchors. If left out, the built-in anchors of the root zone are used."""
    dialect: Literal["rfc2065", "rfc2535"] | None = None
    """Validate by the KEY, SIG and NXT records of this older generation of DNSSEC. This needs `anchors`, and one of
    `root-hints`, `forward` and `stub`. It cannot go with `serve-stale`, `[shared-cache]` or `[local-root]`. If left
    out, modern DNSSEC is used."""
    follow_anchors: bool = True
    """Follow rollovers of the trust anchors (RFC 5011), and keep their state in `trust-anchors.json` in the state
    directory. With `false`, a revoked key is still refused, but only until a restart."""
    root_hints: Path | None = None
    """A root hints file, with the addresses of the root's servers. If left out, the built-in hints are used. Only the
    built-in hints are primed."""
    upstream_port: Port = addresses.DNS_PORT
    """The port on which authoritative servers are asked, unless an address has its own. It is not for forwarders."""
    qname_minimisation: bool = True
    """Show each server only as much of a name as it needs to see (QNAME minimisation, RFC 9156)."""
    address_family: AddressFamily = "any"
    """Use only IPv4 or only IPv6 for the root hints and the addresses of name servers. The servers in `stub` and
    `forward` are always used."""
    query_timeout: Span | None = None
    """How long one client's query may take, at most an hour. If left out, it is 10 seconds, and up to 30 on a slow
    link."""
    server_timeout: float = SERVER_TIMEOUT
    """The shortest wait before a question is sent again, in seconds, from 0.01 to 60."""
    clock_skew: Span = Span(CLOCK_SKEW)
    """How long before its inception a signature is accepted, at most a day. Expiry has no such allowance."""
    aggressive_nsec: bool = True
    """Answer other questions from the validated NSEC and NSEC3 records in the cache (aggressive NSEC, RFC 8198)."""
    forward: dict[Name, list[Server]] = {}
    """Forward zones: for each zone, the resolvers to ask in place of iterating. The zone `"."` forwards every name.
    The recursor still validates the answers itself."""
    stub: dict[Name, list[Server]] = {}
    """Stub zones: for each zone, the authoritative servers to ask, whatever its parent says."""
    insecure: list[Name] = []
    """Zones that are never validated, such as private zones whose existence the public DNS denies."""
    insecure_until: dict[Name, datetime] = {}
    """Negative trust anchors (RFC 7646): broken zones that are not validated until the time given for each, as in
    `"broken.example" = 2030-01-31T00:00:00Z`."""
    cache_size: Size = Size(CACHE_SIZE)
    """The memory for the caches of all workers together, by an estimate of each entry's size."""
    serve_stale: Span = Span(0)
    """How long after its expiry cached data may still be served when its servers do not answer (RFC 8767). 0 turns
    this off. Stale data never replaces a bogus answer, and is never served past its signatures' expiry."""
    failure_ttl: Span = Span(FAILURE_TTL)
    """How long a failure is cached at first, from 1 second to 5 minutes (RFC 9520). The time doubles whenever the
    failure recurs, up to 5 minutes."""
    shared_cache: SharedCacheConfig | None = None
    """A cache in Redis that workers and recursors share. If left out, each worker has only its own cache."""
    local_root: LocalRootConfig | None = None
    """A local copy of the root zone (RFC 8806). If left out, the root's servers are asked."""

    def __post_init__(self) -> None:
        if self.cache_size // self.workers < SMALLEST_CACHE:
            raise ValueError(f"cache-size: each worker needs at least {SMALLEST_CACHE:,} bytes")
        if not 1 <= self.failure_ttl <= _LONGEST_FAILURE_TTL:
            raise ValueError("failure-ttl: it must be from 1 second to 5 minutes (RFC 9520 §3.2)")
        for setting, zones in (("forward", self.forward), ("stub", self.stub)):
            for zone, servers in zones.items():
                if not servers:
                    raise ValueError(f'{setting}."{zone}": it has no server')
        routes = self.settings(self.routes(None)).routes  # Building the resolver's settings checks them too.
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

    @property
    def root_primaries(self) -> list[Primary]:
        """The servers from which the root zone is transferred, if any."""
        return self.local_root.primaries if self.local_root else []

    def routes(self, roots: list[str] | None) -> Routes:
        """Which servers to ask for which zones. `roots` are the root hints, or None for the built-in ones."""
        forward = {str(zone): servers for zone, servers in self.forward.items()}
        stub = {str(zone): servers for zone, servers in self.stub.items()}
        return assembly.routes(
            roots, forward, stub, port=self.upstream_port, minimises=self.qname_minimisation, family=self.address_family
        )

    def settings(self, routes: Routes) -> Settings:
        """The settings of one worker's resolver. Raises ValueError."""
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
    """The recursor's resolver, keys and caches, built from a configuration and the files that it names.

    `source` is the configuration file, for messages. Making one raises Error and OSError.
    """

    def __init__(self, config: Config, source: Path | None, clock: Clock) -> None:
        self.config = config
        self._source = source
        self.tls = config.read_tls()
        signing_dialect = config.host_key_dialect or config.dialect
        self.host_key = HostKey(msgspec.structs.replace(config, host_key_dialect=signing_dialect))
        if "https" in config.encrypted_by:
            extras.require("doh")
        routes = self._read_routes()

        self.root: LocalRoot | None = None
        if config.local_root:
            self.root = LocalRoot(config.local_root.file or config.state_directory / "root.zone", clock)
        self.backend: RedisBackend | None = None
        settings = config.settings(routes)
        if config.shared_cache:
            shared = self._open_shared_cache(config.shared_cache, routes, clock)
            settings = msgspec.structs.replace(settings, shared=shared)
        if self.root:
            settings = msgspec.structs.replace(settings, local_root=self.root.answer)

        self.legacy_frontend: LegacyFrontend | None = None
        """With a dialect, this front end answers every query, and `engine` has no anchors and stays idle."""
        state = None
        trust_anchors: list[anchors.Anchor] = []
        if config.dialect:
            self.legacy_frontend = self._build_legacy_frontend(Dialect(config.dialect), settings, clock)
        else:
            if config.follow_anchors:
                state = config.state_directory
            trust_anchors = read_modern(config.anchors, int(clock()), "give --dialect too, or set `dialect`.")
        self.engine = assembly.engine(settings, trust_anchors, state, Dialer(self.tls), clock)

    def check_root(self) -> None:
        """Verify a copy of the root that the operator maintains, for `--check`. Raises Error and OSError.

        A running recursor does without a copy that is faulty.
        """
        if self.root and not self.config.root_primaries:
            self.root.read(self.engine)

    def _read_routes(self) -> Routes:
        try:
            roots = hints.from_file(self.config.root_hints) if self.config.root_hints else None
            return self.config.routes(roots)
        except ValueError as error:
            raise reader.mistake(self._source, str(error), "correct that setting, or the root hints.") from None

    def _build_legacy_frontend(self, dialect: Dialect, settings: Settings, clock: Clock) -> LegacyFrontend:
        config = self.config
        if not config.anchors or not (config.root_hints or config.forward or config.stub):
            cause = "dialect: it needs anchors and servers of its own, since today's DNS has no chain of KEYs"
            raise reader.mistake(self._source, cause, "give --anchor, and --root-hints, --forward or a stub zone.")
        trust_anchors = boot.read_files(config.anchors)
        return LegacyFrontend(assembly.legacy_engine(settings, trust_anchors, dialect, Dialer(self.tls), clock))

    def _open_shared_cache(self, config: SharedCacheConfig, routes: Routes, clock: Clock) -> SharedCache:
        extras.require("redis")
        from rootward.net.redis_backend import RedisBackend

        try:
            self.backend = RedisBackend(config.url, self.tls)
        except ValueError as error:
            raise reader.mistake(self._source, f"shared-cache.url: {error}", "correct that setting.") from None
        secret = self._read_secret(config.secret_file) if config.secret_file else None
        return SharedCache(self.backend, routes, secret, clock)

    def _read_secret(self, path: Path) -> bytes:
        secret = text_files.read_verbatim(path).strip().encode("utf-8", "replace")
        if len(secret) < _SHORTEST_SECRET:
            cause = f"shared-cache.secret-file: {path} has fewer than {_SHORTEST_SECRET} characters"
            raise reader.mistake(self._source, cause, "fill it from `openssl rand -hex 32`.")
        return secret

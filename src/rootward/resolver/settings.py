"""The settings of a resolver."""

from collections.abc import Mapping

from msgspec import Struct

from rootward.keys.policy import CURRENT, AlgorithmPolicy
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.cache.infrastructure import SERVER_TIMEOUT
from rootward.resolver.cache.shared import SharedCache
from rootward.resolver.iterator.zone_query import LocalRoot
from rootward.validator.rrsets import CLOCK_SKEW
from rootward.wire import times

CACHE_SIZE = 64_000_000
SMALLEST_CACHE = 100_000
FAILURE_TTL = 5


class Settings(Struct, frozen=True):
    """What a resolver's user chooses. Sizes are in bytes, and times in seconds."""

    routes: Routes
    insecure: Mapping[bytes, float] = {}
    """Each negative trust anchor, and when it ends (RFC 7646 §4)."""
    policy: AlgorithmPolicy = CURRENT
    cache_size: int = CACHE_SIZE
    serve_stale: int = 0
    """For how many seconds expired data may stand in for what cannot be had."""
    failure_ttl: int = FAILURE_TTL
    shared: SharedCache | None = None
    local_root: LocalRoot | None = None
    aggressive_nsec: bool = True
    clock_skew: int = CLOCK_SKEW
    query_timeout: float | None = None
    """None for the limit query-time, which a slow link stretches."""
    server_timeout: float = SERVER_TIMEOUT

    def __post_init__(self) -> None:
        if isinstance(self.serve_stale, str) or isinstance(self.aggressive_nsec, str):
            raise TypeError("serve_stale is a number of seconds, and aggressive_nsec is True or False")
        if not 0 <= self.clock_skew <= times.DAY:
            raise ValueError("clock-skew: it must be from 0 seconds to a day")
        if self.query_timeout is not None and not 0 < self.query_timeout <= times.HOUR:
            raise ValueError("query-timeout: it must be more than 0 seconds, and at most an hour")
        if not 0.01 <= self.server_timeout <= times.MINUTE:
            raise ValueError("server-timeout: it must be from 0.01 to 60 seconds")

"""What a resolver's user chooses."""

from collections.abc import Mapping

from msgspec import Struct

from rootward.keys.policy import CURRENT, AlgorithmPolicy
from rootward.resolver.asking import LocalRoot
from rootward.resolver.cuts import Routes
from rootward.resolver.shared import SharedCache

CACHE_SIZE = 64_000_000
SMALLEST_CACHE = 100_000
FAILURE_TTL = 5


class Settings(Struct, frozen=True):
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

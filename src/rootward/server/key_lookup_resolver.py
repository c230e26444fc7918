"""Build the validating resolver that `[key-lookup]` describes, with which the server finds SIG(0) clients' keys."""

from rootward.client import assembly
from rootward.keys.policy import POLICIES
from rootward.legacy import boot
from rootward.legacy.dialects import Dialect
from rootward.legacy.engine import Engine as LegacyEngine
from rootward.legacy.zone_anchors import read_modern
from rootward.net.encrypted import Dialer
from rootward.net.tls import Tls
from rootward.resolver import hints
from rootward.resolver.engine import Engine
from rootward.resolver.settings import Settings
from rootward.settings.daemons import Resolving
from rootward.validator.chain import Clock

_CACHE_SIZE = 2_000_000


def build(config: Resolving, policy: str, tls: Tls, clock: Clock) -> Engine | LegacyEngine:
    """Read the root hints and the trust anchors, and make the resolver. Raises Error and OSError."""
    root_servers = hints.from_file(config.root_hints) if config.root_hints else None
    routes = assembly.routes(root_servers, config.forward, port=config.upstream_port)
    settings = Settings(routes, policy=POLICIES[policy], cache_size=_CACHE_SIZE)
    if config.dialect:
        legacy_anchors = boot.read_files(config.anchors or ())
        return assembly.legacy_engine(settings, legacy_anchors, Dialect(config.dialect), Dialer(tls), clock)
    anchors = read_modern(config.anchors, int(clock()), "set `dialect` in [key-lookup].")
    return assembly.engine(settings, anchors, transport=Dialer(tls), clock=clock)

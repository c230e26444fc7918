"""A validating stub resolver on real sockets."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from rootward.dnssec.anchors import Anchors
from rootward.keys.policy import AlgorithmPolicy
from rootward.net import addresses, client
from rootward.resolver.engine import Engine, Resolution
from rootward.resolver.forwarder import Forwarder
from rootward.resolver.upstream import Server, Upstream


def resolve(
    name: bytes,
    rtype: int,
    servers: Sequence[tuple[str, int]],
    anchors: Anchors,
    policy: AlgorithmPolicy,
    now: int | None,
) -> Resolution:
    """With no servers, it asks the system's. Its own thread lets it work where an event loop is running."""
    upstream = Upstream(client.exchange, lambda: secrets.randbits(16))
    chosen = servers or addresses.system_resolvers() or [("127.0.0.1", addresses.DNS_PORT)]
    forwarder = Forwarder([Server(*server) for server in chosen], upstream)
    engine = Engine(forwarder, anchors, (), policy, time.time if now is None else lambda: now)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, engine.resolve(name, rtype)).result()

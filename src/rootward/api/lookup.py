"""Look a name up, and validate the answer."""

import os
import time
from collections.abc import Iterable, Sequence
from datetime import datetime

from rootward.api import assembly, system
from rootward.api.answer import Answer, to_answer
from rootward.api.resolver import wait_for
from rootward.dnssec import anchors as trust
from rootward.keys import policy
from rootward.resolver.cuts import Routes
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Transport
from rootward.wire import rtypes, times


def lookup(
    name: assembly.Name,
    rdtype: str | int = "A",
    *,
    server: str | None = None,
    anchors: Iterable[str] | None = None,
    algorithm_policy: str = "current",
    now: datetime | float | None = None,
    fallback: bool = True,
    tls_ca: str | os.PathLike[str] | None = None,
) -> Answer:
    """Ask `server` or the system's resolvers, and judge the answer here.

    A server is ADDRESS[:PORT], or a tls:// or https:// URL. `tls_ca` replaces the system's certificate authorities.
    If the system's resolvers strip DNSSEC, it iterates from the root instead, unless `fallback` is off.
    Raises BogusError if the answer fails validation, and IndeterminateError if it or its proof cannot be had.
    """
    rtype, moment = rtypes.for_question(rdtype), None if now is None else times.to_seconds(now)
    trusted = trust.read_texts(anchors, int(time.time()) if moment is None else moment)
    routes = assembly.routes(forward=[server] if server else [])
    resolution = resolve_once(
        assembly.name_of(name),
        rtype,
        routes,
        trusted,
        policy.named(algorithm_policy),
        moment,
        by_system=not server,
        fallback=fallback,
        transport=assembly.dialer(tls_ca),
    )
    return to_answer(resolution, rtype)


def resolve_once(
    name: bytes,
    rtype: int,
    routes: Routes,
    anchors: Sequence[trust.Anchor],
    allowed: policy.AlgorithmPolicy,
    now: int | None,
    *,
    by_system: bool,
    fallback: bool,
    transport: Transport,
) -> Resolution:
    def engine_for(chosen: Routes) -> Engine:
        return assembly.engine(
            Settings(chosen, policy=allowed), anchors, transport=transport, clock=None if now is None else lambda: now
        )

    if by_system:
        return wait_for(system.resolve(name, rtype, routes, engine_for, fallback=fallback))
    return wait_for(engine_for(routes).resolve(name, rtype))

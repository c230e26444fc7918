"""Look a name up, and validate the answer."""

import os
import time
from collections.abc import Iterable, Sequence
from datetime import datetime

from msgspec import structs

from rootward.client import assembly, system
from rootward.client.answer import Answer, to_answer
from rootward.client.resolver import wait_for
from rootward.dnssec import anchors as trust
from rootward.keys import policy
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Transport
from rootward.wire import rtypes, times
from rootward.wire.message import Question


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
    """Ask `server` or the system's resolvers, and validate the answer here.

    A server is ADDRESS[:PORT], or a tls:// or https:// URL. `tls_ca` replaces the system's certificate authorities.
    If the system's resolvers cannot carry DNSSEC, it iterates from the root instead, unless `fallback` is off.
    Raises BogusError if the answer fails validation, and IndeterminateError if it or its proof cannot be had.
    """
    rtype = rtypes.for_question(rdtype)
    moment = None if now is None else times.to_seconds(now)
    anchors_valid_at = int(time.time()) if moment is None else moment
    trusted = trust.read_texts(anchors, anchors_valid_at)
    forwarders = [server] if server else []
    settings = Settings(assembly.routes(forward=forwarders), policy=policy.named(algorithm_policy))
    resolution = resolve_once(
        Question(assembly.name_of(name), rtype),
        settings,
        trusted,
        moment,
        by_system=not server,
        fallback=fallback,
        transport=assembly.dialer(tls_ca),
    )
    return to_answer(resolution, rtype)


def resolve_once(
    question: Question,
    settings: Settings,
    anchors: Sequence[trust.Anchor],
    now: int | None,
    *,
    by_system: bool,
    fallback: bool,
    transport: Transport,
) -> Resolution:
    """Resolve one question with a new engine, through the system's resolvers if `by_system` is set.

    Any warnings about the anchors and the settings are added at the end of the findings.
    """

    def engine_for(routes: Routes) -> Engine:
        clock = None if now is None else lambda: now
        return assembly.engine(structs.replace(settings, routes=routes), anchors, transport=transport, clock=clock)

    name = question.name
    rtype = question.rtype
    if by_system:
        resolution = wait_for(system.resolve(name, rtype, settings.routes, engine_for, fallback=fallback))
    else:
        resolution = wait_for(engine_for(settings.routes).resolve(name, rtype))
    return resolution.with_findings(*trust.unusable(anchors, settings.policy), *assembly.mixed_lists(settings.routes))

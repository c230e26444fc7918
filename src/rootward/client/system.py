"""Ask the system's resolvers, and do without them if they cannot carry DNSSEC (RFC 8027 §5)."""

import asyncio
from collections.abc import Callable

from msgspec import structs

from rootward.findings import resolving
from rootward.net import addresses
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.roadblocks import roadblock_at
from rootward.resolver.upstream import Server
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes
from rootward.wire.message import Question
from rootward.wire.rrset import subject


async def resolve(
    name: bytes, rtype: int, iterating: Routes, engine_for: Callable[[Routes], Engine], *, fallback: bool
) -> Resolution:
    servers = [Server(*server) for server in addresses.system_resolvers() or [("127.0.0.1", addresses.DNS_PORT)]]
    engine = engine_for(structs.replace(iterating, forward={names.ROOT: servers}))
    resolution = await engine.resolve(name, rtype)
    if resolution.verdict.is_usable:
        return resolution
    roadblocks = await _roadblocks(engine, servers, _what_failed(Question(name, rtype), resolution))
    if not roadblocks:
        return resolution
    details = {"servers": ", ".join(map(str, roadblocks)), "records": next(iter(roadblocks.values()))}
    outcome = ""
    if fallback:
        direct = await engine_for(iterating).resolve(name, rtype)
        if direct.verdict.security is not Security.INDETERMINATE:
            outcome = ", so the name servers were asked directly"
            return direct.with_findings(resolving.RESOLVER_STRIPS(*subject(name, rtype), **details, outcome=outcome))
        outcome = ", and the name servers cannot be reached without it"
    # What such a resolver gave says nothing about the zone.
    finding = resolving.RESOLVER_STRIPS(*subject(name, rtype), **details, outcome=outcome)
    return Resolution(Verdict(Security.INDETERMINATE, (finding.as_error(),)))


def _what_failed(asked: Question, resolution: Resolution) -> Question:
    """The question itself, or one for the keys of a zone above its name."""
    cause = resolution.verdict.findings[0]
    zones = (zone for zone in names.ancestry(asked.name) if subject(zone, rtypes.DNSKEY) == (cause.name, cause.type))
    return next((Question(zone, rtypes.DNSKEY) for zone in zones), asked)


async def _roadblocks(engine: Engine, servers: list[Server], failed: Question) -> dict[Server, str]:
    anchor = next((zone for zone in names.ancestry(failed.name) if zone in engine.validated.chain.anchors), None)
    if anchor is None:
        return {}
    found = await asyncio.gather(*(roadblock_at(server, engine.upstream, anchor, failed) for server in servers))
    return {server: roadblock for server, roadblock in zip(servers, found, strict=True) if roadblock}

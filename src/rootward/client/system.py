"""Ask the system's resolvers, and do without them if they cannot carry DNSSEC (RFC 8027 §5)."""

import asyncio
from collections.abc import Callable

from msgspec import structs

from rootward.findings import resolving
from rootward.findings.model import Finding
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
    """Resolve through the system's resolvers.

    If that fails because they cannot carry DNSSEC, and `fallback` is on, iterate by the routes in `iterating`.
    """
    endpoints = addresses.system_resolvers() or [("127.0.0.1", addresses.DNS_PORT)]
    servers = [Server(*endpoint) for endpoint in endpoints]
    engine = engine_for(structs.replace(iterating, forward={names.ROOT: servers}))
    resolution = await engine.resolve(name, rtype)
    if resolution.verdict.is_usable:
        return resolution
    roadblocks = await _roadblocks(engine, servers, _what_failed(Question(name, rtype), resolution))
    if not roadblocks:
        return resolution

    def roadblock_finding(outcome: str) -> Finding:
        return resolving.RESOLVER_STRIPS(
            *subject(name, rtype),
            servers=", ".join(map(str, roadblocks)),
            records=next(iter(roadblocks.values())),
            outcome=outcome,
        )

    outcome = ""
    if fallback:
        direct = await engine_for(iterating).resolve(name, rtype)
        if direct.verdict.security is not Security.INDETERMINATE:
            return direct.with_findings(roadblock_finding(", so the name servers were asked directly"))
        outcome = ", and the name servers cannot be reached without it"
    # What such a resolver gave says nothing about the zone.
    return Resolution(Verdict(Security.INDETERMINATE, (roadblock_finding(outcome).as_error(),)))


def _what_failed(asked: Question, resolution: Resolution) -> Question:
    """The question that failed: the one that was asked, or a DNSKEY query for a zone above its name."""
    cause = resolution.verdict.findings[0]
    for zone in names.ancestry(asked.name):
        if subject(zone, rtypes.DNSKEY) == (cause.name, cause.type):
            return Question(zone, rtypes.DNSKEY)
    return asked


async def _roadblocks(engine: Engine, servers: list[Server], failed: Question) -> dict[Server, str]:
    """The servers that cannot carry DNSSEC, each with what it does not carry."""
    anchor = next((zone for zone in names.ancestry(failed.name) if zone in engine.validation.chain.anchors), None)
    if anchor is None:
        return {}
    results = await asyncio.gather(*(roadblock_at(server, engine.upstream, anchor, failed) for server in servers))
    return {server: roadblock for server, roadblock in zip(servers, results, strict=True) if roadblock}

"""Ask the system's resolvers, and do without them if they strip DNSSEC."""

from collections.abc import Callable

from msgspec import structs

from rootward.findings import resolving, signing
from rootward.net import addresses
from rootward.resolver.cuts import Routes
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.upstream import Server
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes
from rootward.wire.rrset import subject

_STRIPPED = {signing.SIGNATURE_MISSING.code, resolving.DNSKEY_MISSING.code, resolving.PROOF_MISSING.code}
UNUSED_TYPE = 65280
"""Of private use. Asking for it draws a denial from any name."""


async def resolve(
    name: bytes, rtype: int, iterating: Routes, engine_for: Callable[[Routes], Engine], *, fallback: bool
) -> Resolution:
    servers = [Server(*server) for server in addresses.system_resolvers() or [("127.0.0.1", addresses.DNS_PORT)]]
    engine = engine_for(structs.replace(iterating, forward={names.ROOT: servers}))
    resolution = await engine.resolve(name, rtype)
    if resolution.verdict.is_usable or not await _strips(engine, name, rtype, resolution):
        return resolution
    outcome = ""
    if fallback:
        direct = await engine_for(iterating).resolve(name, rtype)
        outcome = ", and the name servers cannot be reached without it"
        if direct.verdict.security is not Security.INDETERMINATE:
            resolution, outcome = direct, ", so the name servers were asked directly"
    finding = resolving.RESOLVER_STRIPS(*subject(name, rtype), servers=", ".join(map(str, servers)), outcome=outcome)
    verdict = structs.replace(resolution.verdict, findings=(*resolution.verdict.findings, finding))
    return structs.replace(resolution, verdict=verdict)


async def _strips(engine: Engine, name: bytes, rtype: int, resolution: Resolution) -> bool:
    """A broken zone looks the same. So the test is a denial from the anchor's own zone, which needs keys and proofs."""
    anchor = next((zone for zone in names.ancestry(name) if zone in engine.validated.chain.anchors), None)
    cause = resolution.verdict.findings[0]
    if anchor is None or (cause.code not in _STRIPPED and (cause.name, cause.type) == subject(name, rtype)):
        return False
    findings = (await engine.resolve(anchor, UNUSED_TYPE)).verdict.findings
    return any(
        found.code in _STRIPPED
        or (found.code == resolving.NO_SERVER_ANSWERED.code and found.type == rtypes.to_text(rtypes.DNSKEY))
        for found in findings
    )

"""Ask every server of the parent zone for the DS RRset. Only what they all say is evidence."""

import asyncio
import secrets
from collections.abc import Sequence

from rootward.client import assembly
from rootward.dnssec import anchors
from rootward.keymgr.policy_file import PolicyFile
from rootward.net import addresses, client
from rootward.resolver import hints
from rootward.resolver.cache.delegations import DelegationCache
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Server, ServerFailed, ServerUnreachable, Upstream
from rootward.wire import message, names, rtypes
from rootward.wire.message import AA, CD, Question
from rootward.wire.records import Ds

_PATIENCE = 5


class Unclear(Exception):
    """Its text says why."""


async def ds_of(apex: bytes, file: PolicyFile, now: int) -> tuple[frozenset[Ds], int]:
    """With the longest TTL. Listed servers are believed, but those looked up must match a validated answer."""
    hosts: list[Sequence[Server]] = [[Server(*addresses.parse_endpoint(text))] for text in file.parent_servers]
    validated = None
    if not hosts:
        hosts, validated = await _discover(apex, file, now)
    answers = [one for found in await asyncio.gather(*(_ask_host(host, apex) for host in hosts)) for one in found]
    sets = {records for records, _ in answers} | ({validated} if validated is not None else set())
    if len(sets) != 1:
        raise Unclear("its servers do not all have the same DS records yet")
    return sets.pop(), max(ttl for _, ttl in answers)


async def _discover(apex: bytes, file: PolicyFile, now: int) -> tuple[list[Sequence[Server]], frozenset[Ds]]:
    routes = assembly.routes(hints.from_file(file.root_hints) if file.root_hints else None, port=file.upstream_port)
    trusted = anchors.read_texts(None, now) if file.anchors is None else anchors.read_files(file.anchors, now)
    engine, cuts = (
        assembly.engine(Settings(routes), trusted, clock=lambda: now),
        DelegationCache(routes, 0, lambda: now),
    )
    found = await _resolve(engine, apex, rtypes.DS)
    records = frozenset(
        Ds.from_wire(data) for rrset in found.answer if rrset.rtype == rtypes.DS for data in rrset.rdatas
    )
    for zone in list(names.ancestry(apex))[1:]:
        answer = (await _resolve(engine, zone, rtypes.NS)).answer
        if answer and (answer[0].owner, answer[0].rtype) == (zone, rtypes.NS):
            hosts: list[Sequence[Server]] = []
            for host in answer[0].rdatas:
                both = await asyncio.gather(*(_resolve(engine, host.lower(), t) for t in (rtypes.A, rtypes.AAAA)))
                hosts.append(
                    cuts.servers_at(r for one in both for r in one.answer if r.rtype in (rtypes.A, rtypes.AAAA))
                )
            return hosts, records
    raise Unclear("the zone has no parent")


async def _resolve(engine: Engine, name: bytes, rtype: int) -> Resolution:
    if not (resolution := await engine.resolve(name, rtype)).verdict.is_usable:
        raise Unclear(str(resolution.verdict.findings[0]).rstrip("."))
    return resolution


async def _ask_host(servers: Sequence[Server], apex: bytes) -> list[tuple[frozenset[Ds], int]]:
    """An address may be out of reach, as IPv6 often is, if another of that host answers."""
    outcomes = await asyncio.gather(*(_ask(server, apex) for server in servers))
    if not (answers := [outcome for outcome in outcomes if outcome]):
        raise Unclear(f"{servers[0]} did not answer" if servers else "one of its servers has no address")
    return answers


async def _ask(server: Server, apex: bytes) -> tuple[frozenset[Ds], int] | None:
    upstream, question = Upstream(client.exchange, lambda: secrets.randbits(16)), Question(apex, rtypes.DS)
    try:
        response = await asyncio.wait_for(upstream.ask(server, question, CD), _PATIENCE)
    except (ServerUnreachable, TimeoutError):
        return None
    except ServerFailed as error:
        raise Unclear(f"{server} {error}") from None
    if not response.flags & AA or any(r.rtype == rtypes.SOA and r.owner.lower() == apex for r in response.authority):
        raise Unclear(f"{server} does not answer for the parent zone")
    rrsets = [rrset for rrset in message.group(response.answer) if (rrset.owner, rrset.rtype) == (apex, rtypes.DS)]
    return frozenset(Ds.from_wire(data) for r in rrsets for data in r.rdatas), max([r.ttl for r in rrsets], default=0)

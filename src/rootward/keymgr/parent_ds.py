"""Ask every server of the parent zone for the DS RRset. A DS is confirmed only if all the servers agree."""

import asyncio
import secrets
from collections.abc import Sequence

from rootward.client import assembly
from rootward.dnssec import anchors
from rootward.keymgr.observed_ds import ObservedDs
from rootward.keymgr.policy_file import PolicyFile
from rootward.net import addresses, client
from rootward.resolver import hints
from rootward.resolver.cache.delegations import DelegationCache, Routes
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Server, ServerFailed, ServerUnreachable, Upstream
from rootward.wire import message, names, rtypes
from rootward.wire.message import AA, CD, Question
from rootward.wire.records import Ds

_TIMEOUT = 5
"""Seconds to wait for one address."""
_ADDRESS_TYPES = (rtypes.A, rtypes.AAAA)

_Host = Sequence[Server]
"""The addresses of one name server."""


class Unclear(Exception):
    """What the parent publishes could not be established. The exception's text says why."""


async def ds_of(apex: bytes, file: PolicyFile, now: int) -> ObservedDs:
    """The zone's DS RRset at the parent, with the longest TTL that any server gave. Raises Unclear.

    Servers that the policy lists are believed. Servers that are looked up must also match a validated answer.
    """
    hosts: list[_Host] = [[Server(*addresses.parse_endpoint(text))] for text in file.parent_servers]
    distinct_rrsets: set[frozenset[Ds]] = set()
    if not hosts:
        routes = _routes(file)
        engine = _engine(file, routes, now)
        delegations = DelegationCache(routes, 0, lambda: now)
        distinct_rrsets.add(await _validated_ds(engine, apex))
        hosts = await _parent_hosts(engine, delegations, apex)

    answers_by_host = await asyncio.gather(*(_ask_host(host, apex) for host in hosts))
    answers = [answer for host_answers in answers_by_host for answer in host_answers]
    distinct_rrsets.update(answer.records for answer in answers)
    if len(distinct_rrsets) != 1:
        raise Unclear("its servers do not all have the same DS records yet")
    return ObservedDs(distinct_rrsets.pop(), max(answer.ttl for answer in answers))


def _routes(file: PolicyFile) -> Routes:
    root_servers = hints.from_file(file.root_hints) if file.root_hints else None
    return assembly.routes(root_servers, port=file.upstream_port)


def _engine(file: PolicyFile, routes: Routes, now: int) -> Engine:
    """A validating resolver with the policy's trust anchors, or else the root's."""
    trusted = anchors.read_texts(None, now) if file.anchors is None else anchors.read_files(file.anchors, now)
    return assembly.engine(Settings(routes), trusted, clock=lambda: now)


async def _validated_ds(engine: Engine, apex: bytes) -> frozenset[Ds]:
    resolution = await _resolve(engine, apex, rtypes.DS)
    ds_rrsets = [rrset for rrset in resolution.answer if rrset.rtype == rtypes.DS]
    return frozenset(Ds.from_wire(data) for rrset in ds_rrsets for data in rrset.rdatas)


async def _parent_hosts(engine: Engine, delegations: DelegationCache, apex: bytes) -> list[_Host]:
    """The name servers of the closest zone above `apex`."""
    for ancestor in list(names.ancestry(apex))[1:]:
        answer = (await _resolve(engine, ancestor, rtypes.NS)).answer
        if answer and answer[0].owner == ancestor and answer[0].rtype == rtypes.NS:
            return [await _addresses_of(engine, delegations, host.lower()) for host in answer[0].rdatas]
    raise Unclear("the zone has no parent")


async def _addresses_of(engine: Engine, delegations: DelegationCache, host: bytes) -> _Host:
    resolutions = await asyncio.gather(*(_resolve(engine, host, rtype) for rtype in _ADDRESS_TYPES))
    rrsets = [rrset for resolution in resolutions for rrset in resolution.answer]
    return delegations.servers_at(rrset for rrset in rrsets if rrset.rtype in _ADDRESS_TYPES)


async def _resolve(engine: Engine, name: bytes, rtype: int) -> Resolution:
    """Resolve a question. Raises Unclear if the answer is bogus or indeterminate."""
    resolution = await engine.resolve(name, rtype)
    if not resolution.verdict.is_usable:
        raise Unclear(str(resolution.verdict.findings[0]).rstrip("."))
    return resolution


async def _ask_host(host: _Host, apex: bytes) -> list[ObservedDs]:
    """Ask each address of a name server. An address may be unreachable, as IPv6 often is, if another answers."""
    if not host:
        raise Unclear("one of its servers has no address")
    outcomes = await asyncio.gather(*(_ask(server, apex) for server in host))
    answers = [outcome for outcome in outcomes if outcome is not None]
    if not answers:
        raise Unclear(f"{host[0]} did not answer")
    return answers


async def _ask(server: Server, apex: bytes) -> ObservedDs | None:
    """Ask one address for the DS RRset. None if it does not answer."""
    upstream = Upstream(client.exchange, lambda: secrets.randbits(16))
    try:
        response = await asyncio.wait_for(upstream.ask(server, Question(apex, rtypes.DS), CD), _TIMEOUT)
    except (ServerUnreachable, TimeoutError):
        return None
    except ServerFailed as error:
        raise Unclear(f"{server} {error}") from None

    is_from_child = any(record.rtype == rtypes.SOA and record.owner.lower() == apex for record in response.authority)
    if not response.flags & AA or is_from_child:
        raise Unclear(f"{server} does not answer for the parent zone")
    rrsets = [rrset for rrset in message.group(response.answer) if rrset.owner == apex and rrset.rtype == rtypes.DS]
    records = frozenset(Ds.from_wire(data) for rrset in rrsets for data in rrset.rdatas)
    return ObservedDs(records, max((rrset.ttl for rrset in rrsets), default=0))

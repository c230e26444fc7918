"""Get KEY, SIG and NXT records, also from servers that know nothing of them (RFC 2065 §8.2). Nothing is judged."""

from collections.abc import AsyncGenerator, Callable
from typing import NamedTuple

from msgspec import structs

from rootward import limits
from rootward.cache import Cache
from rootward.dnssec.nsec3 import covers
from rootward.findings import legacy as faults
from rootward.findings.errors import IndeterminateError
from rootward.legacy.signatures import only_by
from rootward.resolver.cache.infrastructure import InfrastructureCache
from rootward.resolver.iterator.iterator import Iterator
from rootward.resolver.iterator.zone_query import Asker
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import QueryMode, Server, Transport, Upstream
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import AA, Message, Question, Record
from rootward.wire.records import Nxt, type_covered
from rootward.wire.rrset import IN, RRset, memory_of, subject

_LINK_LIFE = 30


class _Link(NamedTuple):
    nxt: RRset
    expires: float


class _SigsAttached(Upstream):
    """It passes SIGs off as RRSIGs, so that the usual iteration keeps them with their RRsets. Real RRSIGs go."""

    async def exchange(self, server: Server, question: Question, flags: int, way: QueryMode) -> Message:
        response = await super().exchange(server, question, flags, way)
        answer, authority, additional = map(_relabelled, (response.answer, response.authority, response.additional))
        flags = response.flags
        if question.rtype in (rtypes.SIG, rtypes.RRSIG):
            answer = response.answer
        elif not answer and question.rtype == rtypes.KEY:  # RFC 2065 §3.7: a referral has the subzone's KEY.
            answer = [r for r in authority + additional if r.owner.lower() == question.name and _is_of_key(r)]
        if answer and question.rtype == rtypes.KEY:  # A superzone's KEY comes from a server that is not its own.
            flags |= AA
        return structs.replace(response, flags=flags, answer=answer, authority=authority, additional=additional)


def _relabelled(records: list[Record]) -> list[Record]:
    old = [record for record in records if record.rtype not in (rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3)]
    return [structs.replace(record, rtype=rtypes.RRSIG) if record.rtype == rtypes.SIG else record for record in old]


def _is_of_key(record: Record) -> bool:
    return (
        record.rclass == IN
        and (type_covered(record.rdata) if record.rtype == rtypes.RRSIG else record.rtype) == rtypes.KEY
    )


def side_of(zone: bytes, nxt: RRset) -> RRset:
    """RFC 2065 §5.6: of the two NXTs at a cut, the one that is this zone's."""
    is_apex = nxt.owner == zone
    rdatas = tuple(data for data in nxt.rdatas if (rtypes.SOA in Nxt.from_wire(data).types) == is_apex)
    return structs.replace(only_by(zone, nxt), rdatas=rdatas)


class Source:
    """Its methods raise IndeterminateError and OverBudget."""

    def __init__(self, settings: Settings, transport: Transport, clock: Clock, random: Callable[[], int]) -> None:
        self.upstream = _SigsAttached(transport, random)
        infrastructure = InfrastructureCache(settings.cache_size * 2 // 100, clock, random, settings.server_timeout)
        asker = Asker(self.upstream, infrastructure, {rtypes.NXT})
        routes = structs.replace(settings.routes, minimises=False, primes=False)
        timeout = settings.query_timeout or limits.QUERY_TIME.value
        self._iterator = Iterator(routes, asker, settings.cache_size * 13 // 100, clock, timeout)
        self._clock = clock
        self._links: Cache[tuple[bytes, bytes], _Link] = Cache(settings.cache_size * 5 // 100)

    @property
    def memory(self) -> int:
        return self._iterator.memory + self._links.size

    async def fetch(self, name: bytes, rtype: int, budget: Budget) -> Reply:
        return (await self._iterator.fetch(name, rtype, budget))[0]

    async def ask(self, zone: bytes, name: bytes, rtype: int, budget: Budget) -> Reply | None:
        """The servers of that zone, whatever the name."""
        return await self._iterator.ask_servers_of(zone, Question(name, rtype), budget)

    async def rrset(self, zone: bytes, name: bytes, rtype: int, budget: Budget) -> RRset | None:
        reply = await self.ask(zone, name, rtype, budget)
        return reply.answer[0] if reply and reply.kind is Kind.ANSWER else None

    async def key_in_superzone(self, zone: bytes, name: bytes, budget: Budget) -> RRset | None:
        """The zone's KEY RRset at a name. If its servers only refer, the subzone may hold the signed copy."""
        reply = await self.ask(zone, name, rtypes.KEY, budget)
        if reply:
            return reply.answer[0] if reply.kind is Kind.ANSWER else None
        reply = await self.fetch(name, rtypes.KEY, budget)
        if reply.zone != name:
            return None
        if reply.kind is Kind.ANSWER:
            keys = reply.answer[0]
            if not only_by(zone, keys).signatures:
                keys = await self._with_all_sigs(name, keys, budget)
            if only_by(zone, keys).signatures:
                return keys
        raise _unobtainable(zone, name, rtypes.KEY)

    async def with_sigs(self, zone: bytes, rrset: RRset, budget: Budget, *, by_zone: bool = False) -> RRset:
        """RFC 2065 §4.3: if it came without its SIGs, or without the zone's, they are asked for."""
        if (only_by(zone, rrset) if by_zone else rrset).signatures or not names.is_within(rrset.owner, zone):
            return rrset
        return await self._with_all_sigs(zone, rrset, budget)

    async def _with_all_sigs(self, zone: bytes, rrset: RRset, budget: Budget) -> RRset:
        reply = await self.ask(zone, rrset.owner, rtypes.SIG, budget)
        if reply is None and rrset.rtype in (rtypes.KEY, rtypes.DS, rtypes.NXT):
            raise _unobtainable(zone, rrset.owner, rtypes.SIG)
        sigs = reply.answer[0].rdatas if reply and reply.kind is Kind.ANSWER else ()
        return rrset.signed_by((*rrset.signatures, *(data for data in sigs if type_covered(data) == rrset.rtype)))

    async def nxt_sets(self, zone: bytes, reply: Reply, budget: Budget) -> AsyncGenerator[list[RRset], None]:
        """The zone's NXTs that may bear on a name, the cheapest first: the reply's, the name's own, and the chain's."""
        given = [side_of(zone, r) for r in reply.authority if r.rtype == rtypes.NXT]
        given = [rrset for rrset in given if rrset.rdatas and names.is_within(rrset.owner, zone)]
        if given:
            yield await self._signed(zone, given, budget)
        elif reply.kind is Kind.NO_DATA and (own := await self.nxt_at(zone, reply.name, budget)):
            yield await self._signed(zone, [own], budget)
        yield await self._signed(zone, await self._walk(zone, reply.name, budget), budget)

    async def _signed(self, zone: bytes, nxts: list[RRset], budget: Budget) -> list[RRset]:
        return [only_by(zone, await self.with_sigs(zone, rrset, budget)) for rrset in nxts]

    async def nxt_at(self, zone: bytes, name: bytes, budget: Budget) -> RRset | None:
        """RFC 2065 §5.6: at a cut, a server that knows nothing of NXT refers, or gives only the subzone's."""
        reply = await self.ask(zone, name, rtypes.NXT, budget)
        if reply and reply.kind is not Kind.ANSWER:
            return None
        if reply and (own := side_of(zone, reply.answer[0])).rdatas:
            return own
        raise _unobtainable(zone, name, rtypes.NXT)

    async def _walk(self, zone: bytes, name: bytes, budget: Budget) -> list[RRset]:
        wildcards = map(names.wildcard, [zone, *names.descent(zone, name)][:-1])
        wanted = [names.sort_key(one) for one in (name, *wildcards)]
        found = []
        owner = zone
        while rrset := await self._link_at(zone, owner, budget):
            following = Nxt.from_wire(rrset.rdatas[0]).next_name.lower()
            start, end = names.sort_key(owner), names.sort_key(following)
            found += [rrset] if any(key == start or covers(start, end, key) for key in wanted) else []
            if not start < end <= max(wanted):
                break
            owner = following
        return found

    async def _link_at(self, zone: bytes, owner: bytes, budget: Budget) -> RRset | None:
        """Links are kept for a moment, so that a walk which ran out of queries gets further the next time."""
        link = self._links.get((zone, owner))
        if link and self._clock() < link.expires:
            return link.nxt.with_ttl(max(link.nxt.ttl - _LINK_LIFE, 0))
        nxt = await self.nxt_at(zone, owner, budget)
        if nxt:
            expires = self._clock() + min(nxt.ttl, _LINK_LIFE)
            self._links.put((zone, owner), _Link(nxt, expires), memory_of([nxt]))
        return nxt


def _unobtainable(zone: bytes, name: bytes, rtype: int) -> IndeterminateError:
    return IndeterminateError(faults.RECORD_UNOBTAINABLE(*subject(name, rtype), zone=names.to_text(zone)))

"""Get KEY, SIG and NXT records, also from servers that know nothing of them (RFC 2065 §8.2). Nothing is judged."""

import contextlib
from collections.abc import Callable

from msgspec import structs

from rootward.dnssec.nsec3 import covers
from rootward.findings.errors import IndeterminateError
from rootward.legacy.signatures import only_by
from rootward.resolver.asking import Asker
from rootward.resolver.cuts import Routes
from rootward.resolver.infrastructure import Infrastructure
from rootward.resolver.iterator import Iterator
from rootward.resolver.upstream import Server, Transport, Upstream, Way
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import AA, Message, Question, Record
from rootward.wire.records import Nxt, type_covered
from rootward.wire.rrset import IN, RRset

_CAPACITY = 4_000_000


class _SigsAttached(Upstream):
    """It passes SIGs off as RRSIGs, so that the usual iteration keeps them with their RRsets. Real RRSIGs go."""

    async def exchange(self, server: Server, question: Question, flags: int, way: Way) -> Message:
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

    def __init__(self, routes: Routes, transport: Transport, clock: Clock, random: Callable[[], int]) -> None:
        asker = Asker(_SigsAttached(transport, random), Infrastructure(_CAPACITY, clock, random), {rtypes.NXT})
        self._iterator = Iterator(structs.replace(routes, minimises=False, primes=False), asker, _CAPACITY, clock)

    async def fetch(self, name: bytes, rtype: int, budget: Budget) -> Reply:
        return (await self._iterator.fetch(name, rtype, budget))[0]

    async def ask(self, zone: bytes, name: bytes, rtype: int, budget: Budget) -> Reply | None:
        """The servers of that zone, whatever the name."""
        return await self._iterator.ask_servers_of(zone, Question(name, rtype), budget)

    async def rrset(self, zone: bytes, name: bytes, rtype: int, budget: Budget) -> RRset | None:
        reply = await self.ask(zone, name, rtype, budget)
        return reply.answer[0] if reply and reply.kind is Kind.ANSWER else None

    async def with_sigs(self, zone: bytes, rrset: RRset, budget: Budget, *, by_zone: bool = False) -> RRset:
        """RFC 2065 §4.3: if it came without its SIGs, or without the zone's, they are asked for."""
        if (only_by(zone, rrset) if by_zone else rrset).signatures:
            return rrset
        reply = None
        with contextlib.suppress(IndeterminateError):
            reply = await self.ask(zone, rrset.owner, rtypes.SIG, budget)
        sigs = reply.answer[0].rdatas if reply and reply.kind is Kind.ANSWER else ()
        return rrset.signed_by((*rrset.signatures, *(data for data in sigs if type_covered(data) == rrset.rtype)))

    async def nxts(self, zone: bytes, reply: Reply, budget: Budget) -> list[RRset]:
        """The zone's NXTs that bear on a name: those that came with the reply, or else by walking the chain to it."""
        found = [side_of(zone, r) for r in reply.authority if r.rtype == rtypes.NXT]
        found = [rrset for rrset in found if rrset.rdatas and names.is_within(rrset.owner, zone)]
        if not found and reply.kind is Kind.NO_DATA and (own := await self.nxt_at(zone, reply.name, budget)):
            found = [own]
        found = found or await self._walk(zone, reply.name, budget)
        return [only_by(zone, await self.with_sigs(zone, rrset, budget)) for rrset in found]

    async def nxt_at(self, zone: bytes, name: bytes, budget: Budget) -> RRset | None:
        rrset = await self.rrset(zone, name, rtypes.NXT, budget)
        return own if rrset and (own := side_of(zone, rrset)).rdatas else None

    async def _walk(self, zone: bytes, name: bytes, budget: Budget) -> list[RRset]:
        wildcards = map(names.wildcard, [zone, *names.descent(zone, name)][:-1])
        wanted, found, owner = [names.sort_key(one) for one in (name, *wildcards)], [], zone
        while rrset := await self.nxt_at(zone, owner, budget):
            following = Nxt.from_wire(rrset.rdatas[0]).next_name.lower()
            start, end = names.sort_key(owner), names.sort_key(following)
            found += [rrset] if any(key == start or covers(start, end, key) for key in wanted) else []
            if not start < end <= max(wanted):
                break
            owner = following
        return found

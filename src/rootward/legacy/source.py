"""Fetch KEY, SIG and NXT records, even from servers that know nothing of them (RFC 2065 §8.2).

Nothing is validated here.
"""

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
from rootward.resolver.iterator.zone_query import ZoneQuerier
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import QueryMode, Server, Transport, Upstream
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import AA, Message, Question, Record
from rootward.wire.records import Nxt, type_covered
from rootward.wire.rrset import IN, RRset, memory_of, subject

_WALK_CACHE_SECONDS = 30


class _CachedNxt(NamedTuple):
    """An NXT RRset that was met on a walk along a zone's chain."""

    nxt: RRset
    expires: float


class _SigsAttached(Upstream):
    """An upstream that relabels SIGs as RRSIGs, so that the usual iterator keeps them with their RRsets.

    It drops real RRSIG, NSEC and NSEC3 records.
    """

    async def exchange(self, server: Server, question: Question, flags: int, mode: QueryMode) -> Message:
        response = await super().exchange(server, question, flags, mode)
        answer = _relabelled(response.answer)
        authority = _relabelled(response.authority)
        additional = _relabelled(response.additional)
        flags = response.flags
        if question.rtype in (rtypes.SIG, rtypes.RRSIG):
            answer = response.answer
        elif not answer and question.rtype == rtypes.KEY:  # RFC 2065 §3.7: a referral has the subzone's KEY.
            at_name = [record for record in authority + additional if record.owner.lower() == question.name]
            answer = [record for record in at_name if _is_key_or_its_sig(record)]
        if answer and question.rtype == rtypes.KEY:  # A superzone's KEY comes from a server that is not its own.
            flags |= AA
        return structs.replace(response, flags=flags, answer=answer, authority=authority, additional=additional)


def _relabelled(records: list[Record]) -> list[Record]:
    relabelled = []
    for record in records:
        if record.rtype == rtypes.SIG:
            relabelled.append(structs.replace(record, rtype=rtypes.RRSIG))
        elif record.rtype not in (rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3):
            relabelled.append(record)
    return relabelled


def _is_key_or_its_sig(record: Record) -> bool:
    if record.rclass != IN:
        return False
    if record.rtype == rtypes.RRSIG:
        return type_covered(record.rdata) == rtypes.KEY
    return record.rtype == rtypes.KEY


def side_of(zone: bytes, nxt: RRset) -> RRset:
    """Of the two NXT records at a zone cut, the record that is this zone's, with its SIGs (RFC 2065 §5.6)."""
    is_apex = nxt.owner == zone
    rdatas = tuple(data for data in nxt.rdatas if (rtypes.SOA in Nxt.from_wire(data).types) == is_apex)
    return structs.replace(only_by(zone, nxt), rdatas=rdatas)


class Source:
    """Fetches the records that a legacy validator needs. Its methods raise IndeterminateError and OverBudget."""

    def __init__(self, settings: Settings, transport: Transport, clock: Clock, random: Callable[[], int]) -> None:
        self.upstream = _SigsAttached(transport, random)
        infrastructure = InfrastructureCache(settings.cache_size * 2 // 100, clock, random, settings.server_timeout)
        asker = ZoneQuerier(self.upstream, infrastructure, {rtypes.NXT})
        routes = structs.replace(settings.routes, minimises=False, primes=False)
        timeout = settings.query_timeout or limits.QUERY_TIME.value
        self._iterator = Iterator(routes, asker, settings.cache_size * 13 // 100, clock, timeout)
        self._clock = clock
        self._walk_cache: Cache[tuple[bytes, bytes], _CachedNxt] = Cache(settings.cache_size * 5 // 100)

    @property
    def memory(self) -> int:
        return self._iterator.memory + self._walk_cache.size

    async def fetch(self, name: bytes, rtype: int, budget: Budget) -> Reply:
        """Resolve a question by following referrals."""
        return (await self._iterator.fetch(name, rtype, budget))[0]

    async def ask(self, zone: bytes, name: bytes, rtype: int, budget: Budget) -> Reply | None:
        """Ask the servers of that zone, whatever the name. None if they only refer."""
        return await self._iterator.ask_servers_of(zone, Question(name, rtype), budget)

    async def rrset(self, zone: bytes, name: bytes, rtype: int, budget: Budget) -> RRset | None:
        """The RRset with which the zone's servers answer the question, if they do."""
        reply = await self.ask(zone, name, rtype, budget)
        return _answer_of(reply)

    async def key_in_superzone(self, zone: bytes, name: bytes, budget: Budget) -> RRset | None:
        """The zone's KEY RRset at a name. If its servers only refer, the subzone may hold the signed copy."""
        reply = await self.ask(zone, name, rtypes.KEY, budget)
        if reply:
            return _answer_of(reply)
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
        """The RRset with its SIGs, which are asked for if it came with none (RFC 2065 §4.3).

        With `by_zone`, only the zone's own SIGs count.
        """
        relevant = only_by(zone, rrset) if by_zone else rrset
        if relevant.signatures or not names.is_within(rrset.owner, zone):
            return rrset
        return await self._with_all_sigs(zone, rrset, budget)

    async def _with_all_sigs(self, zone: bytes, rrset: RRset, budget: Budget) -> RRset:
        """Ask the zone's servers for the SIGs at the RRset's name, and add those that cover it."""
        reply = await self.ask(zone, rrset.owner, rtypes.SIG, budget)
        if reply is None and rrset.rtype in (rtypes.KEY, rtypes.DS, rtypes.NXT):
            raise _unobtainable(zone, rrset.owner, rtypes.SIG)
        all_sigs = _answer_of(reply)
        if all_sigs is None:
            return rrset
        covering = [data for data in all_sigs.rdatas if type_covered(data) == rrset.rtype]
        return rrset.signed_by((*rrset.signatures, *covering))

    async def nxt_sets(self, zone: bytes, reply: Reply, budget: Budget) -> AsyncGenerator[list[RRset], None]:
        """The zone's NXTs that may bear on a name, the cheapest first: the reply's, the name's own, and the chain's."""
        in_reply = [side_of(zone, rrset) for rrset in reply.authority if rrset.rtype == rtypes.NXT]
        in_reply = [rrset for rrset in in_reply if rrset.rdatas and names.is_within(rrset.owner, zone)]
        if in_reply:
            yield await self._signed(zone, in_reply, budget)
        elif reply.kind is Kind.NODATA:
            at_name = await self.nxt_at(zone, reply.name, budget)
            if at_name:
                yield await self._signed(zone, [at_name], budget)
        from_chain = await self._walk(zone, reply.name, budget)
        yield await self._signed(zone, from_chain, budget)

    async def _signed(self, zone: bytes, nxts: list[RRset], budget: Budget) -> list[RRset]:
        return [only_by(zone, await self.with_sigs(zone, rrset, budget)) for rrset in nxts]

    async def nxt_at(self, zone: bytes, name: bytes, budget: Budget) -> RRset | None:
        """The zone's NXT at a name, or None if its servers say that there is none.

        At a zone cut, a server that knows nothing of NXT refers, or gives only the subzone's NXT (RFC 2065 §5.6). The
        zone's NXT is then unobtainable.
        """
        reply = await self.ask(zone, name, rtypes.NXT, budget)
        if reply and reply.kind is not Kind.ANSWER:
            return None
        if reply:
            nxt = side_of(zone, reply.answer[0])
            if nxt.rdatas:
                return nxt
        raise _unobtainable(zone, name, rtypes.NXT)

    async def _walk(self, zone: bytes, name: bytes, budget: Budget) -> list[RRset]:
        """Walk the NXT chain from the apex, for the NXTs that match or cover the name and each wildcard above it."""
        ancestors = [zone, *names.descent(zone, name)][:-1]
        targets = [names.sort_key(target) for target in (name, *map(names.wildcard, ancestors))]
        nxts = []
        owner = zone
        while rrset := await self._cached_nxt_at(zone, owner, budget):
            following = Nxt.from_wire(rrset.rdatas[0]).next_name.lower()
            start = names.sort_key(owner)
            end = names.sort_key(following)
            if any(target == start or covers(start, end, target) for target in targets):
                nxts.append(rrset)
            if not start < end <= max(targets):  # The chain has wrapped around, or passed the last target.
                break
            owner = following
        return nxts

    async def _cached_nxt_at(self, zone: bytes, owner: bytes, budget: Budget) -> RRset | None:
        """Like `nxt_at`, but cached for a moment, so that a walk which ran out of queries gets further next time."""
        cached = self._walk_cache.get((zone, owner))
        if cached and self._clock() < cached.expires:
            return cached.nxt.with_ttl(max(cached.nxt.ttl - _WALK_CACHE_SECONDS, 0))
        nxt = await self.nxt_at(zone, owner, budget)
        if nxt:
            expires = self._clock() + min(nxt.ttl, _WALK_CACHE_SECONDS)
            self._walk_cache.put((zone, owner), _CachedNxt(nxt, expires), memory_of([nxt]))
        return nxt


def _answer_of(reply: Reply | None) -> RRset | None:
    """The RRset that answers the question, or None for any other kind of reply."""
    if reply and reply.kind is Kind.ANSWER:
        return reply.answer[0]
    return None


def _unobtainable(zone: bytes, name: bytes, rtype: int) -> IndeterminateError:
    return IndeterminateError(faults.RECORD_UNOBTAINABLE(*subject(name, rtype), zone=names.to_text(zone)))

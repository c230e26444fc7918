"""Follow referrals from the closest known cut down to an answer (RFC 1034 §5.3.3, RFC 9156). Nothing is validated."""

import contextlib
from collections.abc import Hashable
from itertools import takewhile

from msgspec import Struct, structs

from rootward import limits
from rootward.cache import Cache
from rootward.findings.errors import IndeterminateError
from rootward.resolver.asking import Asker, Useful
from rootward.resolver.cuts import Cut, Cuts, Routes
from rootward.resolver.scrub import REFERRAL, Referral
from rootward.resolver.upstream import Server
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.denial import signers
from rootward.validator.proof import is_parent_side
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import holder_of
from rootward.wire import names, rtypes, times
from rootward.wire.message import Question
from rootward.wire.records import Nsec
from rootward.wire.rrset import memory_of

_ONE_LABEL_STEPS = 4
"""RFC 9156 §2.3."""
_PROBE_TRIES = 3
_EVIDENCE_TTL = 5
_FAILURE_TTL = 5
_PRIME_AGAIN = 300
_HOST_ALIASES = 4


class _Search(Struct, frozen=True):
    budget: Budget
    waiting: frozenset[bytes] = frozenset()
    """The zones whose name servers this search is for. It cannot look those up again."""


class Iterator:
    def __init__(self, routes: Routes, asker: Asker, capacity: int, clock: Clock) -> None:
        self._routes, self._asker, self._clock = routes, asker, clock
        self._cuts = Cuts(routes, capacity // 2, clock)
        self._addresses: Cache[Question, tuple[tuple[Server, ...], float]] = Cache(capacity // 4)
        self._uncut: Cache[bytes, float] = Cache(capacity // 8)
        """Until when each name is known to be no zone cut."""
        self._evidence: Cache[bytes, tuple[Reply, float]] = Cache(capacity // 8)

    @property
    def memory(self) -> int:
        return self._cuts.memory + self._addresses.size + self._uncut.size + self._evidence.size

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: tuple[Hashable, ...] = ()) -> list[Reply]:
        if rtype == rtypes.DS and (evidence := self._evidence_for(name, avoid)) and evidence.answer:
            return [evidence]
        search, question = _Search(budget), Question(name, rtype)
        replies = await self._descend(question, search, avoid, minimise=self._routes.minimises)
        if rtype == rtypes.DS and not self._routes.minimises and _is_from_child(replies[0]):
            # RFC 4035 §4.2: a server of the child and the grandparent has hidden the parent. Look for it.
            replies = await self._descend(question, search, avoid, minimise=True)
        for rrset in replies[0].authority:
            if rrset.rtype == rtypes.NSEC and is_parent_side(Nsec.from_wire(rrset.rdatas[0]).types):
                self._note(Reply(rrset.owner, rtypes.DS, Kind.NO_DATA, (), (rrset,), replies[0].zone, None, REFERRAL))
        return replies

    async def fetch_for_chain(
        self, name: bytes, rtype: int, budget: Budget, avoid: tuple[Hashable, ...]
    ) -> list[Reply]:
        """A referral has usually just brought the DS, or its denial (RFC 4035 §3.1.4)."""
        evidence = self._evidence_for(name, avoid) if rtype == rtypes.DS else None
        return [evidence] if evidence else await self.fetch(name, rtype, budget, avoid)

    async def ask_servers_of(self, zone: bytes, question: Question, budget: Budget) -> Reply | None:
        """About any name at all, so only a signature can vouch for the reply. None if they refer it."""
        search = _Search(budget)
        if not (cut := self._cuts.closest(zone)).is_recursive and cut.zone != zone:
            await self._descend(Question(zone, rtypes.SOA), search, (), minimise=False)
            cut = self._cuts.closest(zone)
        result = await self._ask(structs.replace(cut, zone=names.ROOT), question, search)
        return None if isinstance(result, Referral) else result[0]

    def has_ds(self, name: bytes, signer: bytes) -> bool:
        evidence = self._evidence_for(name, ())
        return evidence is not None and any(signer in signers(rrset) for rrset in evidence.answer)

    def _evidence_for(self, name: bytes, avoid: tuple[Hashable, ...]) -> Reply | None:
        entry = self._evidence.get(name)
        return entry[0] if entry and self._clock() <= entry[1] and REFERRAL not in avoid else None

    def _note(self, ds: Reply) -> None:
        if ds.answer or ds.authority:
            until = self._clock() + min(ds.ttl, _EVIDENCE_TTL)
            self._evidence.put(ds.name, (ds, until), 300 + memory_of(ds.answer + ds.authority))

    async def _descend(
        self, question: Question, search: _Search, avoid: tuple[Hashable, ...], *, minimise: bool
    ) -> list[Reply]:
        holder = holder_of(question.name, question.rtype)
        cut = self._cuts.closest(holder)
        if cut is self._cuts.hints and self._routes.primes:
            cut = await self._prime(search)
        probes = _probes(cut.zone, question.name) if minimise and not cut.is_recursive else []
        while True:
            referral = await self._probe(cut, probes, search) if probes else None
            result = referral or await self._ask(cut, question, search, avoid)
            if not isinstance(result, Referral):
                return [result[0], *takewhile(lambda r: not self._cuts.is_routed_away(r.name, r.zone), result[1:])]
            self._note(result.ds)
            cut = self._cuts.learn(result, cut)

    async def _probe(self, cut: Cut, probes: list[bytes], search: _Search) -> Referral | None:
        """Use up names until one gives a referral. Some servers deny empty non-terminals, or fail on them."""
        while probes:
            name = probes.pop(0)
            if len(name) <= len(cut.zone) or self._clock() < (self._uncut.get(name) or 0):
                continue
            result = await self._ask_about(cut, name, search)
            if result is None or isinstance(result, Referral):
                return result
            reply = result[0]
            if reply.kind is Kind.NO_NAME or (reply.answer and reply.answer[0].rtype == rtypes.DNAME):
                break
            self._uncut.put(name, self._clock() + min(reply.ttl, times.HOUR), len(name))
        return None

    async def _ask_about(self, cut: Cut, name: bytes, search: _Search) -> Useful | None:
        """RFC 9156 §2.1 leaves the type free. One more with NS is better than giving the whole name away."""
        for rtype, most in ((rtypes.A, _PROBE_TRIES), (rtypes.NS, 1)):
            with contextlib.suppress(IndeterminateError):
                return await self._ask(cut, Question(name, rtype), search, most=most)
        return None

    async def _ask(
        self, cut: Cut, question: Question, search: _Search, avoid: tuple[Hashable, ...] = (), most: int = 1000
    ) -> Useful:
        lookups = [Question(host, rtype) for host in cut.hosts for rtype in (rtypes.A, rtypes.AAAA)]
        known = [(lookup, self._known_addresses(lookup)) for lookup in lookups]
        unknown = [lookup for lookup, servers in known if servers is None and cut.zone not in search.waiting]
        if found := [server for lookup, servers in known for server in (*(servers or ()), *self._cuts.glue(lookup))]:
            cut = structs.replace(cut, servers=(*cut.servers, *found))

        async def more() -> tuple[Server, ...] | None:
            if not unknown:
                return None
            lookup = unknown.pop(0)
            servers = await self._look_up(lookup, _Search(search.budget, search.waiting | {cut.zone}))
            return servers + self._cuts.glue(lookup)

        return await self._asker.ask(cut, question, search.budget, more, avoid, most)

    def _known_addresses(self, lookup: Question) -> tuple[Server, ...] | None:
        entry = self._addresses.get(lookup)
        return entry[0] if entry and self._clock() < entry[1] else None

    async def _look_up(self, lookup: Question, search: _Search) -> tuple[Server, ...]:
        if (servers := self._known_addresses(lookup)) is not None:
            return servers
        search.budget.spend(limits.NAME_SERVER_LOOKUPS)
        question, ttl = lookup, times.DAY
        try:
            for _ in range(_HOST_ALIASES):
                replies = await self._descend(question, search, (), minimise=self._routes.minimises)
                ttl = min([ttl, *(reply.ttl for reply in replies)])
                if replies[-1].target is None:
                    break
                question = Question(replies[-1].target, lookup.rtype)
            servers = self._cuts.servers_at(replies[-1].answer) if replies[-1].kind is Kind.ANSWER else ()
        except IndeterminateError:
            # Inside another look-up, the failure may be only that of going round in a circle.
            servers, ttl = (), _FAILURE_TTL if len(search.waiting) == 1 else 0
        self._addresses.put(lookup, (servers, self._clock() + ttl), 200 + len(lookup.name) + 150 * len(servers))
        return servers

    async def _prime(self, search: _Search) -> Cut:
        """The hints stay as they are if it fails, and in use while it runs."""
        cut = structs.replace(self._cuts.hints, expires=self._clock() + _PRIME_AGAIN)
        self._cuts.remember(cut)
        with contextlib.suppress(IndeterminateError):
            result = await self._ask(cut, Question(names.ROOT, rtypes.NS), search, most=_PROBE_TRIES)
            if isinstance(result, list) and (servers := self._cuts.servers_at(result[0].glue)):
                cut = Cut(names.ROOT, servers, expires=self._clock() + min(result[0].ttl, times.DAY))
                self._cuts.remember(cut)
        return structs.replace(cut, expires=self._cuts.hints.expires)


def _probes(zone: bytes, name: bytes) -> list[bytes]:
    """The names to ask about before the whole one. A run of service labels hides no cut worth the query."""
    if len(names.parent(name)) <= len(zone):
        return []
    steps = names.descent(zone, name)[:-1]
    while steps and all(names.first_label(step).startswith(b"_") for step in (steps[-1], name)):
        steps.pop()
    first, rest = steps[:_ONE_LABEL_STEPS], steps[_ONE_LABEL_STEPS:]
    stride = max(1, -(-len(rest) // (limits.MINIMISED_QUERIES.value - _ONE_LABEL_STEPS)))
    return first + rest[::-stride][::-1]


def _is_from_child(reply: Reply) -> bool:
    return reply.name != reply.zone and any(r.rtype == rtypes.SOA and r.owner == reply.name for r in reply.authority)

"""Follow referrals from the closest known cut down to an answer (RFC 1034 §5.3.3, RFC 9156). Nothing is validated."""

import contextlib
from collections.abc import Generator, Sequence
from functools import partial
from itertools import product, takewhile

from msgspec import Struct, field, structs

from rootward import limits
from rootward.cache import Cache
from rootward.findings.errors import IndeterminateError
from rootward.resolver.cache.delegations import DelegationCache, Routes, ZoneCut
from rootward.resolver.iterator.attempts import RetryPolicy
from rootward.resolver.iterator.classify import Useful
from rootward.resolver.iterator.more_servers import Lookup, MoreServers
from rootward.resolver.iterator.referral_ds import ReferralDsCache
from rootward.resolver.iterator.zone_query import Asker
from rootward.resolver.scrub import Referral
from rootward.resolver.upstream import Server
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import BESIDE_ALIAS, Kind, Reply
from rootward.validator.retry import Avoid, LocalFailure
from rootward.validator.validator import holder_of
from rootward.wire import names, rtypes, times
from rootward.wire.message import Question

_ONE_LABEL_STEPS = 4
"""RFC 9156 §2.3."""
_FAILURE_TTL = 5
_PRIME_AGAIN = 300
_ASK_PARENT_AGAIN = 10
_HOST_ALIASES = 4
_NOT_BY_ALIAS = frozenset({rtypes.A, rtypes.CNAME, rtypes.DNSKEY, *BESIDE_ALIAS})

_BRIEFLY = RetryPolicy(patience=0, most_tries=6)
_ONCE = RetryPolicy(patience=0, fewest_tries=1, most_tries=1)
_AFTER_BOGUS_DATA = RetryPolicy(patience=2.5)


class _Search(Struct, frozen=True):
    budget: Budget
    waiting: frozenset[bytes] = frozenset()
    """The zones whose name servers this search is for. It cannot look those up again."""
    fresh: set[bytes] = field(default_factory=set)
    """The zones to which it has been referred. Asking their parents again would tell it nothing."""
    looked_up: set[Question] = field(default_factory=set)


class _ZoneMoved(Exception):
    """The parent no longer gives the delegation that was cached."""


class Iterator:
    """`query_timeout` is the time that a whole client query has, of which each step takes only a part."""

    def __init__(
        self, routes: Routes, asker: Asker, capacity: int, clock: Clock, query_timeout: float = limits.QUERY_TIME.value
    ) -> None:
        self._routes = routes
        self._asker = asker
        self._clock = clock
        self._query_timeout = query_timeout
        self._cuts = DelegationCache(routes, capacity // 2, clock)
        self._evidence = ReferralDsCache(capacity // 8, clock)
        self._addresses: Cache[Question, tuple[tuple[Server, ...], float]] = Cache(capacity // 4)
        self._uncut: Cache[bytes, float] = Cache(capacity // 16)
        """Until when each name is known to be no zone cut."""
        self._last_lookups: Cache[bytes, int] = Cache(capacity // 32)
        """For each zone, the position among its name servers of the one that was last looked up."""
        self._parent_asked: Cache[bytes, float] = Cache(capacity // 32)

    @property
    def memory(self) -> int:
        caches = self._addresses, self._uncut, self._evidence.replies, self._last_lookups, self._parent_asked
        return self._cuts.memory + sum(cache.size for cache in caches)

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid = ()) -> list[Reply]:
        if rtype == rtypes.DS and (evidence := self._evidence.find(name, avoid)) and evidence.answer:
            return [evidence]
        search = _Search(budget)
        question = Question(name, rtype)
        try:
            replies = await self._descend(question, search, avoid, minimise=self._routes.minimises)
        except IndeterminateError as error:
            if avoid or isinstance(error, LocalFailure) or not (alias := await self._alias_at(question, search)):
                raise
            return [alias]
        if rtype == rtypes.DS and not self._routes.minimises and _is_from_child(replies[0]):
            # RFC 4035 §4.2: a server of the child and the grandparent has hidden the parent. Look for it.
            replies = await self._descend(question, search, avoid, minimise=True)
        self._evidence.note_delegations_in(replies[0])
        return replies

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
        """A referral has usually just brought the DS, or its denial."""
        evidence = self._evidence.find(name, avoid) if rtype == rtypes.DS else None
        return [evidence] if evidence else await self.fetch(name, rtype, budget, avoid)

    async def ask_servers_of(self, zone: bytes, question: Question, budget: Budget) -> Reply | None:
        """About any name at all, so only a signature can vouch for the reply. None if they refer it."""
        search = _Search(budget)
        if not (cut := self._cuts.closest(zone)).is_recursive and cut.zone != zone:
            await self._descend(Question(zone, rtypes.SOA), search, (), minimise=False)
            cut = self._cuts.closest(zone)
        result = await self._ask(structs.replace(cut, zone=names.ROOT), question, search)
        return None if isinstance(result, Referral) else result[0]

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return self._evidence.shows_cut(name, signer)

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        for reply in replies:
            if isinstance(reply.source, Server):
                self._asker.infrastructure.gave_bogus_data(reply.source, reply.zone)

    async def _descend(self, question: Question, search: _Search, avoid: Avoid, *, minimise: bool) -> list[Reply]:
        holder = holder_of(question.name, question.rtype)
        cut = await self._start_for(holder, search)
        probes = _probes(cut.zone, question.name) if minimise and not cut.is_recursive else []
        while True:
            try:
                referral = await self._probe(cut, probes, search) if probes else None
                result = referral or await self._ask(cut, question, search, avoid)
            except _ZoneMoved:
                return await self._descend(question, search, avoid, minimise=minimise)
            if not isinstance(result, Referral):
                return [result[0], *takewhile(lambda r: not self._cuts.is_routed_away(r.name, r.zone), result[1:])]
            cut = self._follow(result, cut, search)

    async def _alias_at(self, question: Question, search: _Search) -> Reply | None:
        """Some load balancers fail on every type but A. A CNAME that they give for that holds for all types."""
        cut = self._cuts.closest(question.name)
        if cut.is_recursive or question.rtype in _NOT_BY_ALIAS:
            return None
        with contextlib.suppress(IndeterminateError, _ZoneMoved):
            result = await self._ask(cut, Question(question.name, rtypes.A), search, effort=_BRIEFLY)
            if isinstance(result, list) and result[0].kind is Kind.ALIAS:
                return structs.replace(result[0], rtype=question.rtype)
        return None

    async def _start_for(self, name: bytes, search: _Search) -> ZoneCut:
        cut = self._cuts.closest(name)
        return await self._prime(search) if cut is self._cuts.hints and self._routes.primes else cut

    def _follow(self, referral: Referral, parent: ZoneCut, search: _Search) -> ZoneCut:
        self._evidence.note(referral.ds)
        search.fresh.add(referral.servers.owner)
        return self._cuts.learn(referral, parent)

    async def _probe(self, cut: ZoneCut, probes: list[bytes], search: _Search) -> Referral | None:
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

    async def _ask_about(self, cut: ZoneCut, name: bytes, search: _Search) -> Useful | None:
        """RFC 9156 §2.1 leaves the type free. One more with NS is better than giving the whole name away."""
        for rtype, effort in ((rtypes.A, _BRIEFLY), (rtypes.NS, _ONCE)):
            try:
                return await self._ask(cut, Question(name, rtype), search, effort=effort)
            except LocalFailure:
                raise
            except IndeterminateError:
                continue
        return None

    async def _ask(
        self, cut: ZoneCut, question: Question, search: _Search, avoid: Avoid = (), effort: RetryPolicy | None = None
    ) -> Useful:
        """Raises IndeterminateError, OverBudget and _ZoneMoved."""
        lookups = [Question(host, rtype) for host in cut.hosts for rtype in self._cuts.address_types]
        found = [server for lookup in lookups for server in self._servers_known_by(lookup)]
        with_found = structs.replace(cut, servers=(*cut.servers, *found)) if found else cut
        delay = self._asker.infrastructure.expected_wait() if lookups else 0
        more = MoreServers(self._lookups_for(cut, search), partial(self._parent_check, cut, search), delay)
        effort = effort or self._effort_for(cut, avoid)
        return await self._asker.ask(with_found, question, search.budget, more, avoid, effort)

    def _effort_for(self, cut: ZoneCut, avoid: Avoid) -> RetryPolicy:
        """A forwarder has the whole of the work to do, so it gets most of the time."""
        if any(isinstance(source, Server) for source in avoid):
            return _AFTER_BOGUS_DATA
        return RetryPolicy(patience=self._query_timeout * (0.8 if cut.is_recursive else 0.5))

    # Name servers without glue

    def _servers_known_by(self, lookup: Question) -> tuple[Server, ...]:
        return (self._known_addresses(lookup) or ()) + self._cuts.glue(lookup)

    def _known_addresses(self, lookup: Question) -> tuple[Server, ...] | None:
        entry = self._addresses.get(lookup)
        return entry[0] if entry and self._clock() < entry[1] else None

    def _lookups_for(self, cut: ZoneCut, search: _Search) -> Generator[Lookup, None, None]:
        """One address family goes first, so that the second finds the way to each name server's zone in the cache."""
        if cut.zone in search.waiting:
            return
        inner = structs.replace(search, waiting=search.waiting | {cut.zone})
        first, *others = self._cuts.address_types[:: -1 if self._asker.infrastructure.lacks_ipv4() else 1]
        unreachable: set[bytes] = set()
        tried = []
        for host in self._hosts_in_turn(cut):
            tried.append(host)
            yield self._look_up(Question(host, first), inner, unreachable)
        for host, rtype in product(tried, others):
            if host not in unreachable:
                yield self._look_up(Question(host, rtype), inner, unreachable)

    def _hosts_in_turn(self, cut: ZoneCut) -> Generator[bytes, None, None]:
        """One question looks up only a few name servers. The next goes on from there, so that each gets its turn."""
        last = self._last_lookups.get(cut.zone)
        start = 0 if last is None else last + 1
        left = limits.HOSTS_PER_DELEGATION.value
        for position in range(start, start + len(cut.hosts)):
            host = cut.hosts[position % len(cut.hosts)]
            lookups = [Question(host, rtype) for rtype in self._cuts.address_types]
            is_needed = any(self._known_addresses(lookup) is None for lookup in lookups)
            # Another question may have found the addresses since this one began.
            if left > 0 and (is_needed or any(map(self._servers_known_by, lookups))):
                left -= is_needed
                self._last_lookups.put(cut.zone, position % len(cut.hosts), len(cut.zone))
                yield host

    async def _look_up(self, lookup: Question, search: _Search, unreachable: set[bytes]) -> tuple[Server, ...]:
        """If the name server's own zone gives no answer, its name is added to `unreachable`."""
        if self._known_addresses(lookup) is not None:
            return self._servers_known_by(lookup)
        # Zones that serve each other lead to the same look-up by several ways. A repeat counts as a query would.
        search.budget.spend(limits.UPSTREAM_QUERIES if lookup in search.looked_up else limits.NAME_SERVER_LOOKUPS)
        search.looked_up.add(lookup)
        try:
            servers, ttl = await self._addresses_of(lookup, search)
        except LocalFailure:
            raise
        except IndeterminateError:
            unreachable.add(lookup.name)
            # Inside another look-up, the failure may be only that of going round in a circle.
            servers = ()
            ttl = _FAILURE_TTL if len(search.waiting) == 1 else 0
        self._addresses.put(lookup, (servers, self._clock() + ttl), 200 + len(lookup.name) + 150 * len(servers))
        return servers + self._cuts.glue(lookup)

    async def _addresses_of(self, lookup: Question, search: _Search) -> tuple[tuple[Server, ...], int]:
        """With their TTL."""
        question = lookup
        ttl = times.DAY
        for _ in range(_HOST_ALIASES):
            replies = await self._descend(question, search, (), minimise=self._routes.minimises)
            believed = [reply for reply in replies if not reply.is_hearsay]
            ttl = min([ttl, *(reply.ttl for reply in believed)])
            last = believed[-1]
            if last.target is None:
                return self._cuts.servers_at(last.answer), ttl
            question = Question(last.target, lookup.rtype)
        return (), ttl

    # Zones that move

    def _parent_check(self, cut: ZoneCut, search: _Search) -> Lookup | None:
        """None if the delegation is not one from the cache, or if this search has checked it already."""
        if not self._cuts.is_learnt(cut) or cut.zone in search.fresh:
            return None
        search.fresh.add(cut.zone)
        return self._check_delegation(cut, search)

    async def _check_delegation(self, cut: ZoneCut, search: _Search) -> tuple[Server, ...]:
        """Raises _ZoneMoved, also if another question has found that out."""
        asked = self._parent_asked.get(cut.zone)
        if asked is None or not asked <= self._clock() < asked + _ASK_PARENT_AGAIN:
            try:
                await self._ask_parent(cut.zone, search)
            finally:
                self._parent_asked.put(cut.zone, self._clock(), len(cut.zone))
        current = self._cuts.closest(cut.zone)
        if current.zone != cut.zone or not cut.has_servers_of(current):
            raise _ZoneMoved
        return ()

    async def _ask_parent(self, zone: bytes, search: _Search) -> None:
        """If the parent fails as well, the cached delegation is the best that there is."""
        parent = self._cuts.closest(names.parent(zone))
        with contextlib.suppress(IndeterminateError):
            result = await self._ask(parent, Question(zone, rtypes.NS), search, effort=_BRIEFLY)
            self._cuts.forget(zone)
            if isinstance(result, Referral):
                self._follow(result, parent, search)

    async def _prime(self, search: _Search) -> ZoneCut:
        """The hints stay as they are if it fails, and in use while it runs."""
        cut = structs.replace(self._cuts.hints, expires=self._clock() + _PRIME_AGAIN)
        self._cuts.remember(cut)
        with contextlib.suppress(IndeterminateError):
            result = await self._ask(cut, Question(names.ROOT, rtypes.NS), search, effort=_BRIEFLY)
            if isinstance(result, list) and (servers := self._cuts.servers_at(result[0].glue)):
                cut = ZoneCut(names.ROOT, servers, expires=self._clock() + min(result[0].ttl, times.DAY))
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

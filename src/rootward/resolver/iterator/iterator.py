"""Follow referrals from the closest known zone cut down to an answer (RFC 1034 §5.3.3, RFC 9156).

Nothing is validated here.
"""

import contextlib
import math
from collections.abc import Sequence
from functools import partial

from msgspec import structs

from rootward import limits
from rootward.cache import Cache
from rootward.findings.errors import IndeterminateError
from rootward.resolver.cache.delegations import DelegationCache, Routes, ZoneCut
from rootward.resolver.iterator.attempts import RetryPolicy
from rootward.resolver.iterator.classify import UsefulResponse
from rootward.resolver.iterator.more_servers import Lookup, MoreServers
from rootward.resolver.iterator.name_server_addresses import NameServerAddresses
from rootward.resolver.iterator.referral_ds import ReferralDsCache
from rootward.resolver.iterator.search import Search
from rootward.resolver.iterator.zone_query import ZoneQuerier
from rootward.resolver.scrub import Referral
from rootward.resolver.upstream import Server
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import TYPES_BESIDE_CNAME, Kind, Reply
from rootward.validator.retry import Avoid, LocalFailure
from rootward.validator.validator import holder_of
from rootward.wire import names, rtypes, times
from rootward.wire.message import Question

_ONE_LABEL_STEPS = 4
"""QNAME minimisation adds one label at a time for this many queries, and then several (RFC 9156 §2.3)."""
_PRIME_AGAIN = 300
_ASK_PARENT_AGAIN = 10
_TYPES_WITHOUT_CNAME_FALLBACK = frozenset({rtypes.A, rtypes.CNAME, rtypes.DNSKEY, *TYPES_BESIDE_CNAME})

_BRIEFLY = RetryPolicy(patience=0, most_tries=6)
_ONCE = RetryPolicy(patience=0, fewest_tries=1, most_tries=1)
_AFTER_BOGUS_DATA = RetryPolicy(patience=2.5)
# The parts of a client query's time for which one zone's servers are waited for.
_FORWARDER_SHARE = 0.8
_AUTHORITATIVE_SHARE = 0.5


class _ZoneMoved(Exception):
    """The parent no longer gives the delegation that was cached."""


class Iterator:
    """Gets unvalidated replies by iteration, or from a forwarder.

    `query_timeout` is the time that a whole client query has, of which each step takes only a part.
    """

    def __init__(
        self,
        routes: Routes,
        querier: ZoneQuerier,
        capacity: int,
        clock: Clock,
        query_timeout: float = limits.QUERY_TIME.value,
    ) -> None:
        self._routes = routes
        self._querier = querier
        self._clock = clock
        self._query_timeout = query_timeout
        self._delegations = DelegationCache(routes, capacity // 2, clock)
        self._referral_ds = ReferralDsCache(capacity // 8, clock)
        descend = partial(self._descend, avoid=(), minimise=routes.minimises)
        self._addresses = NameServerAddresses(descend, self._delegations, querier.infrastructure, capacity, clock)
        self._not_zone_cuts: Cache[bytes, float] = Cache(capacity // 16)
        """Until when each name is known to be no zone cut."""
        self._parent_asked: Cache[bytes, float] = Cache(capacity // 32)
        """When each zone's delegation was last checked at its parent."""

    @property
    def memory(self) -> int:
        caches = self._not_zone_cuts, self._referral_ds.replies, self._parent_asked
        return self._delegations.memory + self._addresses.memory + sum(cache.size for cache in caches)

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid = ()) -> list[Reply]:
        """The reply for the name, and any that follow it in a CNAME chain, from a source that is not in `avoid`.

        Raises IndeterminateError and OverBudget.
        """
        if rtype == rtypes.DS:
            ds_reply = self._referral_ds.find(name, avoid)
            if ds_reply and ds_reply.answer:
                return [ds_reply]
        search = Search(budget)
        question = Question(name, rtype)
        try:
            replies = await self._descend(question, search, avoid, minimise=self._routes.minimises)
        except IndeterminateError as error:
            if avoid or isinstance(error, LocalFailure):
                raise
            cname = await self._cname_at(question, search)
            if not cname:
                raise
            return [cname]
        if rtype == rtypes.DS and not self._routes.minimises and _is_from_child(replies[0]):
            # RFC 4035 §4.2: a server of the child and the grandparent has hidden the parent. Look for it.
            replies = await self._descend(question, search, avoid, minimise=True)
        self._referral_ds.note_delegations_in(replies[0])
        return replies

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
        """`fetch` for a chain of trust. A referral has usually just brought the DS, or its denial."""
        if rtype == rtypes.DS:
            ds_reply = self._referral_ds.find(name, avoid)
            if ds_reply:
                return [ds_reply]
        return await self.fetch(name, rtype, budget, avoid)

    async def ask_servers_of(self, zone: bytes, question: Question, budget: Budget) -> Reply | None:
        """Ask a zone's servers about any name at all. None if they answer with a referral.

        There is no bailiwick check, so only a signature can vouch for the reply.
        """
        search = Search(budget)
        cut = self._delegations.closest(zone)
        if not cut.is_recursive and cut.zone != zone:
            await self._descend(Question(zone, rtypes.SOA), search, (), minimise=False)
            cut = self._delegations.closest(zone)
        result = await self._ask(structs.replace(cut, zone=names.ROOT), question, search)
        if isinstance(result, Referral):
            return None
        return result[0]

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return self._referral_ds.shows_cut(name, signer)

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        for reply in replies:
            if isinstance(reply.source, Server):
                self._querier.infrastructure.gave_bogus_data(reply.source, reply.zone)

    async def _descend(self, question: Question, search: Search, avoid: Avoid, *, minimise: bool) -> list[Reply]:
        """Follow referrals until a server answers the question."""
        holder = holder_of(question.name, question.rtype)
        cut = await self._start_for(holder, search)
        minimised_names = []
        if minimise and not cut.is_recursive:
            minimised_names = _minimised_names(cut.zone, question.name)
        while True:
            try:
                referral = None
                if minimised_names:
                    referral = await self._ask_minimised(cut, minimised_names, search)
                result = referral or await self._ask(cut, question, search, avoid)
            except _ZoneMoved:
                return await self._descend(question, search, avoid, minimise=minimise)
            if isinstance(result, Referral):
                cut = self._follow(result, cut, search)
                continue
            # Where the CNAME chain enters a stub or forward zone, that zone's own servers must be asked.
            for index in range(1, len(result)):
                if self._delegations.is_routed_away(result[index].name, result[index].zone):
                    return result[:index]
            return result[:]  # Others who waited for the same response have the same list.

    async def _cname_at(self, question: Question, search: Search) -> Reply | None:
        """The CNAME or DNAME that a query for the name's A records brings, if any.

        Some load balancers fail on every type but A. A CNAME that they give for that holds for all types.
        """
        cut = self._delegations.closest(question.name)
        if cut.is_recursive or question.rtype in _TYPES_WITHOUT_CNAME_FALLBACK:
            return None
        with contextlib.suppress(IndeterminateError, _ZoneMoved):
            result = await self._ask(cut, Question(question.name, rtypes.A), search, retry_policy=_BRIEFLY)
            if isinstance(result, list) and result[0].kind is Kind.CNAME_OR_DNAME:
                return structs.replace(result[0], rtype=question.rtype)
        return None

    async def _start_for(self, name: bytes, search: Search) -> ZoneCut:
        """The zone cut to start from. If that is the root hints, they may be primed first."""
        cut = self._delegations.closest(name)
        if cut is self._delegations.hints and self._routes.primes:
            return await self._prime(search)
        return cut

    def _follow(self, referral: Referral, parent: ZoneCut, search: Search) -> ZoneCut:
        """Cache what a referral has brought, and return the child's zone cut."""
        self._referral_ds.note(referral.ds)
        search.fresh.add(referral.servers.owner)
        return self._delegations.learn(referral, parent)

    async def _ask_minimised(self, cut: ZoneCut, minimised_names: list[bytes], search: Search) -> Referral | None:
        """Ask about the minimised names in turn, taking each off the list, until one gives a referral.

        NXDOMAIN or a failure only ends this: some servers deny empty non-terminals, or fail on them.
        """
        while minimised_names:
            name = minimised_names.pop(0)
            if len(name) <= len(cut.zone) or self._clock() < (self._not_zone_cuts.get(name) or 0):
                continue
            result = await self._ask_about(cut, name, search)
            if result is None or isinstance(result, Referral):
                return result
            reply = result[0]
            if reply.kind is Kind.NXDOMAIN or (reply.answer and reply.answer[0].rtype == rtypes.DNAME):
                break
            self._not_zone_cuts.put(name, self._clock() + min(reply.ttl, times.HOUR), len(name))
        return None

    async def _ask_about(self, cut: ZoneCut, name: bytes, search: Search) -> UsefulResponse | None:
        """Ask about one minimised name. None if that fails.

        RFC 9156 §2.1 leaves the type free. After A, one more query with NS is better than giving the whole name away.
        """
        for rtype, retry_policy in ((rtypes.A, _BRIEFLY), (rtypes.NS, _ONCE)):
            try:
                return await self._ask(cut, Question(name, rtype), search, retry_policy=retry_policy)
            except LocalFailure:
                raise
            except IndeterminateError:
                continue
        return None

    async def _ask(
        self,
        cut: ZoneCut,
        question: Question,
        search: Search,
        avoid: Avoid = (),
        retry_policy: RetryPolicy | None = None,
    ) -> UsefulResponse:
        """Put the question to the zone's servers, looking their addresses up as needed.

        Raises IndeterminateError, OverBudget and _ZoneMoved.
        """
        lookups = [Question(host, rtype) for host in cut.hosts for rtype in self._delegations.address_types]
        known_servers = [server for lookup in lookups for server in self._addresses.known_servers(lookup)]
        with_known_servers = cut
        if known_servers:
            with_known_servers = structs.replace(cut, servers=(*cut.servers, *known_servers))
        delay = self._querier.infrastructure.expected_wait() if lookups else 0
        ask_parent = partial(self._parent_check, cut, search)
        more = MoreServers(self._addresses.lookups_for(cut, search), ask_parent, delay)
        retry_policy = retry_policy or self._retry_policy_for(cut, avoid)
        return await self._querier.ask(with_known_servers, question, search.budget, more, avoid, retry_policy)

    def _retry_policy_for(self, cut: ZoneCut, avoid: Avoid) -> RetryPolicy:
        """How hard to try by default. A forwarder has the whole of the work to do, so it gets most of the time."""
        if any(isinstance(source, Server) for source in avoid):
            return _AFTER_BOGUS_DATA
        share = _FORWARDER_SHARE if cut.is_recursive else _AUTHORITATIVE_SHARE
        return RetryPolicy(patience=self._query_timeout * share)

    # Zones that move

    def _parent_check(self, cut: ZoneCut, search: Search) -> Lookup | None:
        """The check of a zone's delegation at its parent, for `MoreServers` to run.

        None if the delegation is not one from the cache, or if this search has checked it already.
        """
        if not self._delegations.is_learnt(cut) or cut.zone in search.fresh:
            return None
        search.fresh.add(cut.zone)
        return self._check_delegation(cut, search)

    async def _check_delegation(self, cut: ZoneCut, search: Search) -> tuple[Server, ...]:
        """Ask the parent about the zone, unless it has just been asked. This finds no servers itself.

        Raises _ZoneMoved if the delegation has changed, also if another question has found that out.
        """
        asked = self._parent_asked.get(cut.zone)
        if asked is None or not asked <= self._clock() < asked + _ASK_PARENT_AGAIN:
            try:
                await self._ask_parent(cut.zone, search)
            finally:
                self._parent_asked.put(cut.zone, self._clock(), len(cut.zone))
        current = self._delegations.closest(cut.zone)
        if current.zone != cut.zone or not cut.has_servers_of(current):
            raise _ZoneMoved
        return ()

    async def _ask_parent(self, zone: bytes, search: Search) -> None:
        """Replace the cached delegation with what the parent says now.

        If the parent fails as well, the cached delegation is the best that there is.
        """
        parent = self._delegations.closest(names.parent(zone))
        with contextlib.suppress(IndeterminateError):
            result = await self._ask(parent, Question(zone, rtypes.NS), search, retry_policy=_BRIEFLY)
            self._delegations.forget(zone)
            if isinstance(result, Referral):
                self._follow(result, parent, search)

    async def _prime(self, search: Search) -> ZoneCut:
        """Ask the hints for the current root servers (RFC 8109).

        The hints stay as they are if it fails, and in use while it runs.
        """
        cut = structs.replace(self._delegations.hints, expires=self._clock() + _PRIME_AGAIN)
        self._delegations.remember(cut)
        with contextlib.suppress(IndeterminateError):
            result = await self._ask(cut, Question(names.ROOT, rtypes.NS), search, retry_policy=_BRIEFLY)
            if isinstance(result, list):
                servers = self._delegations.servers_at(result[0].glue)
                if servers:
                    cut = ZoneCut(names.ROOT, servers, expires=self._clock() + min(result[0].ttl, times.DAY))
                    self._delegations.remember(cut)
        return structs.replace(cut, expires=self._delegations.hints.expires)


def _minimised_names(zone: bytes, name: bytes) -> list[bytes]:
    """The names to ask about before the whole name (RFC 9156).

    A run of service labels hides no zone cut that is worth the query.
    """
    if len(names.parent(name)) <= len(zone):
        return []
    steps = names.descent(zone, name)[:-1]
    while steps and all(names.first_label(step).startswith(b"_") for step in (steps[-1], name)):
        steps.pop()
    first = steps[:_ONE_LABEL_STEPS]
    rest = steps[_ONE_LABEL_STEPS:]
    # The remaining queries are spread evenly over the remaining names, counting back from the longest.
    queries_left = limits.MINIMISED_QUERIES.value - _ONE_LABEL_STEPS
    stride = max(1, math.ceil(len(rest) / queries_left))
    longest_first = rest[::-stride]
    return first + longest_first[::-1]


def _is_from_child(reply: Reply) -> bool:
    """Whether the denial of a DS has the child zone's SOA, and so is not the parent's word."""
    if reply.name == reply.zone:
        return False
    return any(rrset.rtype == rtypes.SOA and rrset.owner == reply.name for rrset in reply.authority)

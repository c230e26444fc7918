"""Look up and cache the addresses of name servers that came without glue (RFC 1034 §5.3.3)."""

from collections.abc import Awaitable, Callable, Generator
from itertools import product

from msgspec import structs

from rootward import limits
from rootward.cache import Cache
from rootward.findings.errors import IndeterminateError
from rootward.resolver.cache.delegations import DelegationCache, ZoneCut
from rootward.resolver.cache.infrastructure import InfrastructureCache
from rootward.resolver.iterator.more_servers import Lookup
from rootward.resolver.iterator.search import Search
from rootward.resolver.upstream import Server
from rootward.validator.chain import Clock
from rootward.validator.reply import Reply
from rootward.validator.retry import LocalFailure
from rootward.wire import times
from rootward.wire.message import Question

Descend = Callable[[Question, Search], Awaitable[list[Reply]]]
"""Follows referrals down to the answer to a question."""

_FAILURE_TTL = 5
_MOST_HOST_CNAMES = 4


class NameServerAddresses:
    """The addresses of name servers, by host name and type. They are not validated, and no client is given them."""

    def __init__(
        self,
        descend: Descend,
        delegations: DelegationCache,
        infrastructure: InfrastructureCache,
        iterator_capacity: int,
        clock: Clock,
    ) -> None:
        self._descend = descend
        self._delegations = delegations
        self._infrastructure = infrastructure
        self._clock = clock
        self._addresses: Cache[Question, tuple[tuple[Server, ...], float]] = Cache(iterator_capacity // 4)
        self._last_lookups: Cache[bytes, int] = Cache(iterator_capacity // 32)
        """For each zone, the position among its name servers of the one that was last looked up."""

    @property
    def memory(self) -> int:
        return self._addresses.size + self._last_lookups.size

    def known_servers(self, lookup: Question) -> tuple[Server, ...]:
        """A name server's cached addresses of one type, whether they were looked up or came as glue."""
        return (self._known_addresses(lookup) or ()) + self._delegations.glue(lookup)

    def _known_addresses(self, lookup: Question) -> tuple[Server, ...] | None:
        """The cached result of an address look-up, which is empty after a failure. None if there is none."""
        if entry := self._addresses.get(lookup):
            servers, expires = entry
            if self._clock() < expires:
                return servers
        return None

    def lookups_for(self, cut: ZoneCut, search: Search) -> Generator[Lookup, None, None]:
        """The address look-ups for the zone's name servers, in the order in which to start them.

        One address family goes first, so that the second finds the delegation of each name server's zone in the cache.
        """
        if cut.zone in search.waiting:
            return
        inner = structs.replace(search, waiting=search.waiting | {cut.zone})
        address_types = self._delegations.address_types
        if self._infrastructure.lacks_ipv4():
            address_types = address_types[::-1]
        first, *others = address_types
        unreachable: set[bytes] = set()
        tried = []
        for host in self._hosts_in_turn(cut):
            tried.append(host)
            yield self._look_up(Question(host, first), inner, unreachable)
        for host, rtype in product(tried, others):
            if host not in unreachable:
                yield self._look_up(Question(host, rtype), inner, unreachable)

    def _hosts_in_turn(self, cut: ZoneCut) -> Generator[bytes, None, None]:
        """The names of the zone's name servers to look up.

        One question looks up only a few name servers. The next goes on from there, so that each gets its turn.
        """
        last = self._last_lookups.get(cut.zone)
        start = 0 if last is None else last + 1
        left = limits.HOSTS_PER_DELEGATION.value
        for position in range(start, start + len(cut.hosts)):
            host = cut.hosts[position % len(cut.hosts)]
            lookups = [Question(host, rtype) for rtype in self._delegations.address_types]
            is_needed = any(self._known_addresses(lookup) is None for lookup in lookups)
            # Another question may have found the addresses since this one began.
            if left > 0 and (is_needed or any(map(self.known_servers, lookups))):
                if is_needed:
                    left -= 1
                self._last_lookups.put(cut.zone, position % len(cut.hosts), len(cut.zone))
                yield host

    async def _look_up(self, lookup: Question, search: Search, unreachable: set[bytes]) -> tuple[Server, ...]:
        """Look up and cache a name server's addresses of one type.

        If the name server's own zone gives no answer, its name is added to `unreachable`.
        """
        if self._known_addresses(lookup) is not None:
            return self.known_servers(lookup)
        # Zones that serve each other lead to the same look-up by several paths. A repeat counts as a query would.
        if lookup in search.looked_up:
            search.budget.spend(limits.UPSTREAM_QUERIES)
        else:
            search.budget.spend(limits.NAME_SERVER_LOOKUPS)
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
        return servers + self._delegations.glue(lookup)

    async def _addresses_of(self, lookup: Question, search: Search) -> tuple[tuple[Server, ...], int]:
        """Resolve a name server's addresses, through a few CNAMEs if need be. Returns them and their TTL."""
        question = lookup
        ttl = times.DAY
        for _ in range(_MOST_HOST_CNAMES):
            replies = await self._descend(question, search)
            believed = [reply for reply in replies if not reply.may_lack_authority]
            ttl = min([ttl, *(reply.ttl for reply in believed)])
            last = believed[-1]
            if last.target is None:
                return self._delegations.servers_at(last.answer), ttl
            question = Question(last.target, lookup.rtype)
        return (), ttl

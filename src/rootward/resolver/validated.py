"""All that follows from one set of trust anchors. When they change, it is dropped whole."""

import asyncio
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from msgspec import structs

from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.resolver.cache.answers import UNCHECKED, AnswerCache
from rootward.resolver.cache.shared import VOUCHED, SharedCache, SharedChain
from rootward.resolver.resolution import Resolution, Walk
from rootward.resolver.rfc5011.tracker import AnchorTracker
from rootward.resolver.settings import Settings
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Chain, Clock, Source
from rootward.validator.reply import Reply
from rootward.validator.retry import Avoid, Fetch, first_good
from rootward.validator.rrsets import Authenticator
from rootward.validator.validator import Judged, Validator
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes

_VALIDATION_TIME_UNDER_CD = 2
"""A client that sets CD gets its data after this many seconds, whether better could be found or not."""
_THE_CACHE = "the cache"


class Replies(Source, Protocol):
    """The iterator, or records that are already at hand."""

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid = ()) -> list[Reply]: ...


class _Fetched(NamedTuple):
    link: Judged
    following: list[Reply]
    """The replies for the names that it leads to, which are still to be judged."""


class _BadReply(BogusError):
    def __init__(self, link: Judged) -> None:
        self.link = link


class Validated:
    """It is the chain's `Source`, so that a denial which it holds spares the query for a DS."""

    def __init__(
        self, keeper: AnchorTracker, insecure: Collection[bytes], iterator: Replies, settings: Settings, clock: Clock
    ) -> None:
        authenticator = Authenticator(settings.policy, settings.clock_skew)
        self._keeper = keeper
        self._iterator = iterator
        self._shared = settings.shared
        self._chain_source = SharedChain(settings.shared, iterator) if settings.shared else iterator
        self.revocations = keeper.revocations()
        self.chain = Chain(keeper.anchors(), insecure, authenticator, self, keeper, clock, settings.cache_size // 10)
        self.answers = AnswerCache(self.chain, settings.cache_size * 6 // 10, settings, clock)
        self._validator = Validator(self.chain, authenticator, clock)

    def cached(self, name: bytes, rtype: int, *, checking: bool, grace: int = 0) -> Resolution | None:
        """With `grace`, links that expired up to that many seconds ago will do."""
        walk = Walk(name, rtype, checking=checking)
        while walk.next:
            link = self.answers.find(walk.next, rtype, checking=checking)
            if link is None and grace:
                link = self.answers.find_stale(walk.next, rtype, grace, checking=checking)
            if link is None:
                return None
            walk.add(link)
        return walk.resolution()

    async def follow(self, name: bytes, rtype: int, *, checking: bool) -> Resolution:
        """Raises IndeterminateError and OverBudget."""
        walk = Walk(name, rtype, checking=checking)
        budget = Budget(name, rtype)
        following: list[Reply] = []
        while walk.next:
            if not following and (held := self.answers.find(walk.next, rtype, checking=checking)):
                walk.add(held)
                continue
            if checking:
                link, following = await self._next_link(walk.next, rtype, following, budget, self._iterator.fetch)
            else:
                link, following = await self._next_link_under_cd(walk.next, rtype, following, budget)
            kept = self.answers.keep(link)
            walk.add(_unless_contradicted(kept) if link.verdict.is_usable or not checking else link)
        return walk.resolution()

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
        held = self.answers.find(name, rtype, checking=True) if rtype == rtypes.DS and not avoid else None
        if held and held.reply.is_negative and not self.shows_cut(name, held.reply.zone, budget):
            return [structs.replace(held.reply, source=_THE_CACHE)]
        return await self._chain_source.fetch_for_chain(name, rtype, budget, avoid)

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return self._chain_source.shows_cut(name, signer, budget)

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        self._chain_source.note_bogus(replies)

    async def _next_link(self, name: bytes, rtype: int, at_hand: list[Reply], budget: Budget, fetch: Fetch) -> _Fetched:
        """Some servers prove the end of a chain only if they are asked for it, and some do not hold it at all."""
        if at_hand and (not at_hand[0].is_hearsay or _is_signed(at_hand[0])):
            link = await self._judge(at_hand[0], budget)
            if link.verdict.security is Security.SECURE or (link.verdict.is_usable and not at_hand[0].is_hearsay):
                return _Fetched(self._offered(at_hand[0], link), at_hand[1:])
        if self._shared and (borrowed := await self._borrow(self._shared, name, rtype, budget)):
            return _Fetched(borrowed, [])

        async def judge(replies: list[Reply]) -> _Fetched:
            link = await self._judge(replies[0], budget)
            # An opt-out span excuses a signature that fails, but that server's copy is still not a good one.
            if link.is_reply_at_fault and (not link.verdict.is_usable or _is_signed(replies[0])):
                raise _BadReply(link)
            return _Fetched(self._offered(replies[0], link), replies[1:])

        try:
            return await first_good(fetch, name, rtype, budget, judge, self.note_bogus)
        except _BadReply as error:
            return _Fetched(error.link, [])

    async def _next_link_under_cd(self, name: bytes, rtype: int, at_hand: list[Reply], budget: Budget) -> _Fetched:
        """RFC 4035 §3.2.2: the client gets the data in any case. It has no way to ask another server, so we do."""
        if at_hand and not at_hand[0].is_hearsay:
            first = at_hand
        else:
            first = await self._iterator.fetch(name, rtype, budget)
        self._keeper.observe(first[0])

        async def fetch(name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
            return await self._iterator.fetch(name, rtype, budget, avoid) if avoid else first

        try:
            async with asyncio.timeout(_VALIDATION_TIME_UNDER_CD):
                return await self._next_link(name, rtype, [], budget, fetch)
        except (TimeoutError, OverBudget, IndeterminateError):
            return _Fetched(Judged(first[0], UNCHECKED), first[1:])

    async def _judge(self, reply: Reply, budget: Budget) -> Judged:
        self._keeper.observe(reply)
        return await self._validator.judge(reply, budget)

    def _offered(self, reply: Reply, link: Judged) -> Judged:
        if self._shared and link.verdict.is_usable:
            self._shared.offer(reply, link.reply.ttl, is_signed=link.verdict.security is Security.SECURE)
        return link

    async def _borrow(self, shared: SharedCache, name: bytes, rtype: int, budget: Budget) -> Judged | None:
        if (reply := await shared.find(name, rtype)) is None:
            shared.outcomes["miss"] += 1
            return None
        link = await self._judge(reply, budget)
        is_good = link.verdict.security is Security.SECURE or (link.verdict.is_usable and reply.source == VOUCHED)
        shared.outcomes["hit" if is_good else "rejected"] += 1
        return link if is_good else None


def _is_signed(reply: Reply) -> bool:
    return any(rrset.signatures for rrset in reply.answer or reply.authority)


def _unless_contradicted(link: Judged) -> Judged:
    """RFC 6672 §5.3.1. The DNAME is authentic all the same, and stays in the cache."""
    reply = link.reply
    if not (reply.stray_target and reply.target and link.verdict.security is Security.SECURE):
        return link
    name, found, expected = map(names.to_text, (reply.name, reply.stray_target, reply.target))
    finding = faults.DNAME_CONTRADICTED(name, "CNAME", found=found, expected=expected)
    return Judged(reply, Verdict(Security.BOGUS, (finding,), link.verdict.chain))

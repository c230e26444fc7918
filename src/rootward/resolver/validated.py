"""All that follows from one set of trust anchors. When they change, it is dropped whole."""

from collections.abc import Collection, Hashable
from typing import Protocol

from rootward.dnssec.anchors import Anchors
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError
from rootward.resolver.answers import UNCHECKED, Answers
from rootward.resolver.resolution import Resolution, Walk
from rootward.resolver.settings import Settings
from rootward.resolver.shared import VOUCHED, SharedCache, SharedChain
from rootward.validator.budget import Budget
from rootward.validator.chain import Chain, Clock, Source
from rootward.validator.reply import Reply
from rootward.validator.retry import first_good
from rootward.validator.rrsets import Authenticator
from rootward.validator.validator import Judged, Validator
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names


class Replies(Source, Protocol):
    """The iterator, or records that are already at hand."""

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: tuple[Hashable, ...] = ()) -> list[Reply]: ...


class _BadReply(BogusError):
    def __init__(self, link: Judged) -> None:
        self.link = link


class Validated:
    def __init__(
        self, anchors: Anchors, insecure: Collection[bytes], iterator: Replies, settings: Settings, clock: Clock
    ) -> None:
        authenticator, size = Authenticator(settings.policy), settings.cache_size
        self._shared, source = settings.shared, SharedChain(settings.shared, iterator) if settings.shared else iterator
        self.chain = Chain(anchors, insecure, authenticator, source, clock, size // 10)
        self.answers = Answers(self.chain, size * 6 // 10, settings.failure_ttl, settings.policy.most_iterations, clock)
        self._iterator, self._validator = iterator, Validator(self.chain, authenticator, clock)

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
        walk, budget = Walk(name, rtype, checking=checking), Budget(name, rtype)
        pending: list[Reply] = []
        while walk.next:
            if not pending and (held := self.answers.find(walk.next, rtype, checking=checking)):
                walk.add(held)
                continue
            link = await self._judge(pending.pop(0), budget, checking) if pending else None
            # Some servers prove the end of a chain only if they are asked for it.
            if link is None or (checking and not link.verdict.is_usable):
                link, pending = await self._fetch(walk.next, rtype, budget, checking)
            kept = self.answers.keep(link)
            walk.add(_unless_contradicted(kept) if link.verdict.is_usable or not checking else link)
        return walk.resolution()

    async def _judge(self, reply: Reply, budget: Budget, checking: bool) -> Judged:
        if not checking:
            return Judged(reply, UNCHECKED)
        link = await self._validator.judge(reply, budget)
        if self._shared and link.verdict.is_usable:
            self._shared.offer(reply, link.reply.ttl, is_signed=link.verdict.security is Security.SECURE)
        return link

    async def _borrow(self, shared: SharedCache, name: bytes, rtype: int, budget: Budget) -> Judged | None:
        if (reply := await shared.find(name, rtype)) is None:
            shared.outcomes["miss"] += 1
            return None
        link = await self._validator.judge(reply, budget)
        is_good = link.verdict.security is Security.SECURE or (link.verdict.is_usable and reply.source == VOUCHED)
        shared.outcomes["hit" if is_good else "rejected"] += 1
        return link if is_good else None

    async def _fetch(self, name: bytes, rtype: int, budget: Budget, checking: bool) -> tuple[Judged, list[Reply]]:
        """The name's link, and the replies for the names that it leads to."""

        async def judge(replies: list[Reply]) -> tuple[Judged, list[Reply]]:
            link = await self._judge(replies[0], budget, checking)
            if link.is_reply_at_fault and not link.verdict.is_usable:
                raise _BadReply(link)
            return link, replies[1:]

        if checking and self._shared and (borrowed := await self._borrow(self._shared, name, rtype, budget)):
            return borrowed, []
        try:
            return await first_good(self._iterator.fetch, name, rtype, budget, judge)
        except _BadReply as error:
            return error.link, []


def _unless_contradicted(link: Judged) -> Judged:
    """RFC 6672 §5.3.1. The DNAME is authentic all the same, and stays in the cache."""
    reply = link.reply
    if not (reply.stray_target and reply.target and link.verdict.security is Security.SECURE):
        return link
    name, found, expected = map(names.to_text, (reply.name, reply.stray_target, reply.target))
    finding = faults.DNAME_CONTRADICTED(name, "CNAME", found=found, expected=expected)
    return Judged(reply, Verdict(Security.BOGUS, (finding,), link.verdict.chain))

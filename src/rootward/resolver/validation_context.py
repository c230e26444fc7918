"""Fetch, validate and cache the replies for a question, under one set of trust anchors."""

import asyncio
from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

from msgspec import structs

from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.resolver.cache.answers import UNCHECKED, AnswerCache
from rootward.resolver.cache.shared import WITH_VALID_MAC, SharedCache, SharedChain
from rootward.resolver.resolution import CnameChain, Resolution
from rootward.resolver.rfc5011.tracker import AnchorTracker
from rootward.resolver.settings import Settings
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Chain, Clock, Source
from rootward.validator.reply import Reply
from rootward.validator.retry import Avoid, Fetch, first_valid
from rootward.validator.rrsets import Authenticator
from rootward.validator.validator import ValidationResult, Validator
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes

_VALIDATION_TIME_UNDER_CD = 2
"""A client that sets CD gets its data after this many seconds, whether better could be found or not."""
_THE_CACHE = "the cache"


class Replies(Source, Protocol):
    """Where unvalidated replies come from: the iterator, or the records of an offline validation."""

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid = ()) -> list[Reply]: ...


class _Fetched(NamedTuple):
    """The validated reply for one name."""

    result: ValidationResult
    following: list[Reply]
    """The replies for the rest of the CNAME chain that came in the same response, and are still to be validated."""


class _BadReply(BogusError):
    """Refuses a reply, so that another server is asked. It carries the result, in case no server does better."""

    def __init__(self, result: ValidationResult) -> None:
        self.result = result


class ValidationContext:
    """The chains of trust and the cached answers that follow from one set of trust anchors.

    When the anchors change, the context is dropped whole. It is its own chain's `Source`, so that a cached denial
    spares the query for a DS.
    """

    def __init__(
        self, tracker: AnchorTracker, insecure: Collection[bytes], iterator: Replies, settings: Settings, clock: Clock
    ) -> None:
        authenticator = Authenticator(settings.policy, settings.clock_skew)
        self._tracker = tracker
        self._iterator = iterator
        self._shared = settings.shared
        self._chain_source: Source = iterator
        if settings.shared:
            self._chain_source = SharedChain(settings.shared, iterator)
        self.revocations = tracker.revocations()
        self.chain = Chain(tracker.anchors(), insecure, authenticator, self, tracker, clock, settings.cache_size // 10)
        self.answers = AnswerCache(
            self.chain,
            settings.cache_size * 6 // 10,
            clock,
            failure_ttl=settings.failure_ttl,
            aggressive_nsec=settings.aggressive_nsec,
            max_iterations=settings.policy.max_iterations,
        )
        self._validator = Validator(self.chain, authenticator, clock)

    def cached(self, name: bytes, rtype: int, *, checking: bool, grace: int = 0) -> Resolution | None:
        """The answer, if its whole CNAME chain is cached. Replies that expired up to `grace` seconds ago will do."""
        cname_chain = CnameChain(name, rtype, checking=checking)
        while cname_chain.next:
            result = self.answers.find(cname_chain.next, rtype, checking=checking)
            if result is None and grace:
                result = self.answers.find_stale(cname_chain.next, rtype, grace, checking=checking)
            if result is None:
                return None
            cname_chain.add(result)
        return cname_chain.resolution()

    async def follow(self, name: bytes, rtype: int, *, checking: bool) -> Resolution:
        """Follow the CNAME chain to its end, fetching what is not cached. Raises IndeterminateError and OverBudget."""
        cname_chain = CnameChain(name, rtype, checking=checking)
        budget = Budget(name, rtype)
        following: list[Reply] = []
        while cname_chain.next:
            if not following:
                cached = self.answers.find(cname_chain.next, rtype, checking=checking)
                if cached:
                    cname_chain.add(cached)
                    continue
            if checking:
                result, following = await self._next_result(
                    cname_chain.next, rtype, following, budget, self._iterator.fetch
                )
            else:
                result, following = await self._next_result_under_cd(cname_chain.next, rtype, following, budget)
            kept = self.answers.keep(result)
            if checking and not result.verdict.is_usable:
                # The cache's copy is for queries with CD, and has lost the reason for the failure.
                cname_chain.add(result)
            else:
                cname_chain.add(_unless_contradicted(kept))
        return cname_chain.resolution()

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
        if rtype == rtypes.DS and not avoid:
            cached = self.answers.find(name, rtype, checking=True)
            if cached and cached.reply.is_negative and not self.shows_cut(name, cached.reply.zone, budget):
                return [structs.replace(cached.reply, source=_THE_CACHE)]
        return await self._chain_source.fetch_for_chain(name, rtype, budget, avoid)

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return self._chain_source.shows_cut(name, signer, budget)

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        self._chain_source.note_bogus(replies)

    async def _next_result(
        self, name: bytes, rtype: int, received: list[Reply], budget: Budget, fetch: Fetch
    ) -> _Fetched:
        """The validated reply for one name: from the replies already `received`, the shared cache, or upstream.

        A received reply that is not good enough is asked for again. Some servers prove the end of a chain only if they
        are asked for it, and some do not hold it at all.
        """
        if received and (not received[0].may_lack_authority or _is_signed(received[0])):
            result = await self._validate(received[0], budget)
            is_secure = result.verdict.security is Security.SECURE
            if is_secure or (result.verdict.is_usable and not received[0].may_lack_authority):
                self._share(received[0], result)
                return _Fetched(result, received[1:])
        if self._shared:
            shared_result = await self._from_shared_cache(self._shared, name, rtype, budget)
            if shared_result:
                return _Fetched(shared_result, [])

        async def validate(replies: list[Reply]) -> _Fetched:
            result = await self._validate(replies[0], budget)
            # An opt-out span excuses a signature that fails, but that server's copy is still not a good one.
            if result.is_reply_at_fault and (not result.verdict.is_usable or _is_signed(replies[0])):
                raise _BadReply(result)
            self._share(replies[0], result)
            return _Fetched(result, replies[1:])

        try:
            return await first_valid(fetch, name, rtype, budget, validate, self.note_bogus)
        except _BadReply as error:
            return _Fetched(error.result, [])

    async def _next_result_under_cd(self, name: bytes, rtype: int, received: list[Reply], budget: Budget) -> _Fetched:
        """The reply for one name, for a client that has set CD.

        RFC 4035 §3.2.2: the client gets the data in any case. It cannot ask another server for better data, so that is
        tried here.
        """
        if received and not received[0].may_lack_authority:
            first = received
        else:
            first = await self._iterator.fetch(name, rtype, budget)
        self._tracker.observe(first[0])

        async def fetch(name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
            if not avoid:
                return first
            return await self._iterator.fetch(name, rtype, budget, avoid)

        try:
            async with asyncio.timeout(_VALIDATION_TIME_UNDER_CD):
                return await self._next_result(name, rtype, [], budget, fetch)
        except (TimeoutError, OverBudget, IndeterminateError):
            return _Fetched(ValidationResult(first[0], UNCHECKED), first[1:])

    async def _validate(self, reply: Reply, budget: Budget) -> ValidationResult:
        self._tracker.observe(reply)
        return await self._validator.validate(reply, budget)

    def _share(self, reply: Reply, result: ValidationResult) -> None:
        """Offer the reply, as it came, to the shared cache if it has validated."""
        if self._shared and result.verdict.is_usable:
            self._shared.offer(reply, result.reply.ttl, is_signed=result.verdict.security is Security.SECURE)

    async def _from_shared_cache(
        self, shared: SharedCache, name: bytes, rtype: int, budget: Budget
    ) -> ValidationResult | None:
        """The shared cache's reply, if it is secure, or is insecure and has a valid MAC."""
        reply = await shared.find(name, rtype)
        if reply is None:
            shared.outcomes["miss"] += 1
            return None
        result = await self._validate(reply, budget)
        is_secure = result.verdict.security is Security.SECURE
        if is_secure or (result.verdict.is_usable and reply.source == WITH_VALID_MAC):
            shared.outcomes["hit"] += 1
            return result
        shared.outcomes["rejected"] += 1
        return None


def _is_signed(reply: Reply) -> bool:
    return any(rrset.signatures for rrset in reply.answer or reply.authority)


def _unless_contradicted(result: ValidationResult) -> ValidationResult:
    """The result, made bogus if a secure DNAME came with a CNAME that does not follow from it (RFC 6672 §5.3.1).

    The DNAME is authentic all the same, and stays in the cache.
    """
    reply = result.reply
    if not (reply.stray_target and reply.target and result.verdict.security is Security.SECURE):
        return result
    finding = faults.DNAME_CONTRADICTED(
        names.to_text(reply.name),
        "CNAME",
        found=names.to_text(reply.stray_target),
        expected=names.to_text(reply.target),
    )
    return ValidationResult(reply, Verdict(Security.BOGUS, (finding,), result.verdict.chain))

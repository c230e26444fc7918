"""Resolve one question: fetch each link of its alias chain, and have each judged."""

import asyncio
from collections.abc import Collection
from typing import Protocol

from msgspec import Struct

from rootward import limits
from rootward.dnssec.anchors import Anchors
from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.keys.policy import AlgorithmPolicy
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Chain, Clock
from rootward.validator.reply import Kind, Reply
from rootward.validator.rrsets import Authenticator
from rootward.validator.validator import Judged, Validator
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes
from rootward.wire.message import Rcode
from rootward.wire.rrset import RRset, subject

_RCODES = {Kind.NO_NAME: Rcode.NXDOMAIN, Kind.NAME_TOO_LONG: Rcode.YXDOMAIN}


class Source(Protocol):
    async def fetch(self, name: bytes, rtype: int, budget: Budget) -> list[Reply]:
        """The reply for the name, and any that follow from it. Raises IndeterminateError."""


class Resolution(Struct, frozen=True):
    """Its records are there only if its verdict is usable."""

    verdict: Verdict
    rcode: Rcode = Rcode.SERVFAIL
    answer: tuple[RRset, ...] = ()
    authority: tuple[RRset, ...] = ()


class Engine:
    def __init__(
        self, source: Source, anchors: Anchors, insecure: Collection[bytes], policy: AlgorithmPolicy, clock: Clock
    ) -> None:
        self._source = source
        authenticator = Authenticator(policy)
        self._validator = Validator(
            Chain(anchors, insecure, authenticator, self._fetch_one, clock), authenticator, clock
        )

    async def resolve(self, name: bytes, rtype: int) -> Resolution:
        try:
            async with asyncio.timeout(limits.QUERY_TIME.value):
                return _assemble(await self._follow(name.lower(), rtype, Budget(name, rtype)))
        except TimeoutError:
            return Resolution(
                Verdict(Security.INDETERMINATE, (faults.TIMED_OUT(*subject(name, rtype), limit=limits.QUERY_TIME),))
            )
        except IndeterminateError as error:
            return Resolution(Verdict(Security.INDETERMINATE, error.findings))
        except OverBudget as error:
            return Resolution(
                Verdict(Security.BOGUS if error.is_from_validation else Security.INDETERMINATE, error.findings)
            )

    async def _follow(self, name: bytes, rtype: int, budget: Budget) -> list[Judged]:
        links: list[Judged] = []
        pending: list[Reply] = []
        while True:
            link = await self._validator.judge(pending.pop(0), budget) if pending else None
            if link is None or not link.verdict.is_usable:  # Some servers prove the end of a chain only if asked.
                first, *pending = await self._source.fetch(name, rtype, budget)
                link = await self._validator.judge(first, budget)
            links.append(link)
            if link.reply.target is None or rtype == rtypes.CNAME or not link.verdict.is_usable:
                return links
            name = link.reply.target
            if any(name == earlier.reply.name for earlier in links):
                raise IndeterminateError(
                    faults.ALIAS_LOOP(*subject(links[0].reply.name, rtype), again=names.to_text(name))
                )
            budget.spend(limits.ALIASES)

    async def _fetch_one(self, name: bytes, rtype: int, budget: Budget) -> Reply:
        return (await self._source.fetch(name, rtype, budget))[0]


def _assemble(links: list[Judged]) -> Resolution:
    verdict = links[0].verdict
    for link in links[1:]:
        verdict = verdict.combined(link.verdict)
    if not verdict.is_usable:
        return Resolution(verdict)
    answer = dict.fromkeys(rrset for link in links for rrset in _answer_of(link.reply))
    authority = dict.fromkeys(rrset for link in reversed(links) for rrset in link.reply.authority)
    return Resolution(verdict, _RCODES.get(links[-1].reply.kind, Rcode.NOERROR), tuple(answer), tuple(authority))


def _answer_of(reply: Reply) -> tuple[RRset, ...]:
    """RFC 4035 §4.8: a DNAME vouches for the CNAME that follows from it."""
    if reply.target and reply.answer[0].rtype == rtypes.DNAME:
        return (*reply.answer, RRset(reply.name, rtypes.CNAME, reply.answer[0].ttl, (reply.target,)))
    return reply.answer

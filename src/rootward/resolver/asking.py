"""Put one question to the servers of one zone, until one of them gives a response that is of use."""

import time
from collections.abc import Awaitable, Callable, Container, Hashable
from functools import partial

from msgspec import Struct

from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.findings.model import Finding
from rootward.resolver.cuts import Cut
from rootward.resolver.flights import Flights
from rootward.resolver.health import Health
from rootward.resolver.scrub import PROOFS, Referral, scrub
from rootward.resolver.upstream import Server, ServerFailed, ServerSilent, ServerUnreachable, Upstream
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import holder_of
from rootward.wire import names
from rootward.wire.message import AA, RA, Message, Question, Rcode
from rootward.wire.rrset import subject

Useful = list[Reply] | Referral
MoreServers = Callable[[], Awaitable[tuple[Server, ...] | None]]
"""Looks up the next of a zone's name servers. None once there are no more."""

LocalRoot = Callable[[Question], Message | None]
"""What a root server would answer, while there is a current copy of its zone (RFC 8806)."""

_ROOT_COPY = Server("localhost", 0)
_TRIES = 3
"""RFC 9520 §3.1."""
_FORWARDER_PATIENCE = 1.0
_CAUSES_SHOWN = 4


class Outcome(Struct, frozen=True):
    """With both a result and a failure, the result is used only if no server does better."""

    server: Server
    result: Useful | None
    failure: ServerFailed | None = None


class Asker:
    def __init__(
        self,
        upstream: Upstream,
        health: Health,
        clock: Clock,
        proof_types: Container[int] = PROOFS,
        local_root: LocalRoot | None = None,
    ) -> None:
        self._local_root = local_root
        self._upstream, self._health, self._clock, self._proof_types = upstream, health, clock, proof_types
        self._flights: Flights[Outcome] = Flights()

    async def ask(
        self,
        cut: Cut,
        question: Question,
        budget: Budget,
        more: MoreServers,
        avoid: tuple[Hashable, ...] = (),
        most: int = 1000,
    ) -> Useful:
        """Each server is tried before a silent one is tried again. Raises IndeterminateError."""
        if cut.zone == names.ROOT and _ROOT_COPY not in avoid and (result := self._ask_the_copy(cut, question)):
            return result
        tries = dict.fromkeys(cut.servers, 0)
        failures: dict[Server, ServerFailed] = {}
        last_resort = None
        while sum(tries.values()) < most:
            usable = [server for server in tries if server not in avoid and self._may_try(server, tries, failures)]
            fewest = min([tries[server] for server in usable], default=_TRIES)
            if fewest and (found := await more()) is not None:
                tries = dict.fromkeys(found, 0) | tries
                continue
            if not usable or (fewest and last_resort):
                break
            server = self._health.choose([server for server in usable if tries[server] == fewest], cut.zone)
            work = partial(self._ask_one, server, cut, question, fewest, budget)
            outcome = await self._flights.run((cut.zone, question, avoid), work)
            if outcome.failure is None and outcome.result:
                return outcome.result
            tries[outcome.server] = tries.get(outcome.server, 0) + 1
            failures[outcome.server] = outcome.failure or ServerFailed()
            last_resort = last_resort or outcome.result
        if last_resort:
            return last_resort
        raise IndeterminateError(_give_up(cut, question, tries, failures))

    def _ask_the_copy(self, cut: Cut, question: Question) -> Useful | None:
        response = self._local_root(question) if self._local_root else None
        outcome = classify(_ROOT_COPY, cut, question, response) if response else None
        return outcome.result if outcome and not outcome.failure else None

    def _may_try(self, server: Server, tries: dict[Server, int], failures: dict[Server, ServerFailed]) -> bool:
        if tries[server] and (tries[server] >= _TRIES or not isinstance(failures[server], ServerSilent)):
            return False
        return not self._health.is_down(server)

    async def _ask_one(self, server: Server, cut: Cut, question: Question, tried: int, budget: Budget) -> Outcome:
        patience = _FORWARDER_PATIENCE if cut.is_recursive else self._health.patience(server)
        asked, started = self._clock(), time.perf_counter()
        try:
            response = await self._upstream.ask(
                server, question, patience * 2**tried, budget, recursive=cut.is_recursive
            )
        except ServerUnreachable as failure:
            self._health.failed(server, asked)
            return Outcome(server, None, failure.with_traceback(None))
        except ServerFailed as failure:
            outcome = Outcome(server, None, failure.with_traceback(None))
        else:
            outcome = classify(server, cut, question, response, self._proof_types)
        self._health.answered(server, time.perf_counter() - started)
        if outcome.failure:
            self._health.was_lame(server, cut.zone)
        return outcome


def classify(
    server: Server, cut: Cut, question: Question, response: Message, proof_types: Container[int] = PROOFS
) -> Outcome:
    name, rtype = question.name, question.rtype
    result = scrub(response, name, rtype, cut.zone, server, recursive=cut.is_recursive, proof_types=proof_types)
    if isinstance(result, Referral):
        child = result.servers.owner
        if cut.is_recursive:
            cause = f"does not recurse, and refers to the servers of {names.to_text(child)}"
            return Outcome(server, None, ServerFailed(cause))
        if not names.is_below(child, cut.zone) or not names.is_within(name, child):
            return Outcome(server, None, ServerFailed(f"is lame, and refers to the servers of {names.to_text(child)}"))
        if not names.is_within(holder_of(name, rtype), child):
            return Outcome(server, [result.ds], ServerFailed("does not know that it holds the DS"))
        return Outcome(server, result)
    if response.rcode == Rcode.YXDOMAIN and result[0].is_negative:
        return Outcome(server, None, ServerFailed("answered YXDOMAIN without a DNAME"))
    is_empty = result[0].kind is Kind.NO_DATA and not result[0].authority
    if cut.is_recursive or response.flags & AA or not (response.flags & RA or is_empty):
        return Outcome(server, result)
    return Outcome(server, result, ServerFailed("is not authoritative"))


def _give_up(cut: Cut, question: Question, tries: dict[Server, int], failures: dict[Server, ServerFailed]) -> Finding:
    causes = [f"{server} {failures.get(server, 'has not been answering')}" for server in tries]
    if len(causes) > _CAUSES_SHOWN:
        causes[_CAUSES_SHOWN:] = [f"and {len(causes) - _CAUSES_SHOWN} more"]
    return faults.NO_SERVER_ANSWERED(
        *subject(question.name, question.rtype),
        causes="; ".join(causes) or "no name server has an address that can be used",
        servers="the server" if cut.is_recursive else f"the name servers of {names.to_text(cut.zone)}",
    )

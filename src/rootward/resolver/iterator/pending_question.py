"""One question that is out with the servers of one zone: whom to ask next, in what way, and when to give up.

A query that is overdue stays open while the next is sent, so a late answer is still used.
"""

import asyncio
from collections.abc import Callable, Iterable

from rootward import limits
from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.cache.infrastructure import InfrastructureCache, ZoneServer
from rootward.resolver.iterator.attempts import TCP_TRIES, Candidate, Query, RetryPolicy, wait_for, ways_to_try
from rootward.resolver.iterator.classify import Outcome, Useful
from rootward.resolver.iterator.probes import probe_apart
from rootward.resolver.upstream import (
    SMALL,
    USUAL,
    WITHOUT_EDNS,
    NoRoute,
    QueryMode,
    QuestionFailed,
    Server,
    ServerFailed,
    ServerSilent,
    ServerUnreachable,
    Upstream,
    WrongMode,
    silence_of,
)
from rootward.validator.budget import Budget
from rootward.validator.retry import SECOND_ROUND, Avoid
from rootward.wire import rtypes
from rootward.wire.message import CD, RD, Message, Question

_REPEATS_AT_ONCE = 3
_LONG_SILENCE = 1.5


class PendingQuestion:
    """Everyone who wants the same answer at once shares one (RFC 5452 §5), and each calls `advance` when woken."""

    def __init__(
        self,
        cut: ZoneCut,
        question: Question,
        avoid: Avoid,
        effort: RetryPolicy,
        upstream: Upstream,
        infrastructure: InfrastructureCache,
        classify: Callable[[Server, Message], Outcome],
    ) -> None:
        self._zone = cut.zone
        self._is_recursive = cut.is_recursive
        self._question = question
        self._avoid = avoid
        self._effort = effort
        self._upstream = upstream
        self._infrastructure = infrastructure
        self._classify = classify
        self._loop = asyncio.get_running_loop()
        self._flags = _flags_for(cut, avoid)
        self._candidates: dict[Server, Candidate] = {}
        self._open: dict[Query, asyncio.Task[None]] = {}
        self._timers: list[asyncio.TimerHandle] = []
        self._started = self._loop.time()
        self._tries = 0
        self._overdue = 0
        self._crash: Exception | None = None
        self.listeners: list[asyncio.Event] = []
        self.result: Useful | None = None
        self.last_resort: Useful | None = None

    def add(self, servers: Iterable[Server]) -> None:
        for server in servers:
            if server not in self._candidates:
                # A server that gave bogus data works, so it keeps the question from going out in clear text.
                ways = [] if server in self._avoid else [self._first_way(server)]
                self._candidates[server] = Candidate(server, ways)

    @property
    def failures(self) -> dict[Server, ServerFailed]:
        return {server: one.failure for server, one in self._candidates.items() if one.failure}

    @property
    def is_spent(self) -> bool:
        """Whether no further server would be asked."""
        return self._tries >= self._effort.most_tries

    @property
    def needs_servers(self) -> bool:
        """Whether each server has had its turn."""
        has_untried = any(one.tries == 0 for one in self._askable())
        return not (self.is_spent or has_untried or self._expects_first_answer())

    @property
    def is_failing(self) -> bool:
        """Whether there is more to it than one lost packet."""
        is_long_silent = self._overdue > 0 and self._loop.time() >= self._started + _LONG_SILENCE
        return not self._open or self._overdue > 1 or is_long_silent

    @property
    def is_over(self) -> bool:
        """Whether nothing is worth waiting for. Overdue queries are, unless there is a last resort."""
        if not all(query.is_overdue for query in self._open):
            return False
        now = self._loop.time()
        return bool(self.last_resort) or all(query.candidate.give_up_at <= now for query in self._open)

    def advance(self, budget: Budget) -> None:
        """Send whatever is due. Raises OverBudget."""
        if self._crash:
            raise self._crash
        for query in [query for query in self._open if query.is_overdue]:
            if self.result is None and query.candidate.needs_control_question:
                self._send_control_question(query.candidate, budget)
        while self.result is None and (candidate := self._next()):
            self._send(candidate, budget)

    def close(self) -> None:
        for timer in self._timers:
            timer.cancel()
        for query, task in self._open.items():
            _end_probe(query)
            task.cancel()

    # Whom to ask

    def _expected(self) -> list[Candidate]:
        """Those whose answer is not overdue yet."""
        return [query.candidate for query in self._open if not (query.is_overdue or query.is_control)]

    def _expects_first_answer(self) -> bool:
        return any(one.tries == 1 for one in self._expected())

    def _askable(self) -> list[Candidate]:
        """RFC 8310 §5: clear text is used only when no encrypted server works."""
        candidates = list(self._candidates.values())
        encrypted = [one for one in candidates if one.server.is_encrypted]
        if not all(one.is_out_of_order for one in encrypted):
            candidates = encrypted
        return [one for one in candidates if one.ways]

    def _next(self) -> Candidate | None:
        """Each server has its turn, one after another. Then each is asked again as its own query is overdue."""
        askable = self._askable()
        if urgent := next((one for one in askable if one.is_urgent), None):
            return urgent
        expected = self._expected()
        if self.is_spent or len(expected) >= _REPEATS_AT_ONCE:
            return None
        untried = [one for one in askable if one.tries == 0]
        if untried and self._expects_first_answer():
            return None
        due = untried or [one for one in askable if one not in expected and self._may_ask_again(one)]
        if not due:
            return None
        fewest = min(one.tries for one in due)
        servers = [one.server for one in due if one.tries == fewest]
        return self._candidates[self._infrastructure.choose(servers, self._zone)]

    def _may_ask_again(self, candidate: Candidate) -> bool:
        if candidate.has_answered and self._open:  # Its error is the likelier to come again.
            return False
        if self.last_resort or (candidate.is_out_of_order and not candidate.has_answered):
            return False
        return self._tries < self._effort.fewest_tries or self._loop.time() < candidate.give_up_at

    def _first_way(self, server: Server) -> QueryMode:
        """After bogus data nothing is assumed: one forged FORMERR must not keep the signatures away."""
        way = self._infrastructure.way_for(server)
        return USUAL if self._avoid and way == WITHOUT_EDNS else way

    # Sending

    def _send(self, candidate: Candidate, budget: Budget) -> None:
        standing = self._infrastructure.standing(candidate.server, self._zone)
        if standing.is_dead and not self._may_probe(candidate.server, standing):
            self._drop(candidate, ServerSilent("has not been answering"))
            return
        budget.spend(limits.UPSTREAM_QUERIES)
        if candidate.tries == 0:
            self._plan(candidate, standing)
        if candidate.tries == 0 or candidate.is_urgent:
            candidate.give_up_at = self._loop.time() + self._effort.patience
        if not candidate.is_urgent:
            candidate.tries += 1
            self._tries += 1
        candidate.is_urgent = False
        way = candidate.ways.pop(0)
        candidate.tcp_tries += way.tcp
        query = self._new_query(candidate, self._question, way)
        if standing.is_dead:
            query.probed = standing
            standing.probed_types.add(self._question.rtype)
        self._start(query, budget)

    def _may_probe(self, server: Server, standing: ZoneServer) -> bool:
        """A dead encrypted server would hold up the plain ones that stand in for it, so it is probed apart."""
        if server.is_encrypted and self._has_plain_servers():
            probe_apart(server, Question(self._zone, rtypes.A), self._flags, self._upstream, self._infrastructure)
            return False
        return self._question.rtype not in standing.probed_types

    def _has_plain_servers(self) -> bool:
        return not all(server.is_encrypted for server in self._candidates)

    def _send_control_question(self, candidate: Candidate, budget: Budget) -> None:
        """Any working server of the zone answers it at once. So it tells a dead server from an ignored question."""
        budget.spend(limits.UPSTREAM_QUERIES)
        candidate.needs_control_question = False
        query = self._new_query(candidate, Question(self._zone, rtypes.A), self._first_way(candidate.server))
        query.is_control = True
        self._start(query, budget)

    def _new_query(self, candidate: Candidate, question: Question, way: QueryMode) -> Query:
        return Query(candidate, question, way, self._loop.time(), self._infrastructure.host(candidate.server).events)

    def _start(self, query: Query, budget: Budget) -> None:
        self._open[query] = self._loop.create_task(self._exchange(query, budget))
        self._timers.append(self._loop.call_later(self._wait_for(query), self._note_overdue, query))

    def _plan(self, candidate: Candidate, standing: ZoneServer) -> None:
        if standing.is_dead:
            return
        candidate.ways = ways_to_try(candidate.ways[0], self._overdue)
        guards_clear_text = candidate.server.is_encrypted and self._has_plain_servers()
        candidate.needs_control_question = standing.is_suspect or guards_clear_text

    def _wait_for(self, query: Query) -> float:
        others_wait = any(one.tries == 0 and one is not query.candidate for one in self._askable())
        return wait_for(query, self._infrastructure, is_recursive=self._is_recursive, others_wait=others_wait)

    async def _exchange(self, query: Query, budget: Budget) -> None:
        server = query.candidate.server
        try:
            response = await self._upstream.exchange(server, query.question, self._flags, query.way)
            self._note_response(query, Outcome(None) if query.is_control else self._classify(server, response))
        except NoRoute as failure:
            budget.refund(limits.UPSTREAM_QUERIES)
            self._note_no_route(query, failure.with_traceback(None))
        except ServerSilent:
            self._note_overdue(query)
        except ServerUnreachable as failure:
            self._note_unreachable(query, failure.with_traceback(None))
        except ServerFailed as failure:
            self._note_response(query, Outcome(None, failure.with_traceback(None)))
        except Exception as error:  # The transport is the caller's, so its own errors go to the caller.
            self._crash = error
        _end_probe(query)
        del self._open[query]
        if self._open and self.result is None:
            self._wake_to_give_up(query.candidate)
        self._wake()

    # What comes of it

    def _note_overdue(self, query: Query) -> None:
        if query not in self._open or query.is_overdue:
            return
        query.is_overdue = True
        self._overdue += 1
        candidate = query.candidate
        self._charge_silence(query)
        if query.is_control or query.probed:
            self._infrastructure.failed_control_question(candidate.server, self._zone)
            candidate.is_out_of_order = self._infrastructure.standing(candidate.server, self._zone).is_dead
        if candidate.failure is None or isinstance(candidate.failure, WrongMode):
            candidate.failure = silence_of(candidate.server, query.way)
        _end_probe(query)
        self._wake_to_give_up(candidate)
        self._wake()

    def _charge_silence(self, query: Query) -> None:
        server = query.candidate.server
        if _is_plain_tcp(query):
            self._infrastructure.failed_over_tcp(server)
        else:
            is_repeat = query.candidate.tries > 1 or query.is_control
            self._infrastructure.was_silent(server, self._zone, query.events_when_sent, is_repeat=is_repeat)

    def _note_no_route(self, query: Query, failure: ServerFailed) -> None:
        self._tries -= 1
        self._infrastructure.had_no_route(query.candidate.server)
        self._drop(query.candidate, failure)

    def _note_unreachable(self, query: Query, failure: ServerFailed) -> None:
        candidate = query.candidate
        if not query.is_overdue:
            self._charge_silence(query)
        if not _is_plain_tcp(query):
            self._drop(candidate, failure)
        elif not isinstance(candidate.failure, ServerSilent):
            candidate.failure = failure

    def _note_response(self, query: Query, outcome: Outcome) -> None:
        candidate = query.candidate
        round_trip = None if _is_plain_tcp(query) else self._loop.time() - query.sent
        self._infrastructure.responded(candidate.server, self._zone, round_trip)
        if query.is_control:
            candidate.is_out_of_order = False
        elif isinstance(outcome.failure, WrongMode):
            self._change_way(query, outcome.failure)
        elif outcome.failure:
            self._drop(candidate, outcome.failure)
            if self._effort.patience and not candidate.has_answered:  # It may have been a passing fault.
                candidate.ways = [query.way]
            candidate.has_answered = True
            candidate.is_out_of_order = not isinstance(outcome.failure, QuestionFailed)
            self.last_resort = self.last_resort or outcome.result
        elif self.result is None:
            self._succeed(query, outcome.result)

    def _change_way(self, query: Query, failure: WrongMode) -> None:
        candidate = query.candidate
        server = candidate.server
        better = failure.better
        candidate.failure = failure
        if better.edns is None and query.way.edns:
            candidate.ways = [better, better]
            candidate.is_urgent = True
            return
        # The answer is too large. If it was so only for a small datagram, the usual size may still do without TCP.
        is_usual_left = query.way == SMALL and USUAL in candidate.ways
        is_usual_lost = any(one.candidate is candidate and one.way == USUAL for one in self._open)
        if query.way == SMALL and is_usual_lost and not self._infrastructure.lacks_tcp(server):
            self._infrastructure.needs(server, SMALL)
        over_tcp = [better] * (TCP_TRIES - candidate.tcp_tries)
        candidate.ways = over_tcp[:1] + [USUAL] * is_usual_left + over_tcp[1:]
        candidate.is_urgent = not candidate.tcp_tries and not self._infrastructure.lacks_tcp(server)
        candidate.give_up_at = self._loop.time() + self._effort.patience

    def _succeed(self, query: Query, result: Useful | None) -> None:
        self.result = result
        server = query.candidate.server
        self._infrastructure.was_useful(server, self._zone)
        if query.way == WITHOUT_EDNS and isinstance(query.candidate.failure, WrongMode):
            self._infrastructure.needs(server, WITHOUT_EDNS)
        for other in self._candidates.values():
            if other.has_answered and other.server != server:
                self._infrastructure.was_lame(other.server, self._zone)

    def _drop(self, candidate: Candidate, failure: ServerFailed) -> None:
        candidate.failure = failure
        candidate.ways = []
        candidate.give_up_at = 0
        candidate.is_out_of_order = True

    def _wake_to_give_up(self, candidate: Candidate) -> None:
        """The loop's clock may stand a little before a timer's moment when that runs."""
        self._timers.append(self._loop.call_at(candidate.give_up_at + 0.01, self._wake))

    def _wake(self) -> None:
        for listener in self.listeners:
            listener.set()


def _flags_for(cut: ZoneCut, avoid: Avoid) -> int:
    """RFC 6840 §5.9 sets CD. Appendix B: without it, a forwarder that gave bogus data looks for better."""
    if not cut.is_recursive:
        return CD
    return RD if SECOND_ROUND in avoid else RD | CD


def _is_plain_tcp(query: Query) -> bool:
    return query.way.tcp and not query.candidate.server.is_encrypted


def _end_probe(query: Query) -> None:
    if query.probed:
        query.probed.probed_types.discard(query.question.rtype)
        query.probed = None

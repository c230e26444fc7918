"""One question that is out with the servers of one zone: whom to ask next, in what mode, and when to give up.

A query that is overdue stays open while the next is sent, so a late answer is still used.

A control question asks for the A records of the zone's apex. Any working server of the zone answers that at once, so it
tells a dead server from one that ignores the real question.
"""

import asyncio
from collections.abc import Callable, Iterable

from rootward import limits
from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.cache.infrastructure import InfrastructureCache, ZoneServer
from rootward.resolver.iterator.attempts import (
    TCP_TRIES,
    Candidate,
    Query,
    RetryPolicy,
    modes_to_try,
    seconds_until_overdue,
)
from rootward.resolver.iterator.classify import Outcome, UsefulResponse
from rootward.resolver.iterator.probes import probe_in_background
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
_TIMER_SLACK = 0.01
"""The loop's clock may stand a little before a timer's moment when the timer runs."""


class PendingQuestion:
    """The queries for one question to one zone's servers, and what has come of them.

    Everyone who wants the same answer at once shares one (RFC 5452 §5), and each calls `advance` when woken.
    """

    def __init__(
        self,
        cut: ZoneCut,
        question: Question,
        avoid: Avoid,
        retry_policy: RetryPolicy,
        upstream: Upstream,
        infrastructure: InfrastructureCache,
        classify: Callable[[Server, Message], Outcome],
    ) -> None:
        self._zone = cut.zone
        self._is_recursive = cut.is_recursive
        self._question = question
        self._avoid = avoid
        self._retry_policy = retry_policy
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
        self.result: UsefulResponse | None = None
        self.last_resort: UsefulResponse | None = None
        """A doubtful response, to be used only if no server does better."""

    def add(self, servers: Iterable[Server]) -> None:
        """Make these servers candidates, if they are not yet."""
        for server in servers:
            if server not in self._candidates:
                # A server that gave bogus data works, so it keeps the question from going out in clear text.
                modes = [] if server in self._avoid else [self._first_mode(server)]
                self._candidates[server] = Candidate(server, modes)

    @property
    def failures(self) -> dict[Server, ServerFailed]:
        return {server: candidate.failure for server, candidate in self._candidates.items() if candidate.failure}

    @property
    def is_exhausted(self) -> bool:
        """Whether no further server would be asked."""
        return self._tries >= self._retry_policy.most_tries

    @property
    def needs_servers(self) -> bool:
        """Whether each server has had its turn."""
        has_untried = any(candidate.tries == 0 for candidate in self._askable())
        return not (self.is_exhausted or has_untried or self._expects_first_answer())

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
            query.end_probe()
            task.cancel()

    # Whom to ask

    def _expected(self) -> list[Candidate]:
        """The candidates whose answer is not overdue yet."""
        return [query.candidate for query in self._open if not (query.is_overdue or query.is_control)]

    def _expects_first_answer(self) -> bool:
        return any(candidate.tries == 1 for candidate in self._expected())

    def _askable(self) -> list[Candidate]:
        """The candidates with tries left. RFC 8310 §5: clear text is used only when no encrypted server works."""
        candidates = list(self._candidates.values())
        encrypted = [candidate for candidate in candidates if candidate.server.is_encrypted]
        if not all(candidate.is_broken for candidate in encrypted):
            candidates = encrypted
        return [candidate for candidate in candidates if candidate.modes]

    def _next(self) -> Candidate | None:
        """The candidate to ask now, if any.

        Each server has its turn, one after another. Then each is asked again as its own query is overdue.
        """
        askable = self._askable()
        for candidate in askable:
            if candidate.must_resend_now:
                return candidate
        expected = self._expected()
        if self.is_exhausted or len(expected) >= _REPEATS_AT_ONCE:
            return None
        due = [candidate for candidate in askable if candidate.tries == 0]
        if due and self._expects_first_answer():
            return None
        if not due:
            due = [candidate for candidate in askable if candidate not in expected and self._may_ask_again(candidate)]
        if not due:
            return None
        fewest_tries = min(candidate.tries for candidate in due)
        servers = [candidate.server for candidate in due if candidate.tries == fewest_tries]
        return self._candidates[self._infrastructure.choose(servers, self._zone)]

    def _may_ask_again(self, candidate: Candidate) -> bool:
        if candidate.has_answered_uselessly and self._open:  # Its error is the likelier to come again.
            return False
        if self.last_resort or (candidate.is_broken and not candidate.has_answered_uselessly):
            return False
        return self._tries < self._retry_policy.fewest_tries or self._loop.time() < candidate.give_up_at

    def _first_mode(self, server: Server) -> QueryMode:
        """The mode of the first query to the server.

        After bogus data nothing is assumed: one forged FORMERR must not keep the signatures away.
        """
        mode = self._infrastructure.mode_for(server)
        if self._avoid and mode == WITHOUT_EDNS:
            return USUAL
        return mode

    # Sending

    def _send(self, candidate: Candidate, budget: Budget) -> None:
        """Send the question to the candidate in its next mode. Raises OverBudget."""
        zone_server = self._infrastructure.zone_server(candidate.server, self._zone)
        if zone_server.is_dead and not self._may_probe(candidate.server, zone_server):
            candidate.drop(ServerSilent("has not been answering"))
            return
        budget.spend(limits.UPSTREAM_QUERIES)
        if candidate.tries == 0:
            self._plan(candidate, zone_server)
        if candidate.tries == 0 or candidate.must_resend_now:
            candidate.give_up_at = self._loop.time() + self._retry_policy.patience
        if not candidate.must_resend_now:
            candidate.tries += 1
            self._tries += 1
        candidate.must_resend_now = False
        mode = candidate.modes.pop(0)
        if mode.tcp:
            candidate.tcp_tries += 1
        query = self._new_query(candidate, self._question, mode)
        if zone_server.is_dead:
            query.probed = zone_server
            zone_server.probed_types.add(self._question.rtype)
        self._start(query, budget)

    def _may_probe(self, server: Server, zone_server: ZoneServer) -> bool:
        """Whether this question may go to a dead server, as its probe.

        A dead encrypted server would hold up the plain ones that stand in for it, so it is probed in the background
        instead.
        """
        if server.is_encrypted and self._has_plain_servers():
            probe_in_background(server, self._control_question(), self._flags, self._upstream, self._infrastructure)
            return False
        return self._question.rtype not in zone_server.probed_types

    def _has_plain_servers(self) -> bool:
        return not all(server.is_encrypted for server in self._candidates)

    def _control_question(self) -> Question:
        return Question(self._zone, rtypes.A)

    def _send_control_question(self, candidate: Candidate, budget: Budget) -> None:
        budget.spend(limits.UPSTREAM_QUERIES)
        candidate.needs_control_question = False
        query = self._new_query(candidate, self._control_question(), self._first_mode(candidate.server))
        query.is_control = True
        self._start(query, budget)

    def _new_query(self, candidate: Candidate, question: Question, mode: QueryMode) -> Query:
        return Query(candidate, question, mode, self._loop.time(), self._infrastructure.host(candidate.server).events)

    def _start(self, query: Query, budget: Budget) -> None:
        self._open[query] = self._loop.create_task(self._exchange(query, budget))
        self._timers.append(self._loop.call_later(self._seconds_until_overdue(query), self._note_overdue, query))

    def _plan(self, candidate: Candidate, zone_server: ZoneServer) -> None:
        """Before a candidate's first try, settle the modes of all its tries. A dead server gets only the one."""
        if zone_server.is_dead:
            return
        candidate.modes = modes_to_try(candidate.modes[0], self._overdue)
        guards_clear_text = candidate.server.is_encrypted and self._has_plain_servers()
        candidate.needs_control_question = zone_server.is_suspect or guards_clear_text

    def _seconds_until_overdue(self, query: Query) -> float:
        others_wait = any(other.tries == 0 and other is not query.candidate for other in self._askable())
        return seconds_until_overdue(
            query, self._infrastructure, is_recursive=self._is_recursive, others_wait=others_wait
        )

    async def _exchange(self, query: Query, budget: Budget) -> None:
        """The task of one query: wait for its response, note what comes of it, and wake the listeners."""
        server = query.candidate.server
        try:
            response = await self._upstream.exchange(server, query.question, self._flags, query.mode)
            outcome = Outcome(None) if query.is_control else self._classify(server, response)
            self._note_response(query, outcome)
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
        query.end_probe()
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
            candidate.is_broken = self._infrastructure.zone_server(candidate.server, self._zone).is_dead
        if candidate.failure is None or isinstance(candidate.failure, WrongMode):
            candidate.failure = silence_of(candidate.server, query.mode)
        query.end_probe()
        self._wake_to_give_up(candidate)
        self._wake()

    def _charge_silence(self, query: Query) -> None:
        server = query.candidate.server
        if query.is_plain_tcp:
            self._infrastructure.failed_over_tcp(server)
        else:
            is_repeat = query.candidate.tries > 1 or query.is_control
            self._infrastructure.was_silent(server, self._zone, query.events_when_sent, is_repeat=is_repeat)

    def _note_no_route(self, query: Query, failure: ServerFailed) -> None:
        self._tries -= 1
        self._infrastructure.had_no_route(query.candidate.server)
        query.candidate.drop(failure)

    def _note_unreachable(self, query: Query, failure: ServerFailed) -> None:
        candidate = query.candidate
        if not query.is_overdue:
            self._charge_silence(query)
        if not query.is_plain_tcp:
            candidate.drop(failure)
        elif not isinstance(candidate.failure, ServerSilent):
            candidate.failure = failure

    def _note_response(self, query: Query, outcome: Outcome) -> None:
        candidate = query.candidate
        round_trip = None if query.is_plain_tcp else self._loop.time() - query.sent
        self._infrastructure.responded(candidate.server, self._zone, round_trip)
        if query.is_control:
            candidate.is_broken = False
        elif isinstance(outcome.failure, WrongMode):
            self._change_mode(query, outcome.failure)
        elif outcome.failure:
            self._note_useless_response(query, outcome.failure)
            self.last_resort = self.last_resort or outcome.result
        elif self.result is None:
            self._succeed(query, outcome.result)

    def _note_useless_response(self, query: Query, failure: ServerFailed) -> None:
        """After an error or a lame response, the server may get one more try: it may have been a passing fault."""
        candidate = query.candidate
        gets_another_try = self._retry_policy.patience and not candidate.has_answered_uselessly
        candidate.modes = [query.mode] if gets_another_try else []
        candidate.failure = failure
        candidate.give_up_at = 0
        candidate.has_answered_uselessly = True
        candidate.is_broken = not isinstance(failure, QuestionFailed)

    def _change_mode(self, query: Query, failure: WrongMode) -> None:
        """Plan the candidate's remaining tries anew, after it has refused EDNS or truncated its answer."""
        candidate = query.candidate
        server = candidate.server
        better = failure.better
        candidate.failure = failure
        if better.edns is None and query.mode.edns:
            candidate.modes = [better, better]
            candidate.must_resend_now = True
            return
        # The answer is too large.
        modes = [better] * (TCP_TRIES - candidate.tcp_tries)
        if query.mode == SMALL:
            # It may be too large only for a small datagram, so the usual size may still do if TCP fails.
            if USUAL in candidate.modes:
                modes.insert(1, USUAL)
            is_usual_lost = any(other.candidate is candidate and other.mode == USUAL for other in self._open)
            if is_usual_lost and not self._infrastructure.lacks_tcp(server):
                self._infrastructure.needs(server, SMALL)
        candidate.modes = modes
        candidate.must_resend_now = not candidate.tcp_tries and not self._infrastructure.lacks_tcp(server)
        candidate.give_up_at = self._loop.time() + self._retry_policy.patience

    def _succeed(self, query: Query, result: UsefulResponse | None) -> None:
        """Take the result. Any other server that has answered uselessly is thereby shown to be lame."""
        self.result = result
        server = query.candidate.server
        self._infrastructure.was_useful(server, self._zone)
        if query.mode == WITHOUT_EDNS and isinstance(query.candidate.failure, WrongMode):
            self._infrastructure.needs(server, WITHOUT_EDNS)
        for other in self._candidates.values():
            if other.has_answered_uselessly and other.server != server:
                self._infrastructure.was_lame(other.server, self._zone)

    def _wake_to_give_up(self, candidate: Candidate) -> None:
        """Wake the listeners when the candidate is no longer worth waiting for."""
        self._timers.append(self._loop.call_at(candidate.give_up_at + _TIMER_SLACK, self._wake))

    def _wake(self) -> None:
        for listener in self.listeners:
            listener.set()


def _flags_for(cut: ZoneCut, avoid: Avoid) -> int:
    """The header flags of the queries.

    RFC 6840 §5.9 sets CD. Appendix B: without it, a forwarder that gave bogus data looks for better.
    """
    if not cut.is_recursive:
        return CD
    return RD if SECOND_ROUND in avoid else RD | CD

"""Put one question to the servers of one zone, until one of them gives a response that is of use."""

import asyncio
import contextlib
from collections.abc import Callable, Container, Hashable, Iterator

from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.cache.infrastructure import InfrastructureCache
from rootward.resolver.iterator.attempts import RetryPolicy
from rootward.resolver.iterator.classify import Outcome, Useful, classify
from rootward.resolver.iterator.more_servers import MoreServers
from rootward.resolver.iterator.pending_question import PendingQuestion
from rootward.resolver.scrub import PROOFS
from rootward.resolver.upstream import NoRoute, Server, ServerFailed, Upstream
from rootward.validator.budget import Budget
from rootward.validator.retry import Avoid, LocalFailure
from rootward.wire import names
from rootward.wire.message import Message, Question
from rootward.wire.rrset import subject

LocalRoot = Callable[[Question], Message | None]
"""What a root server would answer, while there is a current copy of its zone (RFC 8806)."""

_ROOT_COPY = Server("localhost", 0)
_CAUSES_SHOWN = 4


class Asker:
    def __init__(
        self,
        upstream: Upstream,
        infrastructure: InfrastructureCache,
        proof_types: Container[int] = PROOFS,
        local_root: LocalRoot | None = None,
    ) -> None:
        self.infrastructure = infrastructure
        self._upstream = upstream
        self._proof_types = proof_types
        self._local_root = local_root
        self._inquiries: dict[Hashable, PendingQuestion] = {}

    async def ask(
        self, cut: ZoneCut, question: Question, budget: Budget, more: MoreServers, avoid: Avoid, effort: RetryPolicy
    ) -> Useful:
        """Raises IndeterminateError, OverBudget, and whatever `more` raises."""
        if cut.zone == names.ROOT and _ROOT_COPY not in avoid and (result := self._ask_the_copy(cut, question)):
            return result
        with self._joining(cut, question, avoid, effort, more.changed) as inquiry, contextlib.closing(more):
            inquiry.add(cut.servers)
            while inquiry.result is None:
                more.changed.clear()
                inquiry.add(more.take_found())
                inquiry.advance(budget)
                if inquiry.needs_servers:
                    more.look_further(is_failing=inquiry.is_failing)
                if inquiry.is_over and (inquiry.is_spent or not more.is_busy):
                    break
                await more.changed.wait()
            if result := inquiry.result or inquiry.last_resort:
                return result
            raise more.failure or _give_up(cut, question, inquiry.failures, is_local=more.is_failure_local)

    @contextlib.contextmanager
    def _joining(
        self, cut: ZoneCut, question: Question, avoid: Avoid, effort: RetryPolicy, listener: asyncio.Event
    ) -> Iterator[PendingQuestion]:
        """An inquiry lasts for as long as anyone on its event loop waits for it."""

        def classified(server: Server, response: Message) -> Outcome:
            return classify(server, cut, question, response, self._proof_types)

        key = asyncio.get_running_loop(), cut.zone, question, avoid, effort
        inquiry = self._inquiries.get(key)
        if inquiry is None:
            inquiry = PendingQuestion(cut, question, avoid, effort, self._upstream, self.infrastructure, classified)
            self._inquiries[key] = inquiry
        inquiry.listeners.append(listener)
        try:
            yield inquiry
        finally:
            inquiry.listeners.remove(listener)
            if not inquiry.listeners:
                del self._inquiries[key]
                inquiry.close()

    def _ask_the_copy(self, cut: ZoneCut, question: Question) -> Useful | None:
        response = self._local_root(question) if self._local_root else None
        outcome = classify(_ROOT_COPY, cut, question, response) if response else None
        return outcome.result if outcome and not outcome.failure else None


def _give_up(
    cut: ZoneCut, question: Question, failures: dict[Server, ServerFailed], *, is_local: bool
) -> IndeterminateError:
    """`is_local` is whether this machine's own failure kept it from looking the servers up."""
    remote = [f"{server} {failure}" for server, failure in failures.items() if not isinstance(failure, NoRoute)]
    local = [f"{server} {failure}" for server, failure in failures.items() if isinstance(failure, NoRoute)]
    causes = remote + local
    if len(causes) > _CAUSES_SHOWN:
        causes[_CAUSES_SHOWN:] = [f"and {len(causes) - _CAUSES_SHOWN} more"]
    finding = faults.NO_SERVER_ANSWERED(
        *subject(question.name, question.rtype),
        causes="; ".join(causes) or "no name server has an address that can be used",
        servers="the server" if cut.is_recursive else f"the name servers of {names.to_text(cut.zone)}",
    )
    return LocalFailure(finding) if (local or is_local) and not remote else IndeterminateError(finding)

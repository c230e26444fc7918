"""Put one question to the servers of one zone, until one of them gives a response that is of use."""

import asyncio
import contextlib
from collections.abc import Callable, Container, Hashable, Iterator

from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.cache.infrastructure import InfrastructureCache
from rootward.resolver.iterator.attempts import RetryPolicy
from rootward.resolver.iterator.classify import Outcome, UsefulResponse, classify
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

_LOCAL_ROOT = Server("localhost", 0)
_CAUSES_SHOWN = 4


class ZoneQuerier:
    """Puts questions to a zone's servers. Identical questions that are out at once share their queries."""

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
        self._pending: dict[Hashable, PendingQuestion] = {}

    async def ask(
        self,
        cut: ZoneCut,
        question: Question,
        budget: Budget,
        more: MoreServers,
        avoid: Avoid,
        retry_policy: RetryPolicy,
    ) -> UsefulResponse:
        """The first response of use, from the local root copy or from the zone's servers.

        Raises IndeterminateError, OverBudget, and whatever `more` raises.
        """
        if cut.zone == names.ROOT and _LOCAL_ROOT not in avoid:
            result = self._ask_local_root(cut, question)
            if result:
                return result
        with self._joining(cut, question, avoid, retry_policy, more.changed) as pending, contextlib.closing(more):
            pending.add(cut.servers)
            while pending.result is None:
                more.changed.clear()
                pending.add(more.take_found())
                pending.advance(budget)
                if pending.needs_servers:
                    more.look_further(is_failing=pending.is_failing)
                if pending.is_over and (pending.is_exhausted or not more.is_busy):
                    break
                await more.changed.wait()
            result = pending.result or pending.last_resort
            if result:
                return result
            if more.failure:
                raise more.failure
            raise _give_up(cut, question, pending.failures, is_local=more.is_failure_local)

    @contextlib.contextmanager
    def _joining(
        self, cut: ZoneCut, question: Question, avoid: Avoid, retry_policy: RetryPolicy, listener: asyncio.Event
    ) -> Iterator[PendingQuestion]:
        """Join the pending question, or start it. It lasts for as long as anyone on its event loop waits for it."""

        def classified(server: Server, response: Message) -> Outcome:
            return classify(server, cut, question, response, self._proof_types)

        key = asyncio.get_running_loop(), cut.zone, question, avoid, retry_policy
        pending = self._pending.get(key)
        if pending is None:
            pending = PendingQuestion(
                cut, question, avoid, retry_policy, self._upstream, self.infrastructure, classified
            )
            self._pending[key] = pending
        pending.listeners.append(listener)
        try:
            yield pending
        finally:
            pending.listeners.remove(listener)
            if not pending.listeners:
                del self._pending[key]
                pending.close()

    def _ask_local_root(self, cut: ZoneCut, question: Question) -> UsefulResponse | None:
        if not self._local_root:
            return None
        response = self._local_root(question)
        if not response:
            return None
        outcome = classify(_LOCAL_ROOT, cut, question, response)
        if outcome.failure:
            return None
        return outcome.result


def _give_up(
    cut: ZoneCut, question: Question, failures: dict[Server, ServerFailed], *, is_local: bool
) -> IndeterminateError:
    """The error for a question that no server has answered.

    `is_local` is whether this machine's own failure kept it from looking the servers up.
    """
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
    if (local or is_local) and not remote:
        return LocalFailure(finding)
    return IndeterminateError(finding)

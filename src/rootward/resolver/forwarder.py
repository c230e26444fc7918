"""Get data through servers that are given, as a stub resolver does (RFC 4035 §4.9)."""

from collections.abc import Sequence

from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.resolver.scrub import scrub
from rootward.resolver.upstream import Server, ServerFailed, ServerSilent, Upstream
from rootward.validator.budget import Budget
from rootward.validator.reply import Reply
from rootward.wire import names
from rootward.wire.message import Question
from rootward.wire.rrset import subject

_TIMEOUTS = (1.0, 2.0, 4.0)


class Forwarder:
    def __init__(self, servers: Sequence[Server], upstream: Upstream) -> None:
        self._servers, self._upstream = servers, upstream

    async def fetch(self, name: bytes, rtype: int, budget: Budget) -> list[Reply]:
        failures: dict[Server, ServerFailed] = {}
        for timeout in _TIMEOUTS:
            for server in self._servers:
                if isinstance(failures.get(server, ServerSilent()), ServerSilent):
                    try:
                        return await self._ask(server, Question(name, rtype), timeout, budget)
                    except ServerFailed as error:
                        failures[server] = error
        causes = "; ".join(f"{server} {failure}" for server, failure in failures.items())
        raise IndeterminateError(faults.NO_SERVER_ANSWERED(*subject(name, rtype), causes=causes, servers="the server"))

    async def _ask(self, server: Server, question: Question, timeout: float, budget: Budget) -> list[Reply]:
        response = await self._upstream.ask(server, question, timeout, budget, recursive=True)
        scrubbed = scrub(response, question.name, question.rtype, names.ROOT)
        if scrubbed.delegation:
            raise ServerFailed(
                f"does not recurse, and refers to the servers of {names.to_text(scrubbed.delegation.owner)}"
            )
        return scrubbed.replies

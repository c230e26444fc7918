"""Ask again when a reply is bogus: its server may be out of date, or the reply incomplete or forged."""

from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import TypeVar

from rootward import limits
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.reply import Reply

Result = TypeVar("Result")

Avoid = tuple[Hashable, ...]
"""The sources whose replies were refused."""

Fetch = Callable[[bytes, int, Budget, Avoid], Awaitable[list[Reply]]]
"""Gets the unvalidated reply for a name and type, and any that follow from it, from none of the sources listed.

Raises IndeterminateError.
"""

SECOND_ROUND = "the second round"
"""Alone in an `Avoid`: every source has been refused, and one of the servers is to be asked once more."""


class LocalFailure(IndeterminateError):
    """No query could leave this machine. That says nothing of any zone, so it is never remembered."""


async def first_valid(
    fetch: Fetch,
    name: bytes,
    rtype: int,
    budget: Budget,
    validate: Callable[[list[Reply]], Awaitable[Result]],
    blame: Callable[[Sequence[Reply]], None],
) -> Result:
    """Fetch from one source after another, until `validate` accepts a response.

    `validate` raises BogusError to refuse a response. If no response is better, the first refusal is raised.
    `blame` is given the replies that were refused, unless all servers gave such: then the fault is the zone's.
    """
    refused: list[Reply] = []
    first_refusal: BogusError | None = None
    while len(refused) < limits.SERVERS_PER_ANSWER.value:
        try:
            avoid = tuple(reply.source for reply in refused)
            replies = await fetch(name, rtype, budget, avoid)
            result = await validate(replies)
        except BogusError as refusal:
            refused.append(replies[0])
            first_refusal = first_refusal or refusal
        except IndeterminateError:
            if first_refusal is None:
                raise
            try:  # RFC 4035 §5.4: an incomplete proof is asked for again, even where there is only one server.
                return await validate(await fetch(name, rtype, budget, (SECOND_ROUND,)))
            except (BogusError, IndeterminateError, OverBudget):
                raise first_refusal from None
        except OverBudget:
            if first_refusal is None:
                raise
            break
        else:
            blame(refused)
            return result
    blame(refused)
    raise first_refusal or BogusError()

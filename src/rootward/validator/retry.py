"""Ask another server when one gives bogus data: it may be out of date, or its answer forged."""

from collections.abc import Awaitable, Callable, Hashable
from typing import TypeVar

from rootward import limits
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.reply import Reply

Result = TypeVar("Result")

Fetch = Callable[[bytes, int, Budget, tuple[Hashable, ...]], Awaitable[list[Reply]]]
"""Gets the unvalidated reply for a name and type, and any that follow from it, from none of the sources listed.

Raises IndeterminateError.
"""


async def first_good(
    fetch: Fetch, name: bytes, rtype: int, budget: Budget, judge: Callable[[list[Reply]], Awaitable[Result]]
) -> Result:
    """`judge` raises BogusError to refuse a response. If none is better, the first refusal is raised."""
    avoid: tuple[Hashable, ...] = ()
    refusals: list[BogusError] = []
    for _ in range(limits.SERVERS_PER_ANSWER.value):
        try:
            replies = await fetch(name, rtype, budget, avoid)
            avoid += (replies[0].source,)
            return await judge(replies)
        except BogusError as error:
            refusals.append(error)
        except (IndeterminateError, OverBudget):
            if not refusals:
                raise
            break
    raise refusals[0]

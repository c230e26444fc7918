"""Ask a resolver all the questions of a tree, and ask again after a failure, as a user would."""

import asyncio
from dataclasses import dataclass

from trees.model import Question
from trees.outcome import Outcome
from trees.truth import Truth, truth_of

FORGERY_ACCEPTED = "forgery accepted"
WRONG_ANSWER = "wrong answer"
UNRESOLVED = "unresolved"
_LANE_PATIENCE = 2
"""A question that takes longer than this no longer holds up the next in its lane."""


@dataclass(frozen=True)
class Result:
    question: Question
    truth: Truth
    attempts: list[Outcome]

    @property
    def outcome(self):
        return self.attempts[-1]

    @property
    def fault(self):
        """How the resolver departed from the truth, if it did."""
        if not self.outcome.is_answer:
            return UNRESOLVED if self.truth.must_resolve else None
        if self.truth.is_forged:
            return FORGERY_ACCEPTED
        return WRONG_ANSWER if self.outcome != self.truth.outcome else None

    def __str__(self):
        expected = "no answer, as it is forged" if self.truth.is_forged else self.truth.outcome
        attempts = [f"  attempt {number}: {outcome}" for number, outcome in enumerate(self.attempts, 1)]
        return "\n".join([f"  expected:  {expected}", *attempts])


async def ask_all(network, ask, pauses):
    """A Result for each question. `ask` gives an Outcome, and `pauses` has the seconds before each new attempt."""
    results = []
    for round_ in network.tree.rounds:
        network.round = round_
        lanes = await asyncio.gather(*(_ask_lane(round_, lane, ask, pauses) for lane in round_.lanes))
        results += [result for lane in lanes for result in lane]
    return results


async def _ask_lane(round_, lane, ask, pauses):
    tasks = []
    for question in lane:
        tasks.append(asyncio.create_task(_ask_until_answered(round_, question, ask, pauses)))
        await asyncio.wait(tasks[-1:], timeout=_LANE_PATIENCE)
    return await asyncio.gather(*tasks)


async def _ask_until_answered(round_, question, ask, pauses):
    attempts = [await ask(question)]
    for pause in pauses:
        if attempts[-1].is_answer:
            break
        await asyncio.sleep(pause)
        attempts.append(await ask(question))
    return Result(question, truth_of(round_, question), attempts)

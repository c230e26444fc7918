"""Draw a history from a seed, play one again, and shrink one that fails.

A history is a list of steps, each a method's name and its arguments. Hypothesis shrinks with thousands of runs, and
one run here takes a good part of a second. Leaving out a step at a time takes some dozens.
"""

import random
from collections.abc import Callable
from typing import NamedTuple


class Kind(NamedTuple):
    weight: int
    when: Callable
    choices: dict


class Failure(Exception):
    def __init__(self, history):
        super().__init__(history)
        self.history = history

    @property
    def symptom(self):
        """What failed, without the values."""
        return type(self.__cause__), str(self.__cause__)[:12]

    def __str__(self):
        lines = [f"    {entry!r}," for entry in self.history]
        return "\n".join([f"{self.__cause__!r}, after:", *lines])


def step(weight=1, when=lambda _: True, **choices):
    """Marks a method as a step. It is taken only `when` that holds, with one of the choices for each argument."""

    def mark(method):
        method.kind = Kind(weight, when, choices)
        return method

    return mark


def play(world, history):
    """The first step is `set_up`. Those that are not possible are passed over. Raises Failure."""
    taken = []
    with world.machine:
        try:
            for name, arguments in history:
                method = getattr(world, name)
                if method.kind.when(world):
                    taken.append((name, arguments))
                    method(**arguments)
                    world.check_invariants()
            world.everything_heals()
        except Exception as error:
            raise Failure(taken) from error


def drawn(world, seed, length):
    """The steps of one history. Each is chosen when the one before has been taken."""
    chance = random.Random(seed)
    kinds = {name: method.kind for name, method in vars(type(world)).items() if hasattr(method, "kind")}
    # Each history leaves some kinds of step out, so that the others come in long runs.
    weights = {name: kind.weight * (kind.weight > 2 or chance.random() < 0.7) for name, kind in kinds.items()}
    name = "set_up"
    for _ in range(length + 1):
        yield name, {argument: chance.choice(choices) for argument, choices in kinds[name].choices.items()}
        possible = [name for name, kind in kinds.items() if kind.when(world)]
        (name,) = chance.choices(possible, [weights[name] for name in possible])


def shrunk(make_world, failure):
    """A failure of the same kind, from which no one step can be left out."""
    index = len(failure.history) - 1
    while index > 0:
        try:
            play(make_world(), failure.history[:index] + failure.history[index + 1 :])
        except Failure as shorter:
            if shorter.symptom == failure.symptom:
                failure = shorter
        index = min(index - 1, len(failure.history) - 1)
    return failure

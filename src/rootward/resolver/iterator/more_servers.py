"""Find more servers for a zone while a question to it goes unanswered (RFC 1034 §5.3.3).

First its name servers' addresses are looked up. They start one after another and run side by side, so one that hangs
delays the next only a little. If all of that fails, the parent is asked whether the zone has moved.
"""

import asyncio
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

from rootward.resolver.upstream import Server
from rootward.validator.budget import OverBudget
from rootward.validator.retry import LocalFailure

Lookup = Coroutine[Any, Any, Sequence[Server]]


class MoreServers:
    """Runs the look-ups that may find more servers for one question, and sets `changed` as they end.

    `lookups` gives each address look-up in turn, and each has a head start of `delay` seconds on the next. `ask_parent`
    gives the check of the delegation at the parent, or None if the delegation is not from the cache or has been checked
    already.
    """

    def __init__(self, lookups: Iterator[Lookup], ask_parent: Callable[[], Lookup | None], delay: float) -> None:
        self._lookups = lookups
        self._ask_parent = ask_parent
        self._delay = delay
        self._running: set[asyncio.Task[Sequence[Server]]] = set()
        self._head_start: asyncio.TimerHandle | None = None
        self.changed = asyncio.Event()
        self.failure: OverBudget | None = None
        """A limit that a look-up has exceeded. It matters only if the question finds no answer without that look-up."""
        self.is_failure_local = False

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def look_further(self, *, is_failing: bool) -> None:
        """Start the next look-up, if one is due. With none left, ask the parent if the question `is_failing`."""
        if self._running and self._head_start:
            return
        lookup = None
        if not self.failure:
            lookup = next(self._lookups, None)
        if lookup is None and is_failing:
            lookup = self._ask_parent()
        if lookup is None:
            return
        task = asyncio.create_task(lookup)
        task.add_done_callback(lambda _: self.changed.set())
        self._running.add(task)
        if self._head_start:
            self._head_start.cancel()
        self._head_start = asyncio.get_running_loop().call_later(self._delay, self._end_head_start)

    def take_found(self) -> list[Server]:
        """The addresses that have come in since the last call. Raises what asking the parent raised."""
        servers: list[Server] = []
        for task in [task for task in self._running if task.done()]:
            self._running.remove(task)
            try:
                servers += task.result()
            except OverBudget as error:
                self.failure = error
            except LocalFailure:
                self.is_failure_local = True
        return servers

    def close(self) -> None:
        if self._head_start:
            self._head_start.cancel()
        for task in self._running:
            task.cancel()
            task.add_done_callback(_discard_outcome)

    def _end_head_start(self) -> None:
        self._head_start = None
        self.changed.set()


def _discard_outcome(task: asyncio.Task[Sequence[Server]]) -> None:
    """Retrieve the task's exception, so that asyncio does not log it as never retrieved."""
    if not task.cancelled():
        task.exception()

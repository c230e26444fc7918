"""Report a Redis that answers but refuses writes: once when that starts, and once when it has ended."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from redis.exceptions import NoPermissionError, OutOfMemoryError, ReadOnlyError

_log = logging.getLogger(__name__)
_MIN_QUIET_TIME = 1
_MAX_QUIET_TIME = 300
"""The seconds without a refusal that count as a recovery. They double with each relapse, since a Redis that is full
takes a few writes whenever an entry expires."""


class Refusal(NamedTuple):
    """Why Redis refuses writes, and what to do about it."""

    cause: str
    fix: str


def _explain(error: Exception) -> Refusal:
    """Describe a refusal, but never in the server's own words, which may quote a command or a password."""
    if isinstance(error, OutOfMemoryError):
        return Refusal("it is full", "set its maxmemory-policy to allkeys-lru, or raise its maxmemory.")
    if isinstance(error, ReadOnlyError):
        return Refusal("it is a read-only replica", "point shared-cache.url at the primary.")
    if isinstance(error, NoPermissionError):
        return Refusal("its ACL does not let this user write", "grant the user +set and ~rootward:*.")
    if str(error).startswith("MISCONF"):
        return Refusal("it cannot save to its disk", "turn its persistence off, or fix the disk.")
    if str(error).startswith("NOREPLICAS"):
        return Refusal("it has too few replicas", "lower its min-replicas-to-write, or restore the replicas.")
    return Refusal("it answers SET with an error", "try a SET with redis-cli as the same user, to see that error.")


class WriteMonitor:
    """Tracks whether Redis accepts one worker's writes."""

    def __init__(self, where: str) -> None:
        self._where = where
        self._reported: set[Refusal] = set()
        self._refused_at = -math.inf
        self._recovered_at = -math.inf
        self._quiet_time = _MIN_QUIET_TIME

    @property
    def is_refused(self) -> bool:
        return bool(self._reported)

    def observe(self, results: Sequence[object], now: float) -> None:
        """Take the results of one round trip's writes."""
        errors = [result for result in results if isinstance(result, Exception)]
        for error in errors:
            self._note_refusal(_explain(error), now)
        if results and self.is_refused and now >= self._refused_at + self._quiet_time:
            self._reported.clear()
            self._recovered_at = now
            _log.info("the shared cache at %s accepts writes again", self._where)

    def _note_refusal(self, refusal: Refusal, now: float) -> None:
        if not self.is_refused:
            is_relapse = now < self._recovered_at + _MAX_QUIET_TIME
            self._quiet_time = min(2 * self._quiet_time, _MAX_QUIET_TIME) if is_relapse else _MIN_QUIET_TIME
        self._refused_at = now
        if refusal not in self._reported:
            self._reported.add(refusal)
            _log.warning("the shared cache at %s refuses writes, because %s. Fix: %s", self._where, *refusal)

"""Keep a rollover's waits right when the clock is not: none is cut short, and none lasts until a wrong date."""

import contextlib
import time
from pathlib import Path

from msgspec import structs

from rootward.keymgr.history import History
from rootward.rollover.policy import Policy
from rootward.wire import times

_DRIFT = 2 * times.MINUTE
_NEVER_SET_BEFORE = 1_577_836_800
"""2020. A machine whose battery is flat starts in some earlier year, and stays there until it has asked the time."""


def is_unset(now: int, signed_at: int | None) -> bool:
    """Whether the machine's clock is certainly the wrong one, and not the clock that last signed."""
    return signed_at is not None and now < _NEVER_SET_BEFORE <= signed_at


def boot() -> tuple[str, int] | None:
    """Which start of the machine this is, and when that was by the present clock. Only Linux tells."""
    with contextlib.suppress(OSError, AttributeError):
        ident = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        started = round(time.time() - time.clock_gettime(time.CLOCK_BOOTTIME))
        if started > _NEVER_SET_BEFORE:
            return ident, started
    return None


def allow_for_jump(history: History, now: int, started: tuple[str, int] | None, policy: Policy) -> int:
    """Move the history's times to the present clock. Gives the seconds by which that has jumped, or 0."""
    last_run = max(history.clock, history.state.latest)
    jump = _measured_jump(history.boot, started)
    if jump:
        _shift(history, jump)
    elif now < last_run - _DRIFT:
        # Nothing tells which of the two clocks was wrong, or for how long.
        jump = now - last_run
        _restart_waits(history, now, policy)
    elif any(moment <= now for moment in history.set_back_from):
        # The clock may have been slow, and put right since the last run. So that gap does not count as waiting.
        ages = history.state.published_at
        _shift(history, now - last_run)
        if not policy.is_trust_anchor:  # Only RFC 5011's hold-down is harmed if a key seems older than it is.
            history.state = history.state.but(published_at=ages)
    marks = [*history.set_back_from, last_run] if jump < 0 else history.set_back_from
    history.set_back_from = tuple(moment for moment in marks if moment > now)
    history.boot = started
    history.clock = now
    return jump


def _measured_jump(before: tuple[str, int] | None, started: tuple[str, int] | None) -> int:
    """Between two runs of one boot, the machine's uptime shows it."""
    if before is None or started is None or before[0] != started[0]:
        return 0
    jump = started[1] - before[1]
    return jump if abs(jump) > _DRIFT else 0


def _shift(history: History, seconds: int) -> None:
    history.state = history.state.shifted(seconds)
    if history.no_ds_since is not None:
        history.no_ds_since += seconds
    if history.served:
        history.served = structs.replace(history.served, until=history.served.until + seconds)


def _restart_waits(history: History, now: int, policy: Policy) -> None:
    if history.served:
        left = history.served.until - history.state.latest
        history.served = structs.replace(history.served, until=min(history.served.until, now + left))
    if history.no_ds_since is not None:
        history.no_ds_since = min(history.no_ds_since, now)
    history.state = history.state.no_later_than(now, policy)

"""Keep a rollover's waits right when the clock is wrong: no wait is cut short, and none lasts until a wrong date."""

import contextlib
import time
from pathlib import Path

from msgspec import structs

from rootward.keymgr.history import History
from rootward.rollover.policy import Policy
from rootward.wire import times

_DRIFT = 2 * times.MINUTE
"""A change of the clock that is no larger than this is not a jump."""
_NEVER_SET_BEFORE = 1_577_836_800
"""2020. A machine whose battery is flat starts in some earlier year, and stays there until it has asked the time."""

Boot = tuple[str, int]
"""The kernel's boot ID, and the time of that boot by the present clock. The history stores it in this form."""


def is_unset(now: int, signed_at: int | None) -> bool:
    """Whether the machine's clock is certainly the wrong one, and not the clock that last signed."""
    return signed_at is not None and now < _NEVER_SET_BEFORE <= signed_at


def boot() -> Boot | None:
    """The machine's current boot, or None if that is unknown. Only Linux tells."""
    with contextlib.suppress(OSError, AttributeError):
        boot_id = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        booted_at = round(time.time() - time.clock_gettime(time.CLOCK_BOOTTIME))
        if booted_at > _NEVER_SET_BEFORE:
            return boot_id, booted_at
    return None


def allow_for_jump(history: History, now: int, current_boot: Boot | None, policy: Policy) -> int:
    """Move the history's times to the present clock. Returns the seconds by which the clock has jumped, or 0."""
    last_run = max(history.clock, history.state.latest)
    jump = _measured_jump(history.boot, current_boot)
    if jump:
        _shift(history, jump)
    elif now < last_run - _DRIFT:
        # Nothing tells which of the two clocks was wrong, or for how long.
        jump = now - last_run
        _restart_waits(history, now, policy)
    elif any(moment <= now for moment in history.set_back_from):
        # The clock may have been slow, and put right since the last run. So that gap does not count as waiting.
        published_at = history.state.published_at
        _shift(history, now - last_run)
        if not policy.is_trust_anchor:  # Only RFC 5011's hold-down is harmed if a key seems older than it is.
            history.state = history.state.but(published_at=published_at)

    set_back_from = list(history.set_back_from)
    if jump < 0:
        set_back_from.append(last_run)
    history.set_back_from = tuple(moment for moment in set_back_from if moment > now)
    history.boot = current_boot
    history.clock = now
    return jump


def _measured_jump(last_boot: Boot | None, current_boot: Boot | None) -> int:
    """How far the clock has jumped between two runs of one boot, going by the machine's uptime. 0 if unknown."""
    if last_boot is None or current_boot is None:
        return 0
    last_id, last_booted_at = last_boot
    current_id, current_booted_at = current_boot
    if last_id != current_id:
        return 0
    jump = current_booted_at - last_booted_at
    if abs(jump) <= _DRIFT:
        return 0
    return jump


def _shift(history: History, seconds: int) -> None:
    """Add `seconds` to each time from which a wait is counted."""
    history.state = history.state.shifted(seconds)
    if history.no_ds_since is not None:
        history.no_ds_since += seconds
    if history.served:
        history.served = structs.replace(history.served, until=history.served.until + seconds)


def _restart_waits(history: History, now: int, policy: Policy) -> None:
    """Count every wait that seems to start in the future from now instead."""
    if history.served:
        remaining = history.served.until - history.state.latest
        history.served = structs.replace(history.served, until=min(history.served.until, now + remaining))
    if history.no_ds_since is not None:
        history.no_ds_since = min(history.no_ds_since, now)
    history.state = history.state.no_later_than(now, policy)

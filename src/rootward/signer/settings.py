"""What the operator chooses about a signing run, and what follows from it."""

from dataclasses import dataclass, field
from typing import Literal

from rootward.keys import policy
from rootward.wire import times
from rootward.wire.records import Nsec3Param
from rootward.wire.times import DAY, HOUR

VALIDITY, REFRESH, JITTER, BACKDATE = 14 * DAY, 5 * DAY, 12 * HOUR, HOUR
DNSKEY_TTL = HOUR
SERIAL_MODES = ("keep", "increment", "unixtime", "date")
DenialKind = Literal["nsec", "nsec3", "opt-out"]
_FURTHEST = 2**31 - 1


@dataclass(frozen=True, slots=True)
class Timing:
    """Moments are seconds since 1970, and spans are seconds."""

    now: int
    inception: int
    expiration: int
    """The latest. Jitter takes from it."""
    refresh: int
    jitter: int
    is_inception_fixed: bool
    is_expiration_fixed: bool

    @staticmethod
    def choose(
        now: int,
        *,
        validity: int | None = None,
        refresh: int | None = None,
        jitter: int | None = None,
        inception: int | None = None,
        expiration: int | None = None,
    ) -> "Timing":
        """The default refresh and jitter shrink in step with a shorter validity. Raises ValueError."""
        if validity is not None and expiration is not None:
            raise ValueError("give a validity or an expiration, not both")
        start = now - BACKDATE if inception is None else inception
        end = now + (VALIDITY if validity is None else validity) if expiration is None else expiration
        life = end - max(start, now) if end > now else end - start
        refresh = min(REFRESH, life * REFRESH // VALIDITY) if refresh is None else refresh
        if jitter is None:
            jitter = min(JITTER, life * JITTER // VALIDITY) if expiration is None else 0
        if end <= start or validity == 0:
            raise ValueError("signatures must expire after their inception, and after now")
        if max(end, now) - min(start, now) > _FURTHEST:
            raise ValueError("signature times must lie within 68 years of each other and of now (RFC 4034 §3.1.5)")
        if min(refresh, jitter) < 0 or refresh + jitter >= life:
            spans = [times.describe_duration(span) for span in (refresh, jitter, life)]
            raise ValueError(
                "the refresh ({}) and the jitter ({}) must add up to less than the validity ({})".format(*spans)
            )
        return Timing(now, start, end, refresh, jitter, inception is not None, expiration is not None)

    def may_keep(self, inception: int, expiration: int) -> bool:
        """Whether a signature with these times is one that this run could have made, and is not yet due."""
        inception, expiration = times.unwrap(inception, self.now), times.unwrap(expiration, self.now)
        if self.is_expiration_fixed and expiration < self.expiration - self.jitter:
            return False
        started = inception == self.inception if self.is_inception_fixed else inception <= self.now
        return started and self.now + self.refresh < expiration <= self.expiration


@dataclass(frozen=True, slots=True)
class Settings:
    timing: Timing
    nsec3: bool | None = None
    """None follows the input: NSEC3 if it has an NSEC3PARAM."""
    opt_out: bool = False
    zonemd: bool = False
    serial: str = "keep"
    algorithm_policy: policy.AlgorithmPolicy = policy.CURRENT
    nsec3_parameters: Nsec3Param = field(default_factory=Nsec3Param)
    """Only the lab has others than those of RFC 9276."""
    last_serial: int | None = None
    """The highest that the zone has been published with, if its history tells."""

    def __post_init__(self) -> None:
        if self.serial not in SERIAL_MODES:
            raise ValueError(f'"{self.serial}" is not a way to set the serial; they are {", ".join(SERIAL_MODES)}')
        if self.opt_out and self.nsec3 is False:
            raise ValueError("opt-out needs NSEC3")

    def serial_for(self, source: int, previous: int | None) -> int:
        """The new version's, given those of the input and of the previous output."""
        return next_serial(self.serial, source, times.highest_serial(previous, self.last_serial), self.timing.now)


def next_serial(mode: str, serial: int, previous: int | None, now: int) -> int:
    """Never below the input's, and always above the previous output's, in serial arithmetic (RFC 1982)."""
    proposed = {
        "keep": serial,
        "increment": times.serial_after(serial),
        "unixtime": now,
        "date": int(times.format_timestamp(now)[:8]) * 100,
    }[mode]
    for floor in (None if mode == "keep" else serial, previous):
        if floor is not None and not times.serial_lt(floor, proposed):
            proposed = times.serial_after(floor)
    return times.to_serial(proposed)

"""The settings of a signing run, and the signature times and the serial that follow from them."""

from dataclasses import dataclass, field
from typing import Literal

from rootward.keys import policy
from rootward.wire import times
from rootward.wire.records import Nsec3Param
from rootward.wire.times import DAY, HOUR

VALIDITY = 14 * DAY
REFRESH = 5 * DAY
JITTER = 12 * HOUR
BACKDATE = HOUR
"""How long before now a signature starts, for validators whose clocks are slow."""
DNSKEY_TTL = HOUR
SERIAL_MODES = ("keep", "increment", "unixtime", "date")
DenialKind = Literal["nsec", "nsec3", "opt-out"]
_MAX_SERIAL_DISTANCE = 2**31 - 1


@dataclass(frozen=True, slots=True)
class Timing:
    """The validity period of new signatures, and when earlier signatures are due for renewal.

    Moments are seconds since 1970, and durations are seconds.
    """

    now: int
    inception: int
    expiration: int
    """The latest expiration. Jitter is subtracted from it."""
    refresh: int
    """A signature with no more than this left is renewed."""
    jitter: int
    is_inception_fixed: bool
    """Whether the operator gave the exact moment."""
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
        """Complete the operator's choices with the defaults.

        The default refresh and jitter shrink in step with a shorter validity. Raises ValueError if the times conflict.
        """
        if validity is not None and expiration is not None:
            raise ValueError("give a validity or an expiration, not both")
        start = now - BACKDATE if inception is None else inception
        if expiration is not None:
            end = expiration
        elif validity is not None:
            end = now + validity
        else:
            end = now + VALIDITY
        usable_from = max(start, now) if end > now else start
        lifetime = end - usable_from
        if refresh is None:
            refresh = min(REFRESH, lifetime * REFRESH // VALIDITY)
        if jitter is None:
            default_jitter = min(JITTER, lifetime * JITTER // VALIDITY)
            jitter = default_jitter if expiration is None else 0

        if end <= start or validity == 0:
            raise ValueError("signatures must expire after their inception, and after now")
        if max(end, now) - min(start, now) > _MAX_SERIAL_DISTANCE:
            raise ValueError("signature times must lie within 68 years of each other and of now (RFC 4034 §3.1.5)")
        if min(refresh, jitter) < 0 or refresh + jitter >= lifetime:
            raise ValueError(
                f"the refresh ({times.describe_duration(refresh)}) and the jitter ({times.describe_duration(jitter)}) "
                f"must add up to less than the validity ({times.describe_duration(lifetime)})"
            )
        return Timing(
            now,
            start,
            end,
            refresh,
            jitter,
            is_inception_fixed=inception is not None,
            is_expiration_fixed=expiration is not None,
        )

    def may_keep(self, inception: int, expiration: int) -> bool:
        """Whether this run could have made a signature with these times, and it is not yet due for renewal."""
        inception = times.unwrap(inception, self.now)
        expiration = times.unwrap(expiration, self.now)
        if self.is_expiration_fixed and expiration < self.expiration - self.jitter:
            return False
        if not self.now + self.refresh < expiration <= self.expiration:
            return False
        if self.is_inception_fixed:
            return inception == self.inception
        return inception <= self.now


@dataclass(frozen=True, slots=True)
class Settings:
    """How to sign a zone, apart from its keys."""

    timing: Timing
    nsec3: bool | None = None
    """None follows the input: NSEC3 if it has an NSEC3PARAM."""
    opt_out: bool = False
    zonemd: bool = False
    serial: str = "keep"
    algorithm_policy: policy.AlgorithmPolicy = policy.CURRENT
    nsec3_parameters: Nsec3Param = field(default_factory=Nsec3Param)
    """Only the lab uses other parameters than those of RFC 9276."""
    last_serial: int | None = None
    """The highest serial that the zone has been published with, if its history tells."""

    def __post_init__(self) -> None:
        if self.serial not in SERIAL_MODES:
            raise ValueError(f'"{self.serial}" is not a way to set the serial; they are {", ".join(SERIAL_MODES)}')
        if self.opt_out and self.nsec3 is False:
            raise ValueError("opt-out needs NSEC3")

    def serial_for(self, source: int, previous: int | None) -> int:
        """The serial of the new version, given the serials of the input and of the previous output."""
        highest_published = times.highest_serial(previous, self.last_serial)
        return next_serial(self.serial, source, highest_published, self.timing.now)


def next_serial(mode: str, serial: int, previous: int | None, now: int) -> int:
    """The SOA serial that one of the `SERIAL_MODES` gives.

    It is never below the input's `serial`, and always above the `previous` output's, in serial arithmetic (RFC 1982).
    """
    yyyymmdd = int(times.format_timestamp(now)[:8])
    proposed = {
        "keep": serial,
        "increment": times.serial_after(serial),
        "unixtime": now,
        "date": yyyymmdd * 100,
    }[mode]
    if mode != "keep" and not times.serial_lt(serial, proposed):
        proposed = times.serial_after(serial)
    if previous is not None and not times.serial_lt(previous, proposed):
        proposed = times.serial_after(previous)
    return times.to_serial(proposed)

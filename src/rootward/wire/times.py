"""Serial arithmetic (RFC 1982), signature times (RFC 4034 §3.1.5) and spans of time."""

import re
import time
from datetime import UTC, datetime, timedelta

from rootward.wire.errors import is_not

MINUTE = 60
HOUR = 3600
DAY = 86400
MAX_TTL = 2**31 - 1
TIMESTAMP_LENGTH = len("YYYYMMDDHHMMSS")
_MODULUS = 2**32
_HALF = 2**31
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_UNITS = {"s": 1, "m": MINUTE, "h": HOUR, "d": DAY, "w": 7 * DAY}
_DURATION = re.compile(r"(?:[0-9]{1,10}[smhdw])+|0{0,10}[0-9]{1,10}")
_YEAR = 365 * DAY
_SPAN_UNITS = _UNITS | {
    "mo": 30 * DAY,
    "y": _YEAR,
    "second": 1,
    "minute": MINUTE,
    "hour": HOUR,
    "day": DAY,
    "week": 7 * DAY,
    "month": 30 * DAY,
    "year": _YEAR,
}
_SPAN_PART = re.compile(r"([0-9]{1,10}) ?(?:(second|minute|hour|day|week|month|year)s?|(mo|[smhdwy])) ?")
_ISO_SPAN = re.compile(
    r"p(?=.)(?:#y)?(?:#m)?(?:#w)?(?:#d)?(?:t(?=.)(?:#h)?(?:#m)?(?:#s)?)?".replace("#", "([0-9]{1,10})")
)
_ISO_UNITS = (_YEAR, 31 * DAY, 7 * DAY, DAY, HOUR, MINUTE, 1)
"""A month is as long as in BIND's dnssec-policy."""


def to_serial(value: int) -> int:
    """The value as a 32-bit serial number."""
    return value % _MODULUS


def serial_lt(first: int, second: int) -> bool:
    """Whether `first` comes before `second` in serial arithmetic (RFC 1982 §3.2)."""
    return 0 < (second - first) % _MODULUS < _HALF


def highest_serial(*serials: int | None) -> int | None:
    """The highest in serial arithmetic, of those that are known."""
    highest = None
    for serial in serials:
        if serial is not None and (highest is None or serial_lt(highest, serial)):
            highest = serial
    return highest


def serial_after(serial: int) -> int:
    """The next serial. An increment skips zero (RFC 2136 §7.11)."""
    return to_serial(serial + 1) or 1


def unwrap(serial: int, now: int) -> int:
    """The moment nearest to `now` that a 32-bit time stands for."""
    return now + (serial - now + _HALF) % _MODULUS - _HALF


def parse_timestamp(text: str) -> int:
    """Read YYYYMMDDHHMMSS in UTC, as seconds since 1970."""
    try:
        if len(text) == TIMESTAMP_LENGTH and text.isascii() and text.isdigit():
            month, day, hour, minute, second = (int(text[at : at + 2]) for at in range(4, TIMESTAMP_LENGTH, 2))
            return int(datetime(int(text[:4]), month, day, hour, minute, second, tzinfo=UTC).timestamp())
    except ValueError:
        pass
    raise is_not(text, "a time in the form YYYYMMDDHHMMSS")


def parse_moment(text: str) -> int:
    """Read YYYYMMDDHHMMSS or ISO 8601, in UTC unless the text says otherwise."""
    if len(text) == TIMESTAMP_LENGTH and text.isdigit():
        return parse_timestamp(text)
    try:
        return to_seconds(datetime.fromisoformat(text))
    except ValueError:
        raise is_not(text, "a time such as 20260110000000 or 2026-01-10T00:00:00Z") from None


def parse_relative(text: str, now: int) -> int:
    """Read a moment, or a span from now such as +30d, -1h or now+3600."""
    match = re.fullmatch(r"now|(?:now)?([+-])(.+)", text)
    if match is None:
        return parse_moment(text)
    sign, span_text = match.groups()
    span = parse_span(span_text or "0")
    return now - span if sign == "-" else now + span


def to_seconds(moment: datetime | float) -> int:
    """A moment as whole seconds since 1970. A datetime without a time zone is in UTC."""
    if isinstance(moment, datetime):
        if not moment.tzinfo:
            moment = moment.replace(tzinfo=UTC)
        return int(moment.timestamp())
    if isinstance(moment, str | bytes | bool):
        raise TypeError(f"a moment is a datetime or a number of seconds, and not {type(moment).__name__}")
    return int(moment)


def or_now(moment: datetime | float | None) -> int:
    """The moment in seconds since 1970, or the present if none is given."""
    return to_seconds(time.time() if moment is None else moment)


def to_datetime(moment: int) -> datetime:
    return _EPOCH + timedelta(seconds=moment)


def format_timestamp(moment: int) -> str:
    return f"{to_datetime(moment):%Y%m%d%H%M%S}"


def describe_moment(moment: int) -> str:
    return f"{to_datetime(moment):%Y-%m-%d %H:%M} UTC"


def parse_duration(text: str) -> int:
    """Read a duration of a zone file: seconds, or BIND's units as in 1w2d3h."""
    lowered = text.lower()
    if not _DURATION.fullmatch(lowered):
        raise is_not(text, "a duration such as 3600, 1h30m or 14d")
    return sum(int(count) * _UNITS[unit or "s"] for count, unit in re.findall(r"(\d+)(\D?)", lowered))


def parse_span(text: str) -> int:
    """Read a duration in a setting or a flag. Beyond a zone file's forms, it may be as in 1y, "90 days" or P90D."""
    lowered = text.strip().lower()
    if _DURATION.fullmatch(lowered):
        return parse_duration(lowered)
    if iso := _ISO_SPAN.fullmatch(lowered):
        return sum(int(count) * unit for count, unit in zip(iso.groups("0"), _ISO_UNITS, strict=True))
    if not lowered or _SPAN_PART.sub("", lowered):
        raise is_not(text, "a duration such as 3600, 1h30m, 14d, 1y or P90D")
    return sum(int(count) * _SPAN_UNITS[word or letter] for count, word, letter in _SPAN_PART.findall(lowered))


def describe_duration(seconds: int) -> str:
    """A duration in words, rounded to the largest unit of which there are at least two."""
    unit = "second"
    size = 1
    for larger_unit, larger_size in (("minute", MINUTE), ("hour", HOUR), ("day", DAY)):
        if seconds >= 2 * larger_size:
            unit = larger_unit
            size = larger_size
    count = round(seconds / size)
    if count == 1:
        return f"1 {unit}"
    return f"{count:,} {unit}s"

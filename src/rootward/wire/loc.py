"""The text form of LOC (RFC 1876). All arithmetic is in whole numbers, so that nothing is rounded."""

import re
import struct
from collections.abc import Sequence

from rootward.wire.errors import TextError, WireError, is_not

_LOC = struct.Struct("!B3sIII")
_EQUATOR = 1 << 31
_SECOND = 1000
_MINUTE = 60 * _SECOND
_DEGREE = 60 * _MINUTE
_SEA_LEVEL = 10_000_000
_LARGEST_SIZE = 9 * 10**9
_DEFAULT_SIZES = ("1m", "10000m", "10m")
_DECIMAL = re.compile(r"([+-]?)(?=\.?[0-9])([0-9]{0,12})(?:\.([0-9]*))?")


def from_words(words: Sequence[str], _: bytes | None) -> bytes:
    latitude, rest = _read_angle(words, "latitude", "NS", 90)
    longitude, rest = _read_angle(rest, "longitude", "EW", 180)
    if not 1 <= len(rest) <= 4:
        raise TextError("a LOC record ends with an altitude and at most three sizes", fix="add or remove a value.")
    altitude, *sizes = rest
    height = _centimetres(altitude, "an altitude", -_SEA_LEVEL, 2**32 - 1 - _SEA_LEVEL)
    sizes += _DEFAULT_SIZES[len(sizes) :]
    return _LOC.pack(0, bytes(map(_read_size, sizes)), latitude, longitude, height + _SEA_LEVEL)


def _read_angle(words: Sequence[str], what: str, sides: str, most: int) -> tuple[int, Sequence[str]]:
    """Its value on the wire, and the words after it."""
    letters = [word.upper() for word in words[:4]]
    count = next((at for at, letter in enumerate(letters) if letter in tuple(sides)), 0)
    if not count:
        raise TextError(f"the {what} is not DEGREES [MINUTES [SECONDS]] and {sides[0]} or {sides[1]}")
    degrees, minutes, seconds = [*words[:count], "0", "0"][:3]
    angle = _scaled(degrees, 0, f"a {what} from 0 to {most} degrees", 0, most) * _DEGREE
    angle += _scaled(minutes, 0, "a number of minutes from 0 to 59", 0, 60) * _MINUTE
    angle += _scaled(seconds, 3, "a number of seconds from 0 to 59.999", 0, 60 * _SECOND)
    if letters[count] == sides[1]:
        angle = -angle
    return _EQUATOR + angle, words[count + 1 :]


def _scaled(text: str, decimals: int, what: str, lowest: int, highest: int) -> int:
    """A decimal number, times ten to the power of `decimals`."""
    match = _DECIMAL.fullmatch(text)
    if not match:
        raise is_not(text, what)
    sign, whole, fraction = match.groups("")
    fraction = fraction.rstrip("0")
    if len(fraction) > decimals:
        raise is_not(text, what, f"give at most {decimals} decimals.")
    value = int(f"{sign}0{whole}{fraction.ljust(decimals, '0')}")
    if not lowest <= value <= highest:
        raise is_not(text, what)
    return value


def _centimetres(text: str, what: str, lowest: int, highest: int) -> int:
    expected = f"{what} from {_metres(lowest)} to {_metres(highest)}"
    return _scaled(text.removesuffix("m").removesuffix("M"), 2, expected, lowest, highest)


def _read_size(text: str) -> int:
    """RFC 1876 §2: its first digit, and a power of ten."""
    digits = str(_centimetres(text, "a size", 0, _LARGEST_SIZE))
    return int(digits[0]) << 4 | len(digits) - 1


def to_text(data: bytes) -> str | None:
    """None for another version than 0, and for values that have no text."""
    if data[:1] not in (b"", b"\0"):
        return None
    if len(data) != _LOC.size:
        raise WireError(f"it is not {_LOC.size} bytes long")
    _, sizes, latitude, longitude, altitude = _LOC.unpack(data)
    if fault_in(data):
        return None
    place = [_angle_to_text(latitude, "NS"), _angle_to_text(longitude, "EW"), _metres(altitude - _SEA_LEVEL)]
    return " ".join(place + [_metres((size >> 4) * 10 ** (size & 15)) for size in sizes])


def fault_in(data: bytes) -> str | None:
    """RFC 1876 §2, for version 0."""
    if len(data) != _LOC.size or data[0]:
        return None
    _, sizes, latitude, longitude, _ = _LOC.unpack(data)
    if abs(latitude - _EQUATOR) > 90 * _DEGREE:
        return "its latitude is more than 90 degrees"
    if abs(longitude - _EQUATOR) > 180 * _DEGREE:
        return "its longitude is more than 180 degrees"
    if any(size and not (1 <= size >> 4 <= 9 and size & 15 <= 9) for size in sizes):
        return "a size is not a digit and a power of ten"
    return None


def _angle_to_text(value: int, sides: str) -> str:
    degrees, rest = divmod(abs(value - _EQUATOR), _DEGREE)
    minutes, rest = divmod(rest, _MINUTE)
    return f"{degrees} {minutes} {rest // _SECOND}.{rest % _SECOND:03d} {sides[value < _EQUATOR]}"


def _metres(centimetres: int) -> str:
    sign = "-" if centimetres < 0 else ""
    whole, rest = divmod(abs(centimetres), 100)
    return f"{sign}{whole}.{rest:02d}m"

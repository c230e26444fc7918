"""The text form of LOC (RFC 1876). All arithmetic is in whole numbers, so that nothing is rounded."""

import re
import struct
from collections.abc import Sequence

from rootward.wire.errors import TextError, WireError, is_not

_LOC = struct.Struct("!B3sIII")
_EQUATOR = 1 << 31
_SECOND = 1000
"""Angles are in thousandths of a second of arc."""
_MINUTE = 60 * _SECOND
_DEGREE = 60 * _MINUTE
_SEA_LEVEL = 10_000_000
"""In centimetres above the base of altitudes."""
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


def _read_angle(words: Sequence[str], what: str, hemispheres: str, max_degrees: int) -> tuple[int, Sequence[str]]:
    """Read a latitude or a longitude. Returns its value on the wire, and the words after it."""
    letters = [word.upper() for word in words[:4]]
    count = next((at for at, letter in enumerate(letters) if letter in tuple(hemispheres)), 0)
    if not count:
        raise TextError(f"the {what} is not DEGREES [MINUTES [SECONDS]] and {hemispheres[0]} or {hemispheres[1]}")
    degrees, minutes, seconds = [*words[:count], "0", "0"][:3]
    angle = _scaled(degrees, 0, f"a {what} from 0 to {max_degrees} degrees", 0, max_degrees) * _DEGREE
    angle += _scaled(minutes, 0, "a number of minutes from 0 to 59", 0, 60) * _MINUTE
    angle += _scaled(seconds, 3, "a number of seconds from 0 to 59.999", 0, 60 * _SECOND)
    if letters[count] == hemispheres[1]:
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
    """Read a size or a precision as its first digit and a power of ten (RFC 1876 §2)."""
    digits = str(_centimetres(text, "a size", 0, _LARGEST_SIZE))
    return (int(digits[0]) << 4) | (len(digits) - 1)


def to_text(data: bytes) -> str | None:
    """The record's text. None for another version than 0, and for values that have no text."""
    if data[:1] not in (b"", b"\0"):
        return None
    if len(data) != _LOC.size:
        raise WireError(f"it is not {_LOC.size} bytes long")
    _, sizes, latitude, longitude, altitude = _LOC.unpack(data)
    if fault_in(data):
        return None
    place = [_angle_to_text(latitude, "NS"), _angle_to_text(longitude, "EW"), _metres(altitude - _SEA_LEVEL)]
    return " ".join([*place, *map(_size_to_text, sizes)])


def fault_in(data: bytes) -> str | None:
    """Why a record of version 0 is out of range, if it is (RFC 1876 §2)."""
    if len(data) != _LOC.size or data[0]:
        return None
    _, sizes, latitude, longitude, _ = _LOC.unpack(data)
    if abs(latitude - _EQUATOR) > 90 * _DEGREE:
        return "its latitude is more than 90 degrees"
    if abs(longitude - _EQUATOR) > 180 * _DEGREE:
        return "its longitude is more than 180 degrees"
    if not all(map(_is_valid_size, sizes)):
        return "a size is not a digit and a power of ten"
    return None


def _is_valid_size(size: int) -> bool:
    digit, exponent = divmod(size, 16)
    return size == 0 or (1 <= digit <= 9 and exponent <= 9)


def _size_to_text(size: int) -> str:
    digit, exponent = divmod(size, 16)
    return _metres(digit * 10**exponent)


def _angle_to_text(value: int, hemispheres: str) -> str:
    degrees, rest = divmod(abs(value - _EQUATOR), _DEGREE)
    minutes, rest = divmod(rest, _MINUTE)
    seconds, thousandths = divmod(rest, _SECOND)
    hemisphere = hemispheres[1] if value < _EQUATOR else hemispheres[0]
    return f"{degrees} {minutes} {seconds}.{thousandths:03d} {hemisphere}"


def _metres(centimetres: int) -> str:
    sign = "-" if centimetres < 0 else ""
    whole, rest = divmod(abs(centimetres), 100)
    return f"{sign}{whole}.{rest:02d}m"

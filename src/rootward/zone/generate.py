"""BIND's $GENERATE: `START-STOP[/STEP] OWNER [TTL] [CLASS] TYPE DATA`, with `$` and `${OFFSET,WIDTH,BASE}`."""

import re
from collections.abc import Callable

from rootward.wire.errors import TextError, is_not

_MAX_VALUE = 2**31 - 1
_MAX_WIDTH = 255
_RANGE = re.compile(r"([0-9]{1,10})-([0-9]{1,10})(?:/([0-9]{1,10}))?")
_PIECE = re.compile(r"\\.|\$\$|\$\{[^}]*\}?|\$|[^$\\]+|\\")
_MODIFIER = re.compile(r"\$\{([+-]?[0-9]{1,10})(?:,([0-9]{1,3})(?:,([doxXnN]))?)?\}")


def parse_range(text: str) -> range:
    match = _RANGE.fullmatch(text)
    if match:
        start = int(match[1])
        stop = int(match[2])
        step = int(match[3] or 1)
        if start <= stop <= _MAX_VALUE and step:
            return range(start, stop + 1, step)
    raise is_not(text, "a range such as 1-100 or 0-254/2")


def template(text: str, values: range) -> Callable[[int], str]:
    """A function that gives a word's text for each of the values."""
    pieces = [_piece(piece, values) for piece in _PIECE.findall(text)]
    return lambda value: "".join([piece if isinstance(piece, str) else piece(value) for piece in pieces])


def width(text: str, values: range) -> int:
    """How long the text is for the last of the values."""
    pieces = (_piece(piece, values) for piece in _PIECE.findall(text))
    return sum(len(piece if isinstance(piece, str) else piece(values[-1])) for piece in pieces)


def _piece(text: str, values: range) -> str | Callable[[int], str]:
    """One piece of a template: literal text, or a function that formats the value."""
    if text == "$":
        return str
    if text == "$$":
        return "$"
    if not text.startswith("${"):
        return text
    match = _MODIFIER.fullmatch(text)
    if not match:
        raise is_not(text, "a modifier such as ${0,3,d}")
    offset = int(match[1])
    width = int(match[2] or 0)
    base = match[3] or "d"
    if values[-1] + offset > _MAX_VALUE or offset < -_MAX_VALUE - 1 or width > _MAX_WIDTH:
        raise TextError("this offset or width is too large", text)
    if base == "d":
        return lambda value: f"{value + offset:0{width}d}"
    if base in "nN":
        hex_base = "x" if base == "n" else "X"
        return lambda value: _nibbles((value + offset) % 2**32, width, hex_base)
    return lambda value: f"{(value + offset) % 2**32:0{width}{base}}"


def _nibbles(value: int, width: int, base: str) -> str:
    """Reversed hexadecimal digits with dots between them. The width counts the dots."""
    text = ".".join(reversed(f"{value:{base}}"))
    return (text + ".0" * width)[: max(width, len(text))]

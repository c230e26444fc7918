"""Check the substitution expression of a NAPTR record (RFC 3402 §3.2), as strictly as BIND does."""

import re
from enum import Enum, auto
from functools import lru_cache

_MOST_REPEATS = 255
_CLASSES = "alnum|alpha|blank|cntrl|digit|graph|lower|print|punct|space|upper|xdigit"
_TOKEN = re.compile(
    r"""
      \\(?P<reference>[1-9])
    | (?P<bracket>\[\^?+(?P<members>\]?+(?:\[\..+?\.\]|\[=.+?=\]|\[:.*?:\]|\[(?![.=:])|[^]\[])*+)\])
    | (?P<bound>\{(?P<least>[0-9]+)(?:,(?P<most>[0-9]*))?\})
    | (?P<unfinished>\[|\{[0-9])
    | \\?.
    """,
    re.VERBOSE | re.DOTALL,
)
"""One token of a POSIX extended regular expression."""
_MEMBER = re.compile(r"\[\..+?\.\]|\[=.+?=\]|\[:.*?:\]|.", re.DOTALL)
_KNOWN_CLASS = re.compile(rf"\[:(?:{_CLASSES}):\]")


class _Malformed(Exception):
    """A fault in the expression. The exception's text says what the expression has that it must not."""


class _Last(Enum):
    """What the previous token was, which decides what may follow."""

    START = auto()
    BAR = auto()
    ATOM = auto()
    UNREPEATABLE = auto()
    """An anchor, or something that is already repeated."""


@lru_cache(maxsize=256)
def check_substitution(field: bytes) -> str | None:
    """What is wrong with a REGEXP field, or None. An empty field is valid."""
    if not field:
        return None
    try:
        pattern, replacement = _split(field.decode("latin-1"))
        groups = _check_pattern(pattern)
        for escaped in re.findall(r"\\(.)", replacement, re.DOTALL):
            if escaped in "0123456789" and not 1 <= int(escaped) <= groups:
                raise _Malformed(f"a reference to group {escaped}, which does not exist")
    except _Malformed as error:
        return f"its regular expression has {error}"
    return None


def _split(text: str) -> tuple[str, str]:
    """The pattern and the replacement of `!pattern!replacement!flags`."""
    if "\0" in text:
        raise _Malformed("a zero byte")
    if text[0] in "0123456789i\\":
        raise _Malformed("a digit, a backslash or an i as its delimiter")
    delimiter = re.escape(text[0])
    part = rf"((?:\\.|[^\\{delimiter}])*)"
    match = re.fullmatch(f"{delimiter}{part}{delimiter}{part}{delimiter}i*", text, re.DOTALL)
    if not match:
        raise _Malformed("another form than !pattern!replacement!")
    return match[1], match[2]


def _check_pattern(pattern: str) -> int:
    """Check a regular expression, and return its number of groups."""
    last = _Last.START
    groups = 0
    depth = 0
    for token in _TOKEN.finditer(pattern):
        _check_token(token, groups)
        text = token[0]
        if text == "(":
            groups += 1
            depth += 1
            last = _Last.START
        elif text == ")" and depth:
            if last is _Last.BAR:
                raise _Malformed("an empty alternative")
            depth -= 1
            last = _Last.ATOM
        elif text == "|":
            if last in (_Last.START, _Last.BAR):
                raise _Malformed("an empty alternative")
            last = _Last.BAR
        elif text in ("*", "+", "?") or token["bound"]:
            if last is not _Last.ATOM:
                raise _Malformed(f"a {text} with nothing to repeat")
            last = _Last.UNREPEATABLE
        elif text in ("^", "$"):
            last = _Last.UNREPEATABLE
        else:
            last = _Last.ATOM
    if depth:
        raise _Malformed("a ( that is not closed")
    if last in (_Last.START, _Last.BAR):
        raise _Malformed("an empty pattern or alternative")
    return groups


def _check_token(token: re.Match[str], groups: int) -> None:
    if token["unfinished"]:
        raise _Malformed(f"a {token[0][0]} that is not closed")
    if token["reference"] and int(token["reference"]) > groups:
        raise _Malformed(f"a reference to group {token['reference']}, which does not exist")
    if token["bound"]:
        least = int(token["least"])
        most = int(token["most"] or least)
        if not least <= most <= _MOST_REPEATS:
            raise _Malformed(f"the impossible bound {token[0]}")
    if token["bracket"]:
        _check_bracket(_MEMBER.findall(token["members"]))


def _check_bracket(members: list[str]) -> None:
    """Check the characters, classes and ranges between [ and ]."""
    range_end = None
    for index, member in enumerate(members):
        if member.startswith("[:") and not _KNOWN_CLASS.fullmatch(member):
            raise _Malformed(f"the unknown class {member}")
        if member != "-" or index in (0, range_end):
            continue
        if index - 1 == range_end:
            raise _Malformed("a - directly after a range")
        range_end = index + 1
        if range_end < len(members):
            _check_range(members[index - 1], members[range_end])


def _check_range(first: str, last: str) -> None:
    ends_with_class = last.startswith(("[:", "[="))
    is_reversed = len(first) == len(last) == 1 and last < first
    if ends_with_class or is_reversed:
        raise _Malformed(f"the impossible range {first}-{last}")

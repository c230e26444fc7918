"""Other readings of a faulty record: spellings outside the RFCs that BIND, Knot or NSD loads."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rootward.wire import times
from rootward.wire.errors import NotIdna, TextError
from rootward.wire.escapes import escape_non_ascii

_NEEDLESS_QUOTES = re.compile(r'"((?:[^"\\\s;()]|\\.)+)"')
_SIGNED_NUMBER = re.compile(r"\+([0-9]+)")
_UNDECODED = re.compile("[\udc80-\udcff]")
_OLD_DELETE_FORMS: dict[tuple[str, ...], str] = {
    ("CDS", "0", "0", "0", "0"): "00",
    ("CDNSKEY", "0", "3", "0", "0"): "AA==",
}
"""The delete records as RFC 8078 §4 printed them, each with the last word that its errata give it."""
_LARGEST_TTL_FIELD = 2**32 - 1
_SECONDS_WITHOUT_UNIT = re.compile(r"(?:[0-9]{1,10}[smhdw])+[0-9]{1,10}", re.IGNORECASE)


class Respelling(NamedTuple):
    """An entry's words as a server would take them, and what to say of the word that was changed."""

    words: list[str]
    culprit: str
    reading: str
    """What the culprit is taken for."""
    fix: str


def alternatives(words: list[str], has_owner: bool, error: TextError) -> Iterator[Respelling]:
    """The respellings to try, in order, for an entry that gave this error."""
    if words[0].upper() in ("$GENERATE", "$INCLUDE"):
        return  # Part of their work may be done.
    yield from _label_as_bytes(words, error)
    yield from _negative_ttl_as_zero(words, error.culprit)
    yield from _seconds_with_unit(words, has_owner, error.culprit)
    yield from _corrected_delete_form(words)
    if has_owner:
        yield from _owner_without_quotes(words)
    if not words[0].startswith("$"):
        yield from _words_without_decoration(words)


def _label_as_bytes(words: list[str], error: TextError) -> Iterator[Respelling]:
    culprit = error.culprit
    if isinstance(error, NotIdna) and not _UNDECODED.search(culprit):
        escaped = escape_non_ascii(culprit)
        respelt = [word.replace(culprit, escaped) for word in words]
        yield Respelling(respelt, culprit, "its bytes in UTF-8, since it has no IDNA form", f"write {escaped}")


def _negative_ttl_as_zero(words: list[str], culprit: str) -> Iterator[Respelling]:
    if _is_negative_ttl(culprit) and culprit in words[:4]:
        respelt = list(words)
        respelt[words.index(culprit)] = "0"
        yield Respelling(respelt, culprit, "a TTL of 0 (RFC 2181 §8)", "lower the TTL")


def _seconds_with_unit(words: list[str], has_owner: bool, culprit: str) -> Iterator[Respelling]:
    """Take 1h30 for 1h30s."""
    start = int(has_owner)
    if _SECONDS_WITHOUT_UNIT.fullmatch(culprit) and culprit in words[start:]:
        duration = f"{culprit}s"
        respelt = list(words)
        respelt[words.index(culprit, start)] = duration
        yield Respelling(respelt, culprit, f"{duration}, as in NSD", f"write {duration}")


def _corrected_delete_form(words: list[str]) -> Iterator[Respelling]:
    type_and_data = tuple(word.upper() for word in words[-5:])
    if ending := _OLD_DELETE_FORMS.get(type_and_data):
        yield Respelling([*words[:-1], ending], "0", ending, f"write {ending}")


def _owner_without_quotes(words: list[str]) -> Iterator[Respelling]:
    quoted = words[0]
    if quoted.startswith('"') and len(quoted) > 2:
        owner = re.sub(r"\\.|([\s;()])", _escape_delimiter, quoted[1:-1])
        owner = re.sub(r"^[$@]", r"\\\g<0>", owner)
        yield Respelling([owner, *words[1:]], quoted, owner, "remove the quotes")


def _words_without_decoration(words: list[str]) -> Iterator[Respelling]:
    """Drop all needless quotes and plus signs, and name the first word that had any."""
    respelt = [words[0], *map(_without_decoration, words[1:])]
    for word, bare in zip(words, respelt, strict=True):
        if word != bare:
            yield Respelling(respelt, word, bare, f"write {bare}")
            return


def _escape_delimiter(match: re.Match[str]) -> str:
    """Write a character that would end a word as \\DDD, and leave an escape as it is."""
    delimiter = match[1]
    if not delimiter:
        return match[0]
    return "".join(f"\\{byte:03d}" for byte in delimiter.encode())


def _without_decoration(word: str) -> str:
    match = _NEEDLESS_QUOTES.fullmatch(word) or _SIGNED_NUMBER.fullmatch(word)
    return match[1] if match else word


def _is_negative_ttl(word: str) -> bool:
    """Whether a word is a TTL with its top bit set, which RFC 2181 §8 takes as zero."""
    try:
        return times.MAX_TTL < times.parse_duration(word) <= _LARGEST_TTL_FIELD
    except TextError:
        return False

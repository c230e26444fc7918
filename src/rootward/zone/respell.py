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
"""As RFC 8078 §4 printed them, before its errata."""
_LARGEST_TTL_FIELD = 2**32 - 1
_SECONDS_WITHOUT_UNIT = re.compile(r"(?:[0-9]{1,10}[smhdw])+[0-9]{1,10}", re.IGNORECASE)


class Respelling(NamedTuple):
    words: list[str]
    culprit: str
    reading: str
    """What the culprit is taken for."""
    fix: str


def alternatives(words: list[str], has_owner: bool, error: TextError) -> Iterator[Respelling]:
    """For the words of a record that gave this error."""
    culprit = error.culprit
    if words[0].upper() in ("$GENERATE", "$INCLUDE"):
        return  # Part of their work may be done.
    if isinstance(error, NotIdna) and not _UNDECODED.search(culprit):
        escaped = escape_non_ascii(culprit)
        respelt = [word.replace(culprit, escaped) for word in words]
        yield Respelling(respelt, culprit, "its bytes in UTF-8, since it has no IDNA form", f"write {escaped}")
    if _is_negative_ttl(culprit) and culprit in words[:4]:
        at = words.index(culprit)
        yield Respelling([*words[:at], "0", *words[at + 1 :]], culprit, "a TTL of 0 (RFC 2181 §8)", "lower the TTL")
    if _SECONDS_WITHOUT_UNIT.fullmatch(culprit) and culprit in words[has_owner:]:
        at = words.index(culprit, has_owner)
        seconds = f"{culprit}s"
        yield Respelling([*words[:at], seconds, *words[at + 1 :]], culprit, f"{seconds}, as in NSD", f"write {seconds}")
    if ending := _OLD_DELETE_FORMS.get(tuple(word.upper() for word in words[-5:])):
        yield Respelling([*words[:-1], ending], "0", ending, f"write {ending}")
    if has_owner and words[0].startswith('"') and len(words[0]) > 2:
        owner = re.sub(r"\\.|([\s;()])", lambda match: _escaped(match[1]) if match[1] else match[0], words[0][1:-1])
        owner = re.sub(r"^[$@]", r"\\\g<0>", owner)
        yield Respelling([owner, *words[1:]], words[0], owner, "remove the quotes")
    if words[0].startswith("$"):
        return
    plain = [*words[:1], *map(_without_decoration, words[1:])]
    for word, bare in zip(words, plain, strict=True):
        if word != bare:
            yield Respelling(plain, word, bare, f"write {bare}")
            break


def _escaped(char: str) -> str:
    return "".join(f"\\{byte:03d}" for byte in char.encode())


def _without_decoration(word: str) -> str:
    match = _NEEDLESS_QUOTES.fullmatch(word) or _SIGNED_NUMBER.fullmatch(word)
    return match[1] if match else word


def _is_negative_ttl(word: str) -> bool:
    """RFC 2181 §8: a TTL with its top bit set is taken as zero."""
    try:
        return times.MAX_TTL < times.parse_duration(word) <= _LARGEST_TTL_FIELD
    except TextError:
        return False

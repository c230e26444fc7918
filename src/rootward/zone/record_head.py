"""Read a record's head: the TTL, class and type between its owner and its data.

These functions run for every line of a zone, so they return plain tuples.
"""

import re
from functools import lru_cache

from rootward.wire import rdata, rtypes, times
from rootward.wire.errors import TextError, is_not
from rootward.wire.layouts import KNOWN_TO_ALL
from rootward.zone import spellings

MAX_HEAD_WORDS = 4
_MAX_TTL_DIGITS = 10
_DATA_TYPES = {word: rtype for word, rtype in rtypes.BY_MNEMONIC.items() if rtypes.is_data(rtype)}
_OTHER_CLASS = re.compile(r"CH|CHAOS|HS|HESIOD|CS|NONE|CLASS[0-9]+")
_CLASS_IN = re.compile("IN|CLASS0*1")
_AGE = re.compile(r"\[AG(?:E|ING):[0-9]+\]", re.IGNORECASE)
"""The time stamp that Windows gives a record which a dynamic update made."""

Head = tuple[int | None, int, int]
"""The TTL if it is stated, the type, and the index of the first word of the data."""

Prefix = tuple[int | None, int, bytes, rdata.LastWordParser, spellings.Rule | None]
"""The TTL if it is stated, the type, the data so far, and the parser and the spelling rule of the last word."""


def read_head(words: list[str], start: int) -> Head:
    """Read the TTL and class in either order, and then the type. `start` is 1 if the first word is the owner."""
    ttl = None
    for index in range(start, min(start + MAX_HEAD_WORDS, len(words))):
        word = words[index]
        if word in _DATA_TYPES:
            return ttl, _DATA_TYPES[word], index + 1
        if word == "IN":
            continue
        if ttl is None and word[0].isdigit():
            ttl = ttl_from_text(word)
        elif not (_CLASS_IN.fullmatch(word.upper()) or _AGE.fullmatch(word)):
            owner = words[0] if start else ""
            return ttl, _unusual_type(word, owner), index + 1
    raise TextError("the record ends before its type", fix="write OWNER [TTL] [IN] TYPE DATA.")


def _unusual_type(word: str, owner: str) -> int:
    """Read a type that is in lower case, is in the generic form, or is a meta type."""
    if _OTHER_CLASS.fullmatch(word.upper()):
        raise TextError(f"the class is {word}, but a zone's records must be of class IN", word)
    try:
        return rtypes.from_text(word)
    except TextError as error:
        if owner.upper() in _DATA_TYPES:
            error.fix = "indent a line that has no owner."
        raise


@lru_cache(maxsize=64)
def ttl_from_text(text: str) -> int:
    is_number = len(text) <= _MAX_TTL_DIGITS and text.isdecimal() and text.isascii()
    ttl = int(text) if is_number else times.parse_duration(text)
    if ttl > times.MAX_TTL:
        raise is_not(text, f"a TTL from 0 to {times.MAX_TTL:,}")
    return ttl


@lru_cache(maxsize=2048)
def read_prefix(origin: bytes | None, *words: str) -> Prefix | None:
    """Read a record's prefix: all its words but the owner and the last. None if the record must be read whole.

    Most lines of a large zone repeat an earlier line's prefix, so with this cache only the last word is new work.
    """
    try:
        ttl, rtype, data_start = read_head(list(words), 0)
        if rtype == rtypes.SOA:
            return None
        partial_data = rdata.from_all_but_last_word(rtype, words[data_start:], origin)
    except TextError:
        return None
    if not partial_data or rtype not in KNOWN_TO_ALL:
        return None
    if spellings.in_head(*words[:data_start]) or spellings.in_fields(rtype, words[data_start:]):
        return None  # A word needs a warning.
    data, parse_last_word = partial_data
    return ttl, rtype, data, parse_last_word, spellings.of_last_word(rtype)

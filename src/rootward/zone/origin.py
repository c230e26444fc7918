"""Work out a zone file's origin, and whether the file states it or it is only a guess."""

import re

from rootward.wire import names, rtypes
from rootward.wire.errors import TextError
from rootward.zone.decoding import Block
from rootward.zone.lexer import EntryTooLong, Lexer, ignore_error
from rootward.zone.record_head import MAX_HEAD_WORDS, read_head

_FILE_NAME = re.compile(
    r"(?:db\.|zone\.|named\.)?(.+?)(?:\.(?:zone|db|hosts|txt|axfr|signed|unsigned))*", re.IGNORECASE
)
_WINDOWS_FILE_NAME = re.compile(r"(.+\..+?)\.dns(?:\.signed)?", re.IGNORECASE)


def origin_from_text(text: str, current: bytes | None) -> bytes:
    """The origin that the argument of $ORIGIN or $INCLUDE names.

    A name without its final dot is taken as absolute if there is no current origin, or if it repeats that origin.
    """
    if text != "@":
        absolute = names.from_text(text, names.ROOT)
        if current is None or absolute.lower() == current.lower():
            return absolute
    return names.from_text(text, current)


def origin_from_file_name(file_name: str) -> bytes | None:
    """The origin that a name such as db.example.com or example.com.zone suggests."""
    match = _WINDOWS_FILE_NAME.fullmatch(file_name) or _FILE_NAME.fullmatch(file_name)
    if not match or match[1].lower() in ("zone", "db", "stdin"):
        return None
    if match[1] == "root":
        return names.ROOT
    try:
        return names.from_text(match[1])
    except TextError:
        return None


def first_origin(block: Block) -> bytes | None:
    """The origin that the text itself implies: its first $ORIGIN or the owner of its SOA, if that is spelt out."""
    try:
        for _, has_owner, words in Lexer(block, ignore_error, is_zone=True):
            if words[0].upper() == "$ORIGIN" and len(words) > 1:
                return names.from_text(words[1])
            if not _is_soa(words, has_owner):
                continue
            if has_owner and words[0] != "@":
                return names.from_text(words[0])
            return None
    except (TextError, EntryTooLong):
        pass  # The parser will meet the error, and report it.
    return None


def _is_soa(words: list[str], has_owner: bool) -> bool:
    if "SOA" not in map(str.upper, words[:MAX_HEAD_WORDS]):
        return False
    _, rtype, _ = read_head(words, int(has_owner))
    return rtype == rtypes.SOA


def is_stated(block: Block) -> bool:
    """Whether a line that governs the SOA gives the origin. An $ORIGIN does not govern a file included before it."""
    has_origin = False
    follows_include = False
    try:
        for _, has_owner, words in Lexer(block, ignore_error, is_zone=True):
            first_word = words[0].upper()
            if first_word == "$ORIGIN":
                has_origin = True
                if not follows_include:
                    return True
            elif first_word == "$INCLUDE":
                if len(words) > 2 and words[2].endswith("."):
                    return True
                follows_include = True
            elif "SOA" in map(str.upper, words[int(has_owner) : MAX_HEAD_WORDS]):
                return has_origin or (has_owner and first_word.endswith("."))
    except EntryTooLong:
        pass
    return False

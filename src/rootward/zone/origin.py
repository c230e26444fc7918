"""Tell whether a file states its zone's name, or whether that name is a guess."""

from rootward.zone.decoding import Block
from rootward.zone.lexer import EntryTooLong, Lexer


def is_stated(block: Block) -> bool:
    """Whether a line that governs the SOA gives the name. An $ORIGIN does not govern a file included before it."""
    has_origin = False
    follows_include = False
    try:
        for _, has_owner, words in Lexer(block, lambda *_: None, is_zone=True):
            first = words[0].upper()
            if first == "$ORIGIN":
                has_origin = True
                if not follows_include:
                    return True
            elif first == "$INCLUDE":
                if len(words) > 2 and words[2].endswith("."):
                    return True
                follows_include = True
            elif "SOA" in map(str.upper, words[has_owner:4]):
                return has_origin or (has_owner and first.endswith("."))
    except EntryTooLong:
        pass
    return False

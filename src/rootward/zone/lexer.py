"""Split master file text into entries, and entries into words (RFC 1035 §5.1)."""

import re
from collections.abc import Callable, Iterator
from enum import Enum
from typing import NamedTuple

from rootward import limits
from rootward.wire.errors import TextError
from rootward.zone.decoding import Block
from rootward.zone.screening import RECORDS

Entry = tuple[int, bool, list[str]]
"""The index of an entry's first line, whether it starts with an owner, and its words. Words keep their quotes."""

_PLAIN = bytes(range(32, 127)) + b"\t\n"
_SPACE = r" \t\f\xa0\udca0\u2000-\u200b\u202f\u3000\ufeff"
_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_BARE = rf'(?:[^{_SPACE};()"\\]++|\\.)++'
_TOKEN = re.compile(rf'{_BARE}(?:(?<==){_QUOTED})?|{_QUOTED}|;.*|[()"\\]')
_MAX_STRING_LINES = 32
"""How many lines a string may run over. A longer string is taken for a forgotten quote."""
_ESCAPE = re.compile(r"\\.")
_INDENT = re.compile(f"[{_SPACE}]")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f]")
_CURLY_QUOTES = re.compile("(?:^|=)[\u201c\u201d\u201e\u2018\u2019\xab\xbb\udc91-\udc94]")
_ANY_CURLY_QUOTE = re.compile("[\u201c\u201d\u201e\u2018\u2019\xab\xbb\udc91-\udc94]")
_JOINED_STRINGS = re.compile(rf'(?:[^";\\]|\\.|{_QUOTED}(?!"))*+{_QUOTED}"')
_UNESCAPED = re.compile(r"[^\t -~]")
_CONTINUATION = ("", " ", "\t", ";", ")")
"""How a line starts that has no owner."""
_SERVICE_NAME = re.compile(r"\._(?:tcp|udp)\b", re.IGNORECASE)


class Oddity(Enum):
    """Something outside RFC 1035 that a zone file may hold, because some server reads it."""

    CURLY_QUOTES = "curly quotes"
    DAMAGED = "a damaged character"
    CONTROL = "a control character"
    UNESCAPED = "a character that is not printable ASCII"
    WRAPPED_STRING = "a line break in a string"
    UNBRACKETED_STRING = "a line break in a string, outside parentheses"
    ESCAPED_LINE_BREAK = "a backslash before a line break in a string"
    NESTED_PARENTHESES = "nested parentheses"
    JOINED_STRINGS = "strings with no space between them"


class Remark(NamedTuple):
    """An oddity in an entry, and the word that shows it."""

    oddity: Oddity
    word: str = ""


class EntryTooLong(Exception):
    """Raised for an entry that passes its size limit. `index` is its first line in the block."""

    def __init__(self, index: int) -> None:
        self.index = index


_Scanned = tuple[list[str], int]
"""Words or tokens, and the index of the line at which to go on. It is a plain tuple for speed."""


def ignore_error(_index: int, _error: TextError) -> None:
    """A `report` for a lexer that only looks ahead of the parser."""


class Lexer:
    """Iterates over the entries of a block.

    A faulty entry goes to `report` with the index of its line, and is skipped. Only a zone file has the benefit of what
    the servers tolerate.
    """

    def __init__(self, block: Block, report: Callable[[int, TextError], None], *, is_zone: bool = False) -> None:
        self.lines = block.text.split("\n")
        self.unfinished: int | None = None
        """The line of an entry that goes on in the next block."""
        self.remarks: list[Remark] = []
        """The remarks about the entry that was yielded last."""
        self._is_zone = is_zone
        self._is_last = block.is_last
        self.is_plain = block.text.isascii() and not block.text.encode().translate(None, _PLAIN)
        """Whether the block is all printable ASCII."""
        self._report = report
        if block.is_last:
            self.lines[-1] = self.lines[-1].removesuffix("\x1a")  # The end-of-file mark of DOS.

    def __iter__(self) -> Iterator[Entry]:
        lines = self.lines
        is_plain = self.is_plain
        longest = limits.ENTRY_SIZE.value
        resume = 0
        for index, line in enumerate(lines):
            if index < resume:
                continue
            if len(line) > longest:
                raise EntryTooLong(index)
            if is_plain and not ('"' in line or ";" in line or "(" in line or ")" in line or "\\" in line):
                # Most lines need no more than a split, which is far faster than `_read_entry`.
                if words := line.split():
                    yield index, line[0] not in " \t", words
                continue
            words, resume = self._read_entry(index)
            if words:
                yield index, not _INDENT.match(line.lstrip("\ufeff")), words
            self.remarks.clear()

    def _read_entry(self, start: int) -> _Scanned:
        """Read the entry that starts on a line, through all its parentheses. A faulty entry gives no words."""
        words: list[str] = []
        depth = 0
        size = 0
        resume = start
        may_be_unclosed = False
        for index in range(start, len(self.lines)):
            line = self.lines[index]
            size += len(line) + 1
            if size > limits.ENTRY_SIZE.value + 1:
                raise EntryTooLong(start)
            if index < resume:
                continue
            tokens = _TOKEN.findall(line)
            resume = index + 1
            if '"' in tokens:  # A quote is a token by itself only if it is not closed on this line.
                is_bracketed = bool(depth) or "(" in tokens[: tokens.index('"')]
                if wrapped := self._with_wrapped_string(index, is_bracketed=is_bracketed):
                    tokens, resume = wrapped
                if resume > len(self.lines):
                    break
            elif '""' in line and _JOINED_STRINGS.match(line):
                self.remarks.append(Remark(Oddity.JOINED_STRINGS, '""'))
            if depth and "(" in tokens and ")" not in tokens[: tokens.index("(")]:
                may_be_unclosed = True  # Or else the parentheses are nested, and the rest of the entry is indented.
            if may_be_unclosed and line[:1] not in _CONTINUATION:
                return self._never_closed(start)
            try:
                depth = self._add_words(tokens, words, depth)
            except TextError as error:
                self._report(index, error)
                if depth or "(" in tokens:
                    return [], self._next_owner(index)
                return [], index + 1
            if not depth:
                return self._check_characters(words, start, resume)
        if self._is_last:
            return self._never_closed(start)
        self.unfinished = start
        return [], len(self.lines)

    def _never_closed(self, start: int) -> _Scanned:
        self._report(start, TextError("this parenthesis is never closed", "(", "add ) where the record ends."))
        return [], self._next_owner(start)

    def _with_wrapped_string(self, start: int, *, is_bracketed: bool) -> _Scanned | None:
        """The tokens of all the lines that a string runs over, and the line after them. None if it never ends.

        If it may end in the next block, that line is past the end of this block.
        """
        if not (is_bracketed or self._is_zone):
            return None
        text = self.lines[start]
        oddity = Oddity.WRAPPED_STRING if is_bracketed else Oddity.UNBRACKETED_STRING
        for index in range(start + 1, start + _MAX_STRING_LINES):
            if index == len(self.lines):
                if self._is_last:
                    return None
                return [], index + 1
            if not is_bracketed and RECORDS.line.match(self.lines[index]):
                break  # A forgotten quote would swallow this record.
            if _ESCAPE.sub("", text).endswith("\\"):
                text = text[:-1]
                oddity = Oddity.ESCAPED_LINE_BREAK
            text += "\\010" + self.lines[index]
            if len(text) > limits.RRSET_SIZE.value:
                break
            tokens = _TOKEN.findall(text)
            if '"' not in tokens:
                self.remarks.append(Remark(oddity))
                return tokens, index + 1
        return None

    def _add_words(self, tokens: list[str], words: list[str], depth: int) -> int:
        """Append the tokens that are words to `words`, and return the new depth of parentheses."""
        for token in tokens:
            if token == "(":
                if depth:
                    self.remarks.append(Remark(Oddity.NESTED_PARENTHESES))
                depth += 1
            elif token == ")":
                if not depth:
                    raise TextError("this parenthesis was never opened", ")", "remove it, or add the (.")
                depth -= 1
            elif token == '"':
                raise TextError("a quote is not closed on its line", '"', "add the closing quote.")
            elif token == "\\":
                raise TextError("the line ends in a backslash", "\\", "use parentheses to continue a record.")
            elif token[0] != ";":
                words.append(token)
        return depth

    def _check_characters(self, words: list[str], start: int, resume: int) -> _Scanned:
        """Remark once on each kind of odd character in an entry. Gives no words if a character is an error."""
        if self.is_plain:
            return words, resume
        last_line = resume - 1
        first_words: dict[Oddity, str] = {}
        for word in words:
            if _UNESCAPED.search(word):
                first_words.setdefault(_oddity_in(word), word)
        for oddity, word in first_words.items():
            if oddity is not Oddity.UNESCAPED and (
                not self._is_zone or self._shows_lost_text(oddity, words, last_line)
            ):
                cause, fix = _CAUSE_AND_FIX[oddity]
                self._report(start, TextError(cause, word, fix))
                if last_line > start:
                    return [], self._next_owner(last_line)
                return [], resume
            self.remarks.append(Remark(oddity, word))
        return words, resume

    def _shows_lost_text(self, oddity: Oddity, words: list[str], last_line: int) -> bool:
        """Whether the oddity shows that a part of what was written is missing."""
        line = self.lines[last_line]
        if oddity is Oddity.CURLY_QUOTES:  # A semicolon between them starts a comment.
            is_open = len(_ANY_CURLY_QUOTE.findall("".join(words))) == 1 or not _ANY_CURLY_QUOTE.search(words[-1])
            _, _, comment = line.partition(";")
            return is_open and bool(_ANY_CURLY_QUOTE.search(comment))
        if oddity is Oddity.DAMAGED:  # The file ends inside a character of UTF-16.
            return last_line == len(self.lines) - 1 and line.endswith("\ufffd")
        return any("\0" in word and word[0] != '"' for word in words)

    def _next_owner(self, index: int) -> int:
        """The first line after `index` that starts with an owner, or else the end of the block."""
        for later in range(index + 1, len(self.lines)):
            if self.lines[later][:1] not in _CONTINUATION:
                return later
        return len(self.lines)


def words_inside(quoted: str) -> list[str]:
    """The words of a quoted word's content, in which `\\"` is a quote."""
    text = _ESCAPE.sub(lambda match: '"' if match[0] == '\\"' else match[0], quoted[1:-1])
    words = [token for token in _TOKEN.findall(text) if token not in ("(", ")")]
    if any(word == '"' or word[0] == ";" for word in words):
        fix = 'put each string in escaped quotes, as in "\\"a; b\\"".'
        raise TextError("this data holds a comment or an unclosed quote", quoted, fix)
    return words


_CAUSE_AND_FIX = {
    Oddity.CONTROL: ("there is a control character", "remove it, or write it as \\DDD."),
    Oddity.DAMAGED: ("a character was damaged when the file was saved or converted", "type it again."),
    Oddity.CURLY_QUOTES: ("these are curly quotes, as a word processor makes them", 'use straight quotes (").'),
}
"""The cause and the fix, where an oddity is an error."""


def _oddity_in(word: str) -> Oddity:
    """Why a word is not all printable ASCII."""
    is_quoted = word[0] == '"'
    if _CONTROL.search(word) and (not is_quoted or "\0" in word):
        return Oddity.CONTROL
    if "\ufffd" in word:
        return Oddity.DAMAGED
    if not is_quoted and _CURLY_QUOTES.search(word) and not _SERVICE_NAME.search(word):
        return Oddity.CURLY_QUOTES
    return Oddity.UNESCAPED

"""Split master file text into entries, and entries into words (RFC 1035 §5.1)."""

import re
from collections.abc import Callable, Iterator

from rootward import limits
from rootward.wire.errors import TextError
from rootward.zone.decoding import Block

Entry = tuple[int, bool, list[str]]
"""The index of its first line, whether it starts with an owner, and its words, quoted ones with their quotes."""

_PLAIN = bytes(range(32, 127)) + b"\t\n"
_SPACE = r" \t\f\xa0\udca0\u2000-\u200b\u202f\u3000\ufeff"
_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_BARE = rf'(?:[^{_SPACE};()"\\]++|\\.)++'
_TOKEN = re.compile(rf'{_BARE}(?:(?<==){_QUOTED})?|{_QUOTED}|;.*|[()"\\]')
_LONGEST_WRAP = 32
"""In lines. A longer string is taken for a forgotten quote."""
_ESCAPE = re.compile(r"\\.")
_INDENT = re.compile(f"[{_SPACE}]")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f]")
_CURLY_QUOTES = re.compile("(?:^|=)[\u201c\u201d\u201e\u2018\u2019\xab\xbb\udc91-\udc94]")
_SERVICE_NAME = re.compile(r"\._(?:tcp|udp)\b", re.IGNORECASE)


class EntryTooLong(Exception):
    def __init__(self, index: int) -> None:
        self.index = index


class Lexer:
    """Iterate for the entries. Faulty ones go to `report` with the index of the line, and are skipped."""

    def __init__(self, block: Block, report: Callable[[int, TextError], None]) -> None:
        self.lines = block.text.split("\n")
        self.unfinished: int | None = None
        """The line of an entry that goes on in the next block."""
        self.wrapped_strings: list[int] = []
        """The lines on which a string starts that ends on a later one."""
        self._is_last = block.is_last
        self._is_plain = block.text.isascii() and not block.text.encode().translate(None, _PLAIN)
        self._report = report
        if block.is_last:
            self.lines[-1] = self.lines[-1].removesuffix("\x1a")

    def __iter__(self) -> Iterator[Entry]:
        lines, is_plain, longest = self.lines, self._is_plain, limits.ENTRY_SIZE.value
        resume = 0
        for index, line in enumerate(lines):
            if index < resume:
                continue
            if len(line) > longest:
                raise EntryTooLong(index)
            if is_plain and not ('"' in line or ";" in line or "(" in line or ")" in line or "\\" in line):
                if words := line.split():
                    yield index, line[0] not in " \t", words
                continue
            words, resume = self._read_entry(index)
            if words:
                yield index, not _INDENT.match(line.lstrip("\ufeff")), words

    def _read_entry(self, start: int) -> tuple[list[str], int]:
        """Its words, none if it is faulty, and the line at which to go on."""
        words: list[str] = []
        depth = size = 0
        resume = start
        for index in range(start, len(self.lines)):
            size += len(self.lines[index]) + 1
            if size > limits.ENTRY_SIZE.value + 1:
                raise EntryTooLong(start)
            if index < resume:
                continue
            tokens = _TOKEN.findall(self.lines[index])
            resume = index + 1
            if '"' in tokens and (depth or "(" in tokens[: tokens.index('"')]):
                tokens, resume = self._with_wrapped_string(index) or (tokens, resume)
            if depth and "(" in tokens and ")" not in tokens[: tokens.index("(")]:
                break
            try:
                depth = self._take(tokens, words, depth)
            except TextError as error:
                self._report(index, error)
                return [], self._next_owner(index) if depth or "(" in tokens else index + 1
            if not depth:
                return words, resume
        else:
            if not self._is_last:
                self.unfinished = start
                return [], len(self.lines)
        self._report(start, TextError("this parenthesis is never closed", "(", "add ) where the record ends."))
        return [], self._next_owner(start)

    def _with_wrapped_string(self, start: int) -> tuple[list[str], int] | None:
        """The tokens of all the lines that a string runs over, and the line after them. None if it never ends."""
        for end in range(start + 2, min(start + _LONGEST_WRAP, len(self.lines)) + 1):
            text = "\\010".join(self.lines[start:end])
            if len(text) > limits.RRSET_SIZE.value:
                break
            tokens = _TOKEN.findall(text)
            if '"' not in tokens:
                self.wrapped_strings.append(start)
                return tokens, end
        return None

    def _take(self, tokens: list[str], words: list[str], depth: int) -> int:
        for token in tokens:
            if token == "(":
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
                if not self._is_plain:
                    _check_characters(token)
                words.append(token)
        return depth

    def _next_owner(self, index: int) -> int:
        following = range(index + 1, len(self.lines))
        return next((at for at in following if self.lines[at][:1] not in ("", " ", "\t", ";", ")")), len(self.lines))


def words_inside(quoted: str) -> list[str]:
    """The words of a quoted word's content, in which `\\"` is a quote."""
    text = _ESCAPE.sub(lambda match: '"' if match[0] == '\\"' else match[0], quoted[1:-1])
    words = [token for token in _TOKEN.findall(text) if token not in ("(", ")")]
    if any(word == '"' or word[0] == ";" for word in words):
        fix = 'put each string in escaped quotes, as in "\\"a; b\\"".'
        raise TextError("this data holds a comment or an unclosed quote", quoted, fix)
    return words


def _check_characters(word: str) -> None:
    is_quoted = word[0] == '"'
    if (control := _CONTROL.search(word)) and (not is_quoted or "\0" in word):
        raise TextError(f"there is a control character, {control[0]}", word, "remove it, or write it as \\DDD.")
    if "\ufffd" in word:
        raise TextError("a character was damaged when the file was saved or converted", word, "type it again.")
    if not is_quoted and _CURLY_QUOTES.search(word) and not _SERVICE_NAME.search(word):
        raise TextError("these are curly quotes, as a word processor makes them", word, 'use straight quotes (").')

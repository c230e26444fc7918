"""Hold a whole zone file, with all that it includes and generates, to its limits before the work is done."""

import re
from collections.abc import Iterator

from rootward import limits
from rootward.findings import files as faults
from rootward.findings.model import Finding, Place
from rootward.wire.errors import TextError
from rootward.zone import generate
from rootward.zone.decoding import Block
from rootward.zone.lexer import EntryTooLong, Lexer, ignore_error

_GENERATE = re.compile(r"\$GENERATE", re.IGNORECASE)


class OverBudget(Exception):
    """Raised when a file passes one of its limits."""

    def __init__(self, what: str, limit: limits.Limit, place: Place) -> None:
        self.finding: Finding = faults.FILE_LIMIT(what=what, limit=limit, fix="split the zone.").at(place)


class Budget:
    """Counts what a zone file has read and generated so far. Its methods raise OverBudget."""

    def __init__(self) -> None:
        self._size_read = 0
        self._generated_records = 0
        self._generated_size = 0

    def check_size(self, file: str, size: int) -> None:
        """Raise OverBudget unless `size` more may be read."""
        if self._size_read + size > limits.FILE_SIZE.value:
            raise OverBudget("this file", limits.FILE_SIZE, Place(file, 1))

    def charged(self, file: str, blocks: Iterator[Block]) -> Iterator[Block]:
        """The blocks, each of them counted before it is handed on."""
        for block in blocks:
            self.check_size(file, len(block.text))
            self._size_read += len(block.text)
            if "$" in block.text and _GENERATE.search(block.text):
                self._charge_directives(file, block)
            yield block

    def _charge_directives(self, file: str, block: Block) -> None:
        """Count the $GENERATE lines of a block. Faulty entries are left for the parser to report."""
        lexer = Lexer(block, ignore_error, is_zone=True)
        try:
            for index, _, words in lexer:
                if len(words) > 2 and words[0].upper() == "$GENERATE":
                    place = Place(file, block.first_line + index, lexer.lines[index][:1000])
                    self._charge_generate(words[1], words[2:], place)
        except EntryTooLong:
            return

    def _charge_generate(self, range_text: str, words: list[str], place: Place) -> None:
        try:
            values = generate.parse_range(range_text)
            width = sum(generate.width(word, values) for word in words)
        except TextError:
            return
        if len(values) > limits.GENERATE_RECORDS.value:
            return  # The parser reports that limit.
        self._generated_records += len(values)
        fills_one_rrset = "$" not in words[0] and any("$" in word for word in words)  # That has a limit of its own.
        if not fills_one_rrset:
            self._generated_size += len(values) * width
        what = "what the $GENERATE lines make, up to this one,"
        if self._generated_records > limits.GENERATE_TOTAL.value:
            raise OverBudget(what, limits.GENERATE_TOTAL, place)
        if self._generated_size > limits.GENERATE_SIZE.value:
            raise OverBudget(what, limits.GENERATE_SIZE, place)

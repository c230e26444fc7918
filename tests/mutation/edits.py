"""The source edits that break the rules of docs/reference/conformance.md.

Each package of the source has a file in rules/:

    [[edit]]
    specification = "rfc4034"       # Its heading on that page, in lower case and without spaces
    row = "2.1.2"                   # The row's first cell. Where two rows share it: "3.1: First words of the rule"
    name = "any protocol verifies"  # What is true once the rule is broken
    file = "dnssec/signatures.py"   # Under src/rootward/
    old = "protocol != 3"           # Must occur exactly once
    new = "False"
"""

import tomllib
from pathlib import Path
from typing import NamedTuple

from support.conformance import tables
from support.needs import PROJECT

RULES = Path(__file__).parent / "rules"


class Edit(NamedTuple):
    specification: str
    row: str
    name: str
    file: str
    old: str
    new: str

    def __str__(self):
        return f"{self.specification} §{self.row}: {self.name}"

    def is_for(self, row):
        sections, _, first_words = self.row.partition(": ")
        return row.sections == sections and row.rule.startswith(first_words)

    def tests(self):
        """The tests of its row. Raises ValueError."""
        rows = [row for row in rows_by_specification()[self.specification] if row.tests and self.is_for(row)]
        if len(rows) != 1:
            raise ValueError(f"{self}: {len(rows)} rows with tests match")
        return rows[0].tests

    def broken_source(self):
        """The text of its file with the rule broken. Raises ValueError, SyntaxError and OSError."""
        source = (PROJECT / "src/rootward" / self.file).read_text(encoding="utf-8")
        if source.count(self.old) != 1:
            raise ValueError(f"{self}: the old text occurs {source.count(self.old)} times in {self.file}")
        broken = source.replace(self.old, self.new)
        compile(broken, str(self), "exec")
        return broken


def rows_by_specification():
    return {heading.lower().replace(" ", ""): rows for heading, rows in tables().items()}


def read_edits():
    edits = []
    for path in sorted(RULES.glob("*.toml")):
        entries = tomllib.loads(path.read_text(encoding="utf-8"))["edit"]
        edits += [Edit(**entry) for entry in entries]
    return edits

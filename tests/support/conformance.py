"""The tables of docs/reference/conformance.md."""

import re
from typing import NamedTuple

from support.needs import PROJECT


class Row(NamedTuple):
    sections: str
    rule: str
    evidence: str

    @property
    def tests(self):
        return re.findall(r"`([^`]*)`", self.evidence)


def rows_of(text):
    lines = [line for line in text.splitlines() if line.startswith("|") and not re.match(r"\|( § |-)", line)]
    return [Row(*(cell.strip() for cell in line.strip("|").split("|"))) for line in lines]


def tables():
    """The rows under each specification's heading, down to its first subheading."""
    page = (PROJECT / "docs/reference/conformance.md").read_text(encoding="utf-8")
    parts = dict(part.split("\n", 1) for part in page.split("\n## ")[1:])
    found = {heading: rows_of(text.split("\n### ")[0]) for heading, text in parts.items()}
    return {heading: rows for heading, rows in found.items() if rows}

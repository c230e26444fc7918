"""Each row of docs/reference/conformance.md names tests that exist, or says why its rule does not apply."""

import ast
import re
from functools import cache
from pathlib import Path

import pytest

from support.conformance import Row, tables

HERE = "tests/manual/test_conformance.py"
ROOT = Path(__file__).parents[2]
TEXTS = ["RFC 4034", "RFC 4035", "RFC 2931", "RFC 2065", "draft-ietf-dnsext-dnssec-records-01"]


@cache
def defined_in(path):
    tree = ast.parse(path.read_text(encoding="utf-8")).body if path.is_file() else []
    return {node.name for node in tree if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)}


def exists(reference):
    match = re.fullmatch(r"(tests/(?:\w+/)*test_\w+\.py)::(test_\w+)", reference)
    return bool(match) and match[2] in defined_in(ROOT / match[1])


def is_valid(row):
    is_shown = all(map(exists, row.tests)) if row.tests else re.match(r"Does not apply: \w", row.evidence)
    return all(row) and bool(is_shown)


def test_each_text_has_a_table():
    assert list(tables()) == TEXTS


def test_each_row_names_tests_that_exist_or_says_why_it_does_not_apply():
    assert [row for rows in tables().values() for row in rows if not is_valid(row)] == []


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (f"`{HERE}::test_each_text_has_a_table`", True),
        (f"`{HERE}::test_each_text_has_a_table` `{HERE}::test_gone`", False),
        ("`tests/test_gone.py::test_each_text_has_a_table`", False),
        (f"`{HERE}`", False),
        ("Does not apply: there is no TKEY", True),
        ("Does not apply:", False),
        ("", False),
    ],
)
def test_a_faulty_row_is_noticed(cell, expected):
    assert is_valid(Row("1", "A rule", cell)) is expected

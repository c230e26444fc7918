"""The edits of `make mutate` keep up with the source and with docs/reference/conformance.md."""

import pytest

from mutation.edits import read_edits, rows_by_specification


@pytest.mark.parametrize("edit", read_edits(), ids=str)
def test_each_edit_names_a_row_and_still_applies(edit):
    assert edit.tests()
    assert edit.broken_source()


@pytest.mark.parametrize("specification", rows_by_specification())
def test_each_row_with_tests_has_an_edit(specification):
    edits = [edit for edit in read_edits() if edit.specification == specification]
    rows = [row for row in rows_by_specification()[specification] if row.tests]
    assert [row.sections for row in rows if not any(edit.is_for(row) for edit in edits)] == []

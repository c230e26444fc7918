"""The edits of `make mutate` keep up with the source and with docs/conformance.md."""

import pytest

from mutation.edits import read_edits


@pytest.mark.parametrize("edit", read_edits(), ids=str)
def test_each_edit_names_a_row_and_still_applies(edit):
    assert edit.tests()
    assert edit.broken_source()

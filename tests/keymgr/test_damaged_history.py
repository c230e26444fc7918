"""A history with a number that no run could have written is reported, like any other damage."""

import re

import pytest

from support.operator import KEYS, Operator


@pytest.mark.parametrize(("field", "value"), [("flags", 65536), ("algorithm", -1), ("until", 2**40)])
def test_a_number_that_is_out_of_range_is_reported(run, field, value):
    operator = Operator(run)
    operator.sign()
    path = KEYS / "example.state.json"
    damaged, count = re.subn(rf'"{field}": \d+', f'"{field}": {value}', path.read_text())
    assert count
    path.write_text(damaged)
    printed = operator("status", "example", expect=1).stderr
    assert "example.state.json" in printed
    assert "out of range" in printed

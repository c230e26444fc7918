"""A key state has a fixed value in JSON, and words of its own for people."""

from rootward.rollover.key_states import KeyState


def test_each_key_state_keeps_its_json_value_and_has_a_description():
    assert {state.value: state.describe() for state in KeyState} == {
        "hidden": "not published",
        "being introduced": "being published",
        "everywhere": "propagated",
        "being withdrawn": "being retired",
    }

"""Serial arithmetic, signature times and durations."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rootward.wire import fields, times
from rootward.wire.errors import TextError

RFC_1982_ASCENDING = [(0, 1), (0, 44), (0, 100), (44, 100), (100, 200), (200, 255), (255, 0), (255, 100), (200, 44)]


@pytest.mark.parametrize(("lower", "higher"), RFC_1982_ASCENDING)
def test_serials_compare_as_in_the_eight_bit_example_of_rfc_1982(lower, higher):
    assert times.serial_lt(lower << 24, higher << 24)
    assert not times.serial_lt(higher << 24, lower << 24)


@pytest.mark.parametrize(("first", "second"), [(7, 7), (0, 2**31), (2**31, 0)])
def test_equal_and_opposite_serials_have_no_order(first, second):
    assert not times.serial_lt(first, second)


@given(st.integers(0, 2**34), st.integers(1 - 2**31, 2**31 - 1))
def test_a_32_bit_time_is_the_moment_within_68_years_of_now(now, offset):
    assert times.unwrap((now + offset) % 2**32, now) == now + offset


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("19700101000000", 0),
        ("20380119031408", 2**31),
        ("21060207062815", 2**32 - 1),
        ("21060207062817", 1),
        ("4294967295", 2**32 - 1),
    ],
)
def test_a_signature_time_is_a_date_or_seconds_and_wraps_in_2106(text, seconds):
    assert fields.TIME.parse(text, None) == seconds.to_bytes(4)


@pytest.mark.parametrize("text", ["20260230000000", "20260101240000", "202601010000", "4294967296", "-1"])
def test_an_impossible_signature_time_is_refused(text):
    with pytest.raises(TextError, match=text):
        fields.TIME.parse(text, None)


@pytest.mark.parametrize(("text", "seconds"), [("0", 0), ("90", 90), ("1H30m", 5400), ("1w2d3h4m5s", 788_645)])
def test_durations_take_the_units_of_bind(text, seconds):
    assert times.parse_duration(text) == seconds


@pytest.mark.parametrize("text", ["", "h", "1h30", "1y", "-5", "1.5h", "\u0663"])
def test_other_durations_are_refused(text):
    with pytest.raises(TextError, match="duration"):
        times.parse_duration(text)


@pytest.mark.parametrize("text", ["20260101000000", "2026-01-01", "2026-01-01T00:00:00Z", "2026-01-01T02:00+02:00"])
def test_a_moment_is_in_utc_unless_it_says_otherwise(text):
    assert times.parse_moment(text) == 1_767_225_600

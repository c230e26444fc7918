"""Names: their text and wire forms, their ancestry and their canonical order."""

import dns.name
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rootward.wire import names
from rootward.wire.errors import TextError, WireError

EXAMPLE = b"\7example\0"
LONGEST = ".".join(["a" * 63] * 3 + ["a" * 61]) + "."
CLOSE_LABELS = st.lists(st.sampled_from(b"\0\1\2aAzZ[*.\xc1\xe1"), min_size=1, max_size=2).map(bytes)
NAMES = st.lists(CLOSE_LABELS | st.binary(min_size=1, max_size=40), max_size=5).map(
    lambda labels: dns.name.Name([*labels, b""])
)


def test_the_canonical_order_is_that_of_rfc_4034():
    ordered = r"""example a.example yljkjljk.a.example Z.a.example zABC.a.EXAMPLE z.example
        \001.z.example *.z.example \200.z.example""".split()  # noqa: SIM905
    assert sorted(ordered[4:] + ordered[:4], key=lambda text: names.sort_key(names.from_text(text))) == ordered


@given(st.lists(NAMES, max_size=12))
def test_names_sort_as_dnspython_sorts_them(some):
    assert sorted(some, key=lambda name: names.sort_key(name.to_wire())) == sorted(some)


@given(NAMES, NAMES, st.integers(1, 6))
def test_ancestry_agrees_with_dnspython(name, other, depth):
    for candidate in (other, name.split(min(depth, len(name)))[1].canonicalize()):
        wire, above = name.to_wire(), candidate.to_wire()
        assert names.is_within(wire, above) == name.is_subdomain(candidate)
        assert names.sort_key(wire).startswith(names.sort_key(above)) == name.is_subdomain(candidate)
        assert names.label_count(names.common_ancestor(wire, above)) == name.fullcompare(candidate)[2] - 1


def test_a_label_that_holds_the_bytes_of_an_ancestor_is_not_below_it():
    assert not names.is_within(b"\x09a\7example\0", EXAMPLE)


@given(NAMES)
def test_text_and_wire_forms_round_trip_as_in_dnspython(name):
    assert names.to_text(name.to_wire()) == name.to_text()
    assert names.from_text(name.to_text()) == name.to_wire()


@pytest.mark.parametrize(
    ("text", "wire"),
    [
        (".", b"\0"),
        ("@", EXAMPLE),
        ("Www", b"\3Www" + EXAMPLE),
        ("www.", b"\3www\0"),
        ("a.@", b"\1a\1@" + EXAMPLE),
        (r"\@", b"\1@" + EXAMPLE),
        (r"a\.b.", b"\3a.b\0"),
        (r"a\.", b"\2a." + EXAMPLE),
        (r"a\\.", b"\2a\\\0"),
        (r"\065\0009\ .", b"\4A\x009 \0"),
    ],
)
def test_escapes_and_relative_names_follow_rfc_1035(text, wire):
    assert names.from_text(text, EXAMPLE) == wire


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("bücher.example.", "xn--bcher-kva.example."),
        ("BU\u0308CHER.example.", "xn--bcher-kva.example."),
        ("faß.de.", "xn--fa-hia.de."),
        ("_dmarc.*.bücher.", "_dmarc.*.xn--bcher-kva."),
        ("例え\u3002テスト\u3002", "xn--r8jz45g.xn--zckzah."),
    ],
)
def test_unicode_labels_follow_idna_2008(text, expected):
    assert names.to_text(names.from_text(text)) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty label"),
        ("a..b", "empty label"),
        (".a", "empty label"),
        ("a..", "empty label"),
        pytest.param("a" * 64, "over 63", id="long label"),
        pytest.param(LONGEST[:-1] + "a.", "over 255", id="long name"),
        pytest.param(LONGEST[:-1], "over 255", id="long with its origin"),
        (r"\256", "backslash"),
        (r"\12x", "backslash"),
        ("a\\", "backslash"),
        ("☃.example.", "IDNA 2008"),
        pytest.param("caf\udce9", "IDNA 2008", id="Latin-1"),
    ],
)
def test_what_is_not_a_name_is_refused_with_the_cause(text, cause):
    with pytest.raises(TextError, match=cause):
        names.from_text(text, EXAMPLE)


def test_a_name_may_have_255_bytes_and_no_more():
    wire = names.from_text(LONGEST)
    assert names.read(wire, 0) == (wire, 255)
    for read in (names.read, names.end_of):
        with pytest.raises(WireError):
            read(wire[:192] + b"\x3e" + b"a" * 62 + b"\0", 0)


def test_a_relative_name_needs_an_origin():
    with pytest.raises(TextError, match="origin is unknown"):
        names.from_text("www.example", None)


def test_the_compression_example_of_rfc_1035_is_read():
    wire = (bytes(20) + b"\1F\3ISI\4ARPA\0").ljust(40, b"\0") + b"\3FOO\xc0\x14".ljust(24, b"\0") + b"\xc0\x1a"
    assert names.read(wire, 40) == (b"\3FOO\1F\3ISI\4ARPA\0", 46)
    assert names.read(wire, 64) == (b"\4ARPA\0", 66)

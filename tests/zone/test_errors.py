"""An error in a master file is reported with its place and its cause."""

import contextlib
import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rootward import Zone, ZoneError
from support.commands import rootward
from support.zones import AWKWARD, zone_text

FIRST_LINE = zone_text().count("\n")
FAULTY_LINES = {
    "x A 192.0.2": "not an IPv4 address",
    "x TXT \u201cv=DKIM1; k=rsa\u201d": "curly quotes",
    'x TXT "open': "quote is not closed",
    "x TXT ( open": "never closed",
    "x TXT shut )": "never opened",
    "x TXT a \\": "ends in a backslash",
    "x TXT a\x00b": "control character",
    "x AAA ::1": "not a record type",
    "x CH TXT a": "class IN",
    "x 4294967296 A 192.0.2.1": "TTL from 0 to",
    "x MX 65536 a": "number from 0 to 65,535",
    "x 300 IN": "ends before its type",
    "x OPT 1": "only in messages",
    "a..b A 192.0.2.1": "empty label",
    "$TLL 300": "directive is unknown",
    "$TTL soon": "not a duration",
    "$INCLUDE absent": "cannot include",
    "$GENERATE 5-1 x$ A 192.0.2.$": "not a range",
    "$GENERATE 1-5 x${0,1,q} A 192.0.2.$": "not a modifier",
    "$GENERATE 255-256 x$ A 192.0.2.$": '"192.0.2.256" is not',
    '$GENERATE 1-5 x$ TXT "v=DKIM1; k=rsa"': "holds a comment",
}
OTHER_FORMATS = {
    "HTML": b"\n<!DOCTYPE html>\n<html><body>Sign in</body></html>",
    "CSV": b"Name,Type,Value\r\nwww,A,192.0.2.1\r\n",
    "a CSV": b'"name";"type";"value"\n"www";"A";"192.0.2.1"\n',
    "JSON": b'[{"name": "www"}]',
    "rich text": rb"{\rtf1\ansi www A 192.0.2.1}",
    "gzip": gzip.compress(zone_text().encode(), mtime=0),
}


def errors_in(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ZoneError) as caught:
        Zone.from_file(path)
    return [finding for finding in caught.value.findings if finding.is_error]


@pytest.mark.parametrize("line", FAULTY_LINES, ids=FAULTY_LINES.values())
def test_an_error_has_its_file_line_text_and_cause_and_reading_goes_on(tmp_path, line):
    first, second = errors_in(tmp_path / "zone", zone_text(f"{line}\ngood A 192.0.2.1\nlater A bad"))
    assert (first.place.file, first.place.line, first.place.text) == (str(tmp_path / "zone"), FIRST_LINE, line)
    assert FAULTY_LINES[line] in first.message
    assert second.place.line == FIRST_LINE + 2


def test_an_error_inside_parentheses_is_placed_on_its_own_line(tmp_path):
    (error,) = errors_in(tmp_path / "zone", zone_text("x SRV ( 1 ; not http\n 2\n http\n host )"))
    assert error.place.line == FIRST_LINE + 2


def test_an_unclosed_parenthesis_is_not_closed_by_a_later_record(tmp_path):
    (error,) = errors_in(tmp_path / "zone", zone_text("x TXT ( a\n b\ny TXT ( c\n d )"))
    assert (error.place.line, error.place.culprit) == (FIRST_LINE, "(")


def test_a_faulty_character_in_the_first_entry_does_not_fault_those_that_share_its_owner(tmp_path):
    (error,) = errors_in(tmp_path / "zone", "example. 1 SOA . . (\0\n 1 2 3 4 5 )\n NS a.\n TXT b\n")
    assert "control character" in error.message


def test_an_error_in_an_included_file_names_that_file(tmp_path):
    (tmp_path / "part").write_text("\nx A bad")
    (error,) = errors_in(tmp_path / "zone", zone_text("$INCLUDE part"))
    assert (error.place.file, error.place.line) == (str(tmp_path / "part"), 2)


def test_utf_16_that_is_cut_inside_a_character_is_an_error(tmp_path):
    (error,) = errors_in(tmp_path / "zone", zone_text("x TXT abc").encode("utf-16")[:-3])
    assert error.place.line == FIRST_LINE and "damaged" in error.message


@pytest.mark.parametrize("kind", OTHER_FORMATS)
def test_a_file_of_another_format_gets_one_error_that_names_it(tmp_path, kind):
    (error,) = errors_in(tmp_path / "zone", OTHER_FORMATS[kind])
    assert error.code == "not-a-zone-file" and kind in error.message


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no SOA"),
        ("example. 1 NS ns.example.", "no SOA"),
        ("@ 1 SOA . . 1 2 3 4 5", "origin is unknown"),
        (" 1 A 192.0.2.1", "no owner"),
    ],
)
def test_what_a_file_lacks_is_named(tmp_path, text, cause):
    assert cause in errors_in(tmp_path / "zone", text)[0].message


def test_the_command_underlines_the_culprit(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text("www  IN  A  192.0.2"))
    assert rootward("check", "example.zone", cwd=tmp_path, expect=1).stdout.splitlines()[:3] == [
        f'example.zone:{FIRST_LINE}: "192.0.2" is not an IPv4 address',
        "    www  IN  A  192.0.2",
        "                ^^^^^^^",
    ]


PATCHES = st.text('"();\\$@. \n\t0é', max_size=3) | st.text(max_size=2)


@given(st.lists(st.tuples(st.integers(0, len(zone_text(AWKWARD))), PATCHES), min_size=1, max_size=3))
def test_damaged_text_is_refused_or_gives_a_zone_that_reads_back_the_same(edits):
    text = zone_text('$GENERATE 1-2 x${0,2,x} MX "1 y$"' + AWKWARD)
    for at, patch in edits:
        text = text[:at] + patch + text[at + 1 :]
    printed = None
    with contextlib.suppress(ZoneError):
        printed = Zone.from_text(text).to_text()
    assert printed is None or Zone.from_text(printed).to_text() == printed

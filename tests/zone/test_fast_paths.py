"""Each way of reading faster gives what the plain way gives."""

import io
from unittest.mock import patch

from hypothesis import given
from hypothesis import strategies as st

from rootward import ZoneError
from rootward.parallel import Workers
from rootward.zone import decoding, parser, reader
from support.zones import zone_text

SIGNATURE = "RRSIG A 13 2 300 20260115000000 20260101000000 1 example."
VALID_DATA = [
    "A 192.0.2.1",
    "a 192.0.2.2",
    r"A \# 4 c0000203",
    "NS A",
    "MX 10 Mail",
    "MX 10 mail",
    "SRV 1 2 3 @",
    'HINFO "a b" é',
    "TXT A",
    'TXT ( "one" ; comment\n "two"\nthree )',
    "NSEC next A RRSIG",
    "NSEC3 1 0 0 - 2t7b4g4vsa5smi47k61mv5bv1a22bojr A",
    "NSEC3PARAM 1 0 0 -",
    f"{SIGNATURE} AQID",
    f"{SIGNATURE} AQID BA==",
]
FAULTY_DATA = ["A", "A bad", "A 192.0.2.1 x", r"A \#", "MX x y", "MX 1 a..b", "MX 1", SIGNATURE, f"{SIGNATURE} !"]
DIRECTIVES = ["$TTL 7", "$TTL 8", "$ORIGIN example.", "$ORIGIN sub.example.", "$GENERATE 1-2 g$ A 192.0.2.$", "; x", ""]


def texts(data):
    owners, heads = ["", "", "a", "A", "b.a", "@", "NS"], ["", "", "IN", "5", "6 IN", "in 1m"]
    records = st.tuples(*map(st.sampled_from, (owners, heads, data))).map(" ".join)
    lines = st.lists(records | records.map(str.expandtabs) | st.sampled_from(DIRECTIVES), min_size=8, max_size=30)
    return lines.map(lambda lines: "\n".join(["example. 9 SOA . . 1 2 3 4 5", *lines]))


TEXTS = texts(VALID_DATA) | texts(VALID_DATA + FAULTY_DATA)


def outcome(text, workers=None, encoding="utf-8"):
    try:
        zone = reader.read_stream(io.BytesIO(text.encode(encoding)), "zone", b"\7example\0", workers)
    except ZoneError as error:
        return [finding for finding in error.findings if finding.is_error]
    return zone.to_text(), {finding.code for finding in zone.findings}


class GuessingWorkers(Workers):
    """Takes every block before any is parsed, so that each guess at its context is as stale as can be."""

    def map(self, function, batches, task, total=None):
        return map(function, list(batches))


@given(TEXTS)
def test_cached_record_prefixes_change_nothing(text):
    with patch.object(parser, "read_prefix", return_value=None):
        plain = outcome(text)
    assert outcome(text) == plain


@given(texts(VALID_DATA))
def test_lines_that_are_merely_split_read_as_those_that_are_lexed(text):
    assert outcome(text.replace("é", "e")) == outcome(text.replace("é", "e").replace("\n", ";é\n") + ";é")


@given(TEXTS, st.integers(8, 120), st.sampled_from([Workers, GuessingWorkers]), st.sampled_from(["utf-8", "utf-16"]))
def test_many_blocks_read_as_one(text, size, workers, encoding):
    whole = outcome(text)
    with patch.object(decoding, "BLOCK_SIZE", size):
        assert outcome(text.replace("\n", "\r\n"), workers(), encoding) == whole


def test_several_processes_read_as_one(tmp_path):
    (tmp_path / "part").write_text("$TTL 77\nincluded A 192.0.2.1")
    lines = [f"h{index % 90} {VALID_DATA[index % len(VALID_DATA)]}\n TXT {index}" for index in range(400)]
    lines[100], lines[200] = "$ORIGIN sub.example.", f'$INCLUDE "{tmp_path / "part"}"'
    valid = zone_text("\n".join(lines))
    faulty = valid.replace("TXT 333", "A bad")
    expected = [outcome(valid), outcome(faulty)]
    assert "included.sub.example.\t77" in expected[0][0] and len(expected[1]) == 1
    with patch.object(decoding, "BLOCK_SIZE", 1000), Workers(2) as workers:
        assert [outcome(valid, workers), outcome(faulty, workers)] == expected

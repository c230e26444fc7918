"""The text, wire and canonical forms of each record type's data."""

import dns.name
import dns.rdata
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rootward.wire import rdata, rtypes
from rootward.wire.errors import TextError
from rootward.wire.grammars import GRAMMARS
from rootward.wire.layouts import LAYOUTS
from rootward.zone.decoding import Block
from rootward.zone.lexer import Lexer
from support.samples import BYTES, SAMPLES, SHA256, TEXTS

ORIGIN = b"\7Example\0"


def read(mnemonic, text):
    entries = list(Lexer(Block(f"x {text}", 1, True), lambda _, error: pytest.fail(str(error))))
    return rdata.from_words(rtypes.from_text(mnemonic), entries[0][2][1:], ORIGIN)


def written(mnemonic, wire):
    return rdata.to_text(rtypes.from_text(mnemonic), wire)


def by_dnspython(mnemonic, text):
    return dns.rdata.from_text("IN", mnemonic, text, dns.name.from_text("Example."), relativize=False)


def test_every_type_with_a_text_form_has_a_sample():
    assert set(map(rtypes.from_text, SAMPLES)) == LAYOUTS.keys() | GRAMMARS.keys()


@pytest.mark.parametrize("mnemonic", TEXTS)
def test_text_is_read_and_written_as_dnspython_understands_it(mnemonic):
    wire = by_dnspython(mnemonic, TEXTS[mnemonic]).to_wire()
    assert read(mnemonic, TEXTS[mnemonic]) == wire
    assert not written(mnemonic, wire).startswith("\\#")
    assert by_dnspython(mnemonic, written(mnemonic, wire)).to_wire() == wire


@pytest.mark.parametrize("mnemonic", BYTES)
def test_the_rarest_types_have_the_bytes_of_their_specifications(mnemonic):
    text, digits = BYTES[mnemonic]
    assert read(mnemonic, text) == bytes.fromhex(digits)


@pytest.mark.parametrize("mnemonic", [word for word in TEXTS if word != "LP"])
def test_the_canonical_form_is_that_of_dnspython(mnemonic):
    theirs = by_dnspython(mnemonic, TEXTS[mnemonic])
    assert rdata.canonical(rtypes.from_text(mnemonic), theirs.to_wire()) == theirs.to_digestable()


@pytest.mark.parametrize(("mnemonic", "text"), [("LP", "1 A."), ("TALINK", "A. B."), ("NSEC", "A. A")])
def test_names_keep_their_case_in_types_that_rfc_6840_does_not_list(mnemonic, text):
    assert b"\1A\0" in rdata.canonical(rtypes.from_text(mnemonic), read(mnemonic, text))


@pytest.mark.parametrize(("mnemonic", "text"), [("A6", "64 ::41 Host."), ("NXT", "Host. A"), ("MINFO", "Host. Host.")])
def test_names_go_to_lower_case_in_the_obsolete_types_of_rfc_4034(mnemonic, text):
    assert rdata.canonical(rtypes.from_text(mnemonic), read(mnemonic, text)) == read(mnemonic, text.lower())


@pytest.mark.parametrize("mnemonic", SAMPLES)
@settings(max_examples=8)
@given(random=st.randoms(use_true_random=True))
def test_any_bytes_that_are_accepted_survive_their_text_form(mnemonic, random):
    sample = read(mnemonic, SAMPLES[mnemonic])
    assert read(mnemonic, written(mnemonic, sample)) == sample
    for _ in range(25):
        at = random.randrange(len(sample) + 1)
        patch = random.choice([b"", b"\0", b"\1a", b'"', b"\\", b" ", random.randbytes(1), random.randbytes(3)])
        wire = sample[:at] + patch + sample[at + random.choice([0, len(patch), 1000]) :]
        try:
            accepted = read(mnemonic, f"\\# {len(wire)} {wire.hex()}")
        except TextError:
            continue
        assert accepted == wire == read(mnemonic, written(mnemonic, wire))


@pytest.mark.parametrize("mnemonic", SAMPLES)
def test_any_words_are_refused_or_survive_the_round_trip(mnemonic):
    words = SAMPLES[mnemonic].split() if '"' not in SAMPLES[mnemonic] else ["1", "a", "b"]
    odd = [".", '""', "-", "0", "-1", "256", "9" * 5000, "\u0663", "\udce9", "0x", "+", r"\999", "\\#", 'a="b"']
    changed = [[*words[:at], word, *words[at + 1 :]] for at in range(len(words) + 1) for word in odd]
    for attempt in changed + [words[:at] for at in range(len(words))]:
        try:
            wire = rdata.from_words(rtypes.from_text(mnemonic), attempt, ORIGIN)
        except TextError:
            continue
        assert read(mnemonic, written(mnemonic, wire)) == wire


@given(st.binary(min_size=18, max_size=18), st.lists(st.binary(min_size=1, max_size=4)), st.binary(min_size=1))
@example(bytes(18), [b"a\0", b"\0"], b"\0")
def test_the_quick_text_of_a_signature_is_the_plain_one(numbers, labels, signature):
    wire = numbers + dns.name.Name([*labels[:20], b""]).to_wire() + signature
    assert rdata.signature_to_text(wire) == rdata.to_text(rtypes.RRSIG, wire)


@pytest.mark.parametrize(
    ("mnemonic", "text", "expected"),
    [
        ("TYPE731", r"\# 6 abcd ( ef 01 23 45 )", r"\# 6 ABCDEF012345"),
        ("TYPE62347", r"\# 0", r"\# 0"),
        ("A", r"\# 4 0A000001", "10.0.0.1"),
        ("TYPE1", "10.0.0.2", "10.0.0.2"),
        ("TXT", r'"\#" 0', '"#" "0"'),
    ],
)
def test_the_generic_form_follows_rfc_3597(mnemonic, text, expected):
    assert written(mnemonic, read(mnemonic, text)) == expected


@pytest.mark.parametrize(
    ("mnemonic", "text", "expected"),
    [
        ("TXT", 'key="a b"', '"key=" "a b"'),
        ("TXT", 'a"b c"d', '"a" "b c" "d"'),
        ("TXT", r"key=\"a\"", r'"key=\"a\""'),
        ("DS", f"1 ECDSAP256SHA256 SHA-256 {SHA256}", f"1 13 2 {SHA256.upper()}"),
    ],
)
def test_unusual_spellings_mean_what_they_mean_to_bind(mnemonic, text, expected):
    assert written(mnemonic, read(mnemonic, text)) == expected


@pytest.mark.parametrize(
    ("mnemonic", "text", "cause"),
    [
        ("A", "192.0.2", "not an IPv4 address"),
        ("A", "192.0.2.1 home", "follows the end"),
        ("MX", "10", "where a name should follow"),
        ("MX", "65536 mail", "from 0 to 65,535"),
        ("DS", "1 13 2 abcd", "32 bytes, not 2"),
        ("DNSKEY", "257 3 13 AQI", "Base64"),
        ("CAA", '0 issue a="b"', "one string"),
        ("ATMA", ".", "ATM address"),
        ("HTTPS", "1 . port=x", "not a number"),
        ("TYPE731", "abcd", "no text form"),
        ("TYPE731", r"\# 3 abcd", "says 3 bytes, but 2"),
        ("A", r"\# 3 0a0000", "cut short"),
        ("NS", r"\# 2 c000", "malformed"),
        ("NSEC", r"\# 5 0000024000", "trailing zero"),
        ("NXT", r"\# 3 004000", "NXT bitmap"),
        ("NXT", r"\# 2 00c0", "NXT bitmap"),
        ("ISDN", r"\# 6 016101610161", "too many strings"),
        ("A6", r"\# 3 7fff00", "pad bits"),
    ],
)
def test_faulty_data_is_refused_with_the_cause(mnemonic, text, cause):
    with pytest.raises(TextError, match=cause):
        read(mnemonic, text)

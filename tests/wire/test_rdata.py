import dns.name
import dns.rdata
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rootward.wire import rdata, rtypes
from rootward.wire.errors import TextError
from rootward.wire.layouts import BY_DNSPYTHON, LAYOUTS
from rootward.zone.decoding import Block
from rootward.zone.lexer import Lexer

ORIGIN = b"\7Example\0"
SHA1, SHA256 = "ab" * 20, "cd" * 32
KNOWN_TO_DNSPYTHON = {
    "A": "192.0.2.1",
    "AAAA": "2001:db8::192.0.2.1",
    "NS CNAME PTR DNAME NSAP-PTR": r"Host\.1",
    "SOA": r"Ns First\.Last 4294967295 2h 1h 2w 300",
    "MX AFSDB RT KX LP": "65 Mail",
    "RP": "Box Text",
    "TXT SPF AVC NINFO RESINFO WALLET": r'"A b;(" bare "" "\"\\\255"',
    "SRV": "65 66 67 Host",
    "NAPTR": r'100 10 "U" "E2U+sip" "!^.*$!sip:\\1@X!" Next',
    "CAA": '128 issue "ca.example; a=B"',
    "URI": '1 2 "https://example.com/A"',
    "SSHFP": f"1 1 {SHA1}",
    "TLSA SMIMEA": "3 1 0 abcd ef",
    "DNSKEY CDNSKEY": "257 3 RSASHA256 AQID BA==",
    "RRSIG": "MX 13 2 3600 20260115000000 1767225600 65 Signer AQID BA==",
    "DS CDS DLV": f"65 13 2 {SHA256}",
    "NSEC": "Next A caa TYPE65535",
    "NSEC3": "1 1 12 aabbccdd 2T7B4G4VSA5SMI47K61MV5BV1A22BOJR MX RRSIG",
    "NSEC3PARAM": "1 0 0 -",
    "ZONEMD": f"1 1 1 {'ef' * 48}",
    "CSYNC": "66 3 A NS AAAA",
    "DSYNC": "CDS NOTIFY 5359 Scanner",
    "DHCID OPENPGPKEY": "AAIB Y2/A",
    "HINFO ISDN": '"Big Iron" UNIX',
    "X25": "311061700956",
    "GPOS": "-32.6882 116.8652 10.0",
    "PX": "10 Map822 MapX400",
    "NSAP": "0x47.0005.80",
    "NID L64": "10 0014:4fff:ff20:ee64",
    "L32": "10 10.1.2.0",
    "EUI48": "00-00-5e-00-53-2a",
    "EUI64": "00-00-5e-ef-10-00-00-2a",
    "WKS": "192.0.2.1 6 25 80",
    "LOC": "52 22 23.000 N 4 53 32.000 E -2.00m",
    "CERT": "PKIX 1 RSASHA256 AQID",
    "APL": "1:192.0.2.0/24 !2:2001:db8::/32",
    "IPSECKEY": "10 3 2 Gateway AQID",
    "HIP": "2 200100107B1A74DF365639CC39F1D578 AQID Server",
    "SVCB HTTPS": '1 Host alpn="h2,h3" port=8443 key667="a b"',
    "AMTRELAY": "10 1 3 Relay",
}
WITH_BYTES = {
    "MD MF MB MG MR": ("a.", "016100"),
    "MINFO TALINK": ("a. .", "016100 00"),
    "KEY": ("49152 3 0", "c000 03 00"),
    "RKEY": ("0 3 8 AQID", "0000 03 08 010203"),
    "SIG": ("1 1 2 3 4 5 6 . AQ==", "0001 01 02 00000003 00000004 00000005 0006 00 01"),
    "TA": ("1 8 SHA-1 " + SHA1, "0001 08 01" + SHA1),
    "HHIT BRID": ("AQID", "010203"),
    "NXT": ("a. A 15 SIG NXT", "016100 40010082"),
    "EID NIMLOC": ("12 89ab", "1289ab"),
    "ATMA": ("+1.23", "01 313233"),
    "A6": ("121 ::ff a.", "79 7f 016100"),
    "SINK": ("1 2 3 AQ==", "010203 01"),
    "DOA": ('1 2 3 "a" -', "00000001 00000002 03 0161"),
}
TEXTS = {word: text for words, text in KNOWN_TO_DNSPYTHON.items() for word in words.split()}
BYTES = {word: pair for words, pair in WITH_BYTES.items() for word in words.split()}
SAMPLES = TEXTS | {word: text for word, (text, _) in BYTES.items()}


def read(mnemonic, text):
    entries = list(Lexer(Block(f"x {text}", 1, True), lambda _, error: pytest.fail(str(error))))
    return rdata.from_words(rtypes.from_text(mnemonic), entries[0][2][1:], ORIGIN)


def written(mnemonic, wire):
    return rdata.to_text(rtypes.from_text(mnemonic), wire)


def by_dnspython(mnemonic, text):
    return dns.rdata.from_text("IN", mnemonic, text, dns.name.from_text("Example."), relativize=False)


def test_every_type_with_a_text_form_has_a_sample():
    assert set(map(rtypes.from_text, SAMPLES)) == LAYOUTS.keys() | BY_DNSPYTHON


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
        ("HTTPS", "1 . port=x", "not a valid HTTPS"),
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

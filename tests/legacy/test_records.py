"""KEY, SIG and NXT as text, on the wire and in words."""

import pytest

import rootward
from rootward.legacy.dialects import Dialect
from rootward.legacy.key_records import describe
from rootward.wire import message, rdata, rtypes
from rootward.wire.errors import WireError
from rootward.wire.records import Dnskey
from support.legacy import plain
from support.signing import records

DATES = "19960102030405 19951211100908 21435 example."


@pytest.mark.parametrize(
    ("given", "expected"),
    [("", "3 3600"), ("3", "3 3600"), ("7200", "3 7200"), ("2 7200", "2 7200")],
    ids=["RFC 2065, no TTL", "labels alone", "RFC 2065, with a TTL", "RFC 2535"],
)
def test_a_sig_is_read_in_the_forms_of_both_generations(given, expected):
    text = plain("example.", f"a.b SIG NXT 1 {given} ( {DATES}\n AQ ID )").to_text()
    assert " ".join(records(text, "SIG")[0][3]) == f"NXT 1 {expected} {DATES} AQID"


def test_a_wildcards_labels_leave_out_its_star_and_an_expiry_only_sig_has_no_signature():
    assert (
        records(plain("example.", f"*.b SIG A 253 {DATES}").to_text(), "SIG")[0][3] == f"A 253 2 3600 {DATES}".split()
    )


def test_each_sig_keeps_the_ttl_of_what_it_covers():
    zone = plain("example.", f"a 60 SIG A 1 {DATES} AQID\na 300 SIG NXT 1 {DATES} AQID")
    assert [row[1] for row in records(zone.to_text(), "SIG")] == [60, 300]
    assert [finding.code for finding in zone.findings] == ["not-portable"]


@pytest.mark.parametrize(
    ("text", "wire"),
    [("NOKEY|ZONE dnssec 1", "c1000301"), ("HOST|SIG5 ALL DSA AQID", "0205ff03010203"), ("49152 0 0", "c0000000")],
)
def test_a_keys_flags_and_protocol_may_be_words(text, wire):
    assert rdata.from_words(rtypes.KEY, text.split(), None).hex() == wire


def test_an_unknown_flag_is_refused():
    with pytest.raises(rootward.ZoneError, match="is not a KEY's flags"):
        plain("example.", "a KEY ZONE|BIG 3 1 AQID")


RSA = b"\1\3" + b"\xff" * 61 + b"\x12\x34\xff"


@pytest.mark.parametrize(
    ("dialect", "key", "words"),
    [
        ("rfc2065", (0x0100, 0, 1, RSA), "zone key 4660: RSAMD5 with 512 bits"),
        ("rfc2065", (0xC100, 0, 0, b""), "no zone key"),
        ("rfc2065", (0xC000, 0, 0, b""), "no key"),
        (
            "rfc2065",
            (0x26C3, 255, 1, RSA),
            "host and user key 4660: RSAMD5 with 512 bits, "
            "experimental, for IPSEC, for email, signatory 3, for all protocols",
        ),
        ("rfc2065", (0x8200, 200, 1, RSA), "host key 4660: RSAMD5 with 512 bits, not for authentication, protocol 200"),
        (
            "rfc2535",
            (0x4000, 4, 1, RSA),
            "user key 4660: RSAMD5 with 512 bits, not for confidentiality, protocol IPSEC",
        ),
        ("rfc2065", (0x0100, 0, 253, b""), "expiry dates only, which authenticate nothing"),
        ("rfc2065", (0x0100, 0, 254, b"\6\x2a\x86\x48\x86\xf7\x0dkey"), "the private algorithm 1.2.840.113549"),
        ("rfc2535", (0x0100, 3, 253, b"\3Alg\4test\0key"), "the private algorithm alg.test., protocol DNSSEC"),
        (
            "rfc2535",
            (0x0200, 3, 2, b"\0\1\2\0\0\0\1\7"),
            "Diffie-Hellman, well-known group 2 of 1,024 bits, protocol DNSSEC",
        ),
        (
            "rfc2065",
            (0x0200, 0, 2, b"\0\x10" + b"\xff" * 16 + b"\0\1\5\0\1\7"),
            "Diffie-Hellman, a prime of 128 bits, generator 5",
        ),
        ("rfc2065", (0x0200, 0, 2, b"\0\7"), "Diffie-Hellman, malformed"),
    ],
)
def test_a_key_is_told_in_words(dialect, key, words):
    assert describe(Dnskey(*key), Dialect(dialect)).endswith(words)


def test_the_names_in_sig_and_nxt_may_arrive_compressed():
    head = bytes.fromhex("0000 8000 0001 0002 0000 0000") + b"\7example\0\0\1\0\1"
    nxt, sig = b"\1a\xc0\x0c\x40\0\0\x82", bytes(18) + b"\xc0\x0csig"
    body = b"".join(b"\xc0\x0c\0" + bytes([t, 0, 1, 0, 0, 0, 0, 0, len(d)]) + d for t, d in ((30, nxt), (24, sig)))
    assert [record.rdata for record in message.parse(head + body).answer] == [
        b"\1a\7example\0\x40\0\0\x82",
        bytes(18) + b"\7example\0sig",
    ]


def test_an_nxt_has_one_bit_for_each_type_from_1_to_127_and_no_trailing_zero():
    wire = b"\6medium\3foo\3tld\0\x40\x01\x00\x82"
    for types in ("A MX SIG NXT", "1 15 24 30"):
        assert rdata.from_words(rtypes.NXT, f"medium.foo.tld. {types}".split(), None) == wire
    assert rdata.to_text(rtypes.NXT, wire) == "medium.foo.tld. A MX SIG NXT"
    for bitmap in (b"\xc0", b"\x40\0", bytes(16) + b"\x80"):
        with pytest.raises(WireError):
            rdata.from_message(rtypes.NXT, b"\0" + bitmap, 0, 1 + len(bitmap))

"""RFC 4034 §6.2, an item at a time. The expected bytes are spelt out."""

import pytest

from rootward.dnssec.signatures import signed_data
from rootward.wire import message, rdata, rtypes
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset

NAME = "Host.EXAMPLE."
WITH_NAMES = {
    **dict.fromkeys(["NS", "MD", "MF", "CNAME", "MB", "MG", "MR", "PTR", "DNAME"], NAME),
    **dict.fromkeys(["MX", "AFSDB", "RT", "KX"], f"65 {NAME}"),
    **dict.fromkeys(["MINFO", "RP"], f"{NAME} {NAME}"),
    **dict.fromkeys(["SIG", "RRSIG"], f"A 65 2 65 65 65 65 {NAME} QUJD"),
    "SOA": f"{NAME} {NAME} 65 65 65 65 65",
    "PX": f"65 {NAME} {NAME}",
    "NXT": f"{NAME} A",
    "NAPTR": f'65 65 "U" "SIP" "" {NAME}',
    "SRV": f"65 65 65 {NAME}",
    "A6": f"64 ::41 {NAME}",
}
RRSIG = Rrsig(rtypes.MX, 13, 2, 0x0E10, 2, 1, 7, b"\7EXAMPLE\0", b"signature")


def wire_of(mnemonic, text):
    return rdata.from_words(rtypes.from_text(mnemonic), text.split(), None)


@pytest.mark.parametrize("mnemonic", WITH_NAMES)
@pytest.mark.parametrize("count", [1, 2])
def test_in_each_listed_type_the_names_go_to_lower_case_and_nothing_else_does(mnemonic, count):
    given = wire_of(mnemonic, WITH_NAMES[mnemonic])
    expected = given.replace(b"\4Host\7EXAMPLE", b"\4host\7example")
    assert expected != given
    rrset = RRset(b"\0", rtypes.from_text(mnemonic), 0, (given,) * count)
    assert rrset.canonical_form(b"\0", 0)[11:] == expected


@pytest.mark.parametrize(("mnemonic", "text"), [("NSEC", f"{NAME} A"), ("HINFO", "CPU OS"), ("LP", f"1 {NAME}")])
def test_other_types_keep_their_case(mnemonic, text):
    given = wire_of(mnemonic, text)
    assert RRset(b"\0", rtypes.from_text(mnemonic), 0, (given,)).canonical_form(b"\0", 0)[11:] == given


@pytest.mark.parametrize(
    ("owner", "canonical"), [(b"\2W\xc4", b"\2w\xc4"), (b"\1a\1b\1W", b"\1*\1w")], ids=["exact", "wildcard"]
)
@pytest.mark.parametrize("count", [1, 2])
def test_the_signed_data_is_expanded_in_lower_case_with_the_wildcard_and_the_original_ttl(owner, canonical, count):
    header = bytes.fromhex(f"0000 8400 0001 000{count} 0000 0000")
    question = b"\7Example\0" + bytes.fromhex("000f 0001")
    record = owner + bytes.fromhex("c00c 000f 0001 00000005 0004 0001 c00c")
    (rrset,) = message.group(message.parse(header + question + record * count).answer)
    spelt_as_sent = RRset(owner + b"\7Example\0", rrset.rtype, rrset.ttl, rrset.rdatas * count)
    fields = bytes.fromhex("000f 0d 02 00000e10 00000002 00000001 0007") + b"\7example\0"
    expected = canonical + b"\7example\0" + bytes.fromhex("000f 0001 00000e10 000b 0001") + b"\7example\0"
    assert signed_data(spelt_as_sent, RRSIG) == fields + expected

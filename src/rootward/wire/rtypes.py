"""The numbers and mnemonics of record types."""

from rootward.wire.errors import is_not

A, NS, CNAME, SOA, PTR, MX, TXT, SIG, KEY, AAAA, NXT, SRV = 1, 2, 5, 6, 12, 15, 16, 24, 25, 28, 30, 33
DNAME, OPT, DS, RRSIG, NSEC, DNSKEY, NSEC3, NSEC3PARAM, CDS, CDNSKEY = 39, 41, 43, 46, 47, 48, 50, 51, 59, 60
ZONEMD, SPF, NXNAME, TKEY, TSIG, IXFR, AXFR, ANY = 63, 99, 128, 249, 250, 251, 252, 255

_RUNS = {
    1: "A NS MD MF CNAME SOA MB MG MR NULL WKS PTR HINFO MINFO MX TXT RP AFSDB X25 ISDN RT NSAP NSAP-PTR SIG KEY PX "
    "GPOS AAAA LOC NXT EID NIMLOC SRV ATMA NAPTR KX CERT A6 DNAME SINK OPT APL DS SSHFP IPSECKEY RRSIG NSEC DNSKEY "
    "DHCID NSEC3 NSEC3PARAM TLSA SMIMEA",
    55: "HIP NINFO RKEY TALINK CDS CDNSKEY OPENPGPKEY CSYNC ZONEMD SVCB HTTPS DSYNC HHIT BRID",
    99: "SPF UINFO UID GID UNSPEC NID L32 L64 LP EUI48 EUI64",
    128: "NXNAME",
    249: "TKEY TSIG IXFR AXFR MAILB MAILA ANY URI CAA AVC DOA AMTRELAY RESINFO WALLET",
    32768: "TA DLV",
}
BY_MNEMONIC = {word: number for first, run in _RUNS.items() for number, word in enumerate(run.split(), first)}
_MNEMONICS = {number: word for word, number in BY_MNEMONIC.items()}


def from_text(text: str) -> int:
    """A mnemonic in any case, or TYPEnnn (RFC 3597 §5)."""
    word = text.upper()
    if word in BY_MNEMONIC:
        return BY_MNEMONIC[word]
    digits = word[4:]
    if word.startswith("TYPE") and digits.isascii() and digits.isdigit() and len(digits) < 6 and int(digits) < 65536:
        return int(digits)
    raise is_not(text, "a record type")


def to_text(rtype: int) -> str:
    return _MNEMONICS.get(rtype) or f"TYPE{rtype}"


def set_of(mnemonics: str) -> frozenset[int]:
    """The types in a list with spaces between them."""
    return frozenset(map(from_text, mnemonics.split()))


def is_data(rtype: int) -> bool:
    """Whether a zone can hold it. The rest exist only in messages."""
    return rtype not in (0, OPT) and not 128 <= rtype <= 255


def for_question(rtype: str | int) -> int:
    """A type that can be looked up."""
    is_other_code = type(rtype).__name__ in ("bool", "RdataClass", "Rcode", "Opcode")
    if not isinstance(rtype, str | int) or is_other_code:
        raise TypeError(f"a record type is a str or an int, and not {type(rtype).__name__}")
    number = from_text(rtype if isinstance(rtype, str) else f"TYPE{int(rtype)}")
    if not is_data(number) and number != ANY:
        raise is_not(to_text(number), "a type that can be looked up")
    return number

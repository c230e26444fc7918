"""The numbers and mnemonics of record types."""

from rootward.wire.errors import is_not

A = 1
NS = 2
CNAME = 5
SOA = 6
PTR = 12
MX = 15
TXT = 16
SIG = 24
KEY = 25
AAAA = 28
NXT = 30
SRV = 33
DNAME = 39
OPT = 41
DS = 43
RRSIG = 46
NSEC = 47
DNSKEY = 48
NSEC3 = 50
NSEC3PARAM = 51
CDS = 59
CDNSKEY = 60
ZONEMD = 63
SPF = 99
NXNAME = 128
TKEY = 249
TSIG = 250
IXFR = 251
AXFR = 252
ANY = 255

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
"""Runs of types with consecutive numbers, by the first number."""
BY_MNEMONIC = {word: number for first, run in _RUNS.items() for number, word in enumerate(run.split(), first)}
_MNEMONICS = {number: word for word, number in BY_MNEMONIC.items()}


def from_text(text: str) -> int:
    """A type's number, from its mnemonic in any case or from TYPEnnn (RFC 3597 §5). Raises TextError."""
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
    """Whether a zone can hold the type. The rest are meta types, which exist only in messages."""
    return rtype not in (0, OPT) and not 128 <= rtype <= 255


def for_question(rtype: str | int) -> int:
    """The number of a type that a caller wants looked up. Raises TypeError or TextError."""
    # These are ints too, and a caller who also uses dnspython may pass one by mistake.
    is_other_code = type(rtype).__name__ in ("bool", "RdataClass", "Rcode", "Opcode")
    if not isinstance(rtype, str | int) or is_other_code:
        raise TypeError(f"a record type is a str or an int, and not {type(rtype).__name__}")
    number = from_text(rtype if isinstance(rtype, str) else f"TYPE{int(rtype)}")
    if not is_data(number) and number != ANY:
        raise is_not(to_text(number), "a type that can be looked up")
    return number

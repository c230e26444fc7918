"""The numbers and mnemonics of DNSSEC algorithms (RFC 4034 §A.1 and its successors)."""

from functools import lru_cache

from rootward.wire.errors import is_not

MNEMONICS = {
    1: "RSAMD5",
    2: "DH",
    3: "DSA",
    4: "ECC",
    5: "RSASHA1",
    6: "NSEC3DSA",
    7: "NSEC3RSASHA1",
    8: "RSASHA256",
    10: "RSASHA512",
    12: "ECCGOST",
    13: "ECDSAP256SHA256",
    14: "ECDSAP384SHA384",
    15: "ED25519",
    16: "ED448",
    18: "MLDSA44",
    252: "INDIRECT",
    253: "PRIVATEDNS",
    254: "PRIVATEOID",
}
_OTHER_SPELLINGS = {"DSANSEC3SHA1": 6, "RSASHA1NSEC3SHA1": 7, "ECDSA256": 13, "ECDSA384": 14}
_NUMBERS = {word: number for number, word in MNEMONICS.items()} | _OTHER_SPELLINGS


@lru_cache(maxsize=64)
def from_text(text: str) -> int:
    """An algorithm's number, from digits or from a mnemonic in any case. Raises TextError."""
    if text.isascii() and text.isdigit() and len(text) < 20 and int(text) < 256:
        return int(text)
    number = _NUMBERS.get(text.upper().replace("-", "").replace("_", ""))
    if number is None:
        raise is_not(text, "a DNSSEC algorithm")
    return number


def to_text(number: int) -> str:
    return MNEMONICS.get(number) or f"algorithm {number}"

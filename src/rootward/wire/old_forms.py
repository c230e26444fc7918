"""The text forms that only KEY and SIG have (RFC 2065 §4.5, RFC 2535 §7)."""

import re
from collections.abc import Sequence

from rootward.wire import fields, names
from rootward.wire.errors import is_not

PROTOCOLS = {"NONE": 0, "TLS": 1, "EMAIL": 2, "DNSSEC": 3, "IPSEC": 4, "ALL": 255}
_FLAGS = {
    "NOCONF": 0x4000,
    "NOAUTH": 0x8000,
    "NOKEY": 0xC000,
    "EXTEND": 0x1000,
    "USER": 0,
    "ZONE": 0x0100,
    "HOST": 0x0200,
    "NTYP3": 0x0300,
    "REVOKE": 0x0080,
    "KSK": 0x0001,
    **{f"FLAG{bit}": 0x8000 >> bit for bit in (2, 4, 5, 8, 9, 10, 11)},
    **{f"SIG{value}": value for value in range(16)},
}
_DATE_LENGTH = 14


def _flags(text: str) -> int:
    if re.fullmatch("0[xX][0-9a-fA-F]{1,4}", text):
        return int(text, 16)
    if text[:1].isdigit():
        return fields.number(text, 0xFFFF)
    flags = 0
    for word in text.upper().split("|"):
        if word not in _FLAGS:
            raise is_not(text, "a KEY's flags, such as 256 or ZONE|SIG1")
        flags |= _FLAGS[word]
    return flags


def _protocol(text: str) -> int:
    return PROTOCOLS[text.upper()] if text.upper() in PROTOCOLS else fields.number(text, 255)


KEY_FLAGS, KEY_PROTOCOL = fields.integer(2, _flags), fields.integer(1, _protocol)


def complete_sig(words: Sequence[str], owner: bytes, ttl: int) -> list[str]:
    """A SIG's words, with the labels and the original TTL that it may leave out.

    One number alone is the TTL in RFC 2065 and the labels in RFC 2535. It is the labels if it is right for the owner.
    """
    labels = str(names.label_count(owner) - names.is_wildcard(owner))
    date = next((at for at in (2, 3) if len(words) > at and len(words[at]) == _DATE_LENGTH), None)
    if date is None or words[0] == "\\#":
        return list(words)
    has_ttl = date == 3 and words[2] != labels
    return [*words[:2], labels, words[2] if has_ttl else str(ttl), *words[date:]]

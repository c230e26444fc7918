"""The text forms that only KEY and SIG have (RFC 2065 §4.5, RFC 2535 §7)."""

import re
from collections.abc import Sequence

from rootward.wire import fields, names, times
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
    if text.upper() in PROTOCOLS:
        return PROTOCOLS[text.upper()]
    return fields.number(text, 255)


KEY_FLAGS = fields.integer(2, _flags)
KEY_PROTOCOL = fields.integer(1, _protocol)


def complete_sig(words: Sequence[str], owner: bytes, ttl: int) -> list[str]:
    """A SIG's words, with the labels and the original TTL that it may leave out.

    One number alone is the TTL in RFC 2065 and the labels in RFC 2535. It is the labels if it is right for the owner.
    """
    if not words or words[0] == "\\#":
        return list(words)
    label_count = names.label_count(owner)
    if names.is_wildcard(owner):
        label_count -= 1
    labels = str(label_count)
    if _has_date_at(words, 2):  # Both are left out.
        return [*words[:2], labels, str(ttl), *words[2:]]
    if _has_date_at(words, 3):
        original_ttl = words[2] if words[2] != labels else str(ttl)
        return [*words[:2], labels, original_ttl, *words[3:]]
    return list(words)


def _has_date_at(words: Sequence[str], index: int) -> bool:
    return index < len(words) and len(words[index]) == times.TIMESTAMP_LENGTH

"""Words that Rootward reads in a record's data, but that make BIND refuse the file."""

import re
from collections.abc import Sequence

from rootward.wire import rtypes

_SPARE_BITS = r".*[^AQgw=]==|.*[^AEIMQUYcgkosw048=]="
"""Base64 whose last digit has bits set that belong to no byte."""
_ALGORITHM = r"(?i:ECC|[A-Z][A-Z0-9]+[-_][\w-]*(?:SHA|GOST)[0-9]*)"
_KNOWN_PARAMETER = r"(?:mandatory|alpn|no-default-alpn|port|ipv[46]hint|ech|dohpath|key0|key[1-9][0-9]*)(?:=|\Z)"
_DECLARED = {
    "LOC": (0, r"[nsew]|.*M|\+.*"),
    "SVCB HTTPS": (2, rf"(?!{_KNOWN_PARAMETER}).*"),
    "URI": (2, '[^"].*'),
    "DNSKEY CDNSKEY KEY CERT": (2, f"{_ALGORITHM}|{_SPARE_BITS}"),
    "DHCID OPENPGPKEY": (0, _SPARE_BITS),
    "CSYNC": (2, "(?i:NXNAME)"),
}
RULES = {
    rtypes.from_text(word): (start, re.compile(pattern))
    for words, (start, pattern) in _DECLARED.items()
    for word in words.split()
}
"""By type: the index of the first word to look at, and what BIND does not read."""


def unread_word(rtype: int, words: Sequence[str]) -> str | None:
    start, pattern = RULES[rtype]
    return next((word for word in words[start:] if pattern.fullmatch(word)), None)

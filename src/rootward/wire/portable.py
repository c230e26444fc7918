"""Spell records so that BIND 9.18, Knot 3.2 and NSD 4.6 all read them, and read the same bytes.

What one of them does not know by name is written in the generic form of RFC 3597 §5.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from rootward.wire import bitmaps, fields, grammars, rdata, rtypes, svcb
from rootward.wire.layouts import KNOWN_TO_ALL, LAYOUTS, Layout
from rootward.wire.rrset import RRset

_MNEMONICS = {rtype: rtypes.to_text(rtype) for rtype in KNOWN_TO_ALL}
_MOST_WORDS = 62
"""NSD holds an APL's prefixes and an SVCB's parameters as fields, of which a record can have only so many."""
_LONGEST_CAA_TAG = 15
_KEY_HEAD_SIZE = 4
_SSHFP_HEAD_SIZE = 2


def _type_to_text(rtype: int) -> str:
    return _MNEMONICS.get(rtype) or f"TYPE{rtype}"


@lru_cache(maxsize=256)
def _bitmap_to_text(bitmap: bytes) -> str:
    return " ".join(map(_type_to_text, sorted(bitmaps.decode(bitmap))))


_FIELDS = {
    fields.NAME: fields.PORTABLE_NAME,
    fields.TYPE: replace(fields.TYPE, format=lambda data: _type_to_text(int.from_bytes(data))),
}
_BITMAP = replace(fields.BITMAP, format=_bitmap_to_text)
_LAYOUTS = {
    rtype: Layout(
        tuple(_FIELDS.get(field, field) for field in layout.fields),
        _BITMAP if layout.tail is fields.BITMAP else layout.tail,
    )
    for rtype, layout in LAYOUTS.items()
}
_signature_to_text = rdata.signature_formatter(_LAYOUTS[rtypes.RRSIG])


def _suits_caa(data: bytes, _: str) -> bool:
    tag = data[2 : 2 + data[1]]
    return tag == tag.lower() and len(tag) <= _LONGEST_CAA_TAG


def _suits_ipseckey(data: bytes, _: str) -> bool:
    """Knot wants a key exactly if there is an algorithm. NSD misreads escapes in the gateway."""
    (_, _, algorithm, gateway), key = grammars.split_ipseckey(data)
    return bool(key) == (algorithm != "0") and "\\" not in gateway


def _suits_svcb(data: bytes, text: str) -> bool:
    return svcb.has_plain_values(data) and text.count(" ") < _MOST_WORDS


def _suits_bitmap(_: bytes, text: str) -> bool:
    return " TYPE0" not in text


_CONDITIONS: dict[str, Callable[[bytes, str], bool]] = {
    "CAA": _suits_caa,
    "IPSECKEY": _suits_ipseckey,
    "SVCB": _suits_svcb,
    "HTTPS": _suits_svcb,
    "APL": lambda _, text: text.count(" ") < _MOST_WORDS,
    "KEY": lambda data, _: len(data) > _KEY_HEAD_SIZE,
    "SSHFP": lambda data, _: len(data) > _SSHFP_HEAD_SIZE,
    "NSEC": _suits_bitmap,
    "NSEC3": _suits_bitmap,
    "CSYNC": _suits_bitmap,
}
_SUITS_ALL = {rtypes.from_text(word): condition for word, condition in _CONDITIONS.items()}
"""Of the types that all know: whether all read this record's text."""


def to_lines(rrset: RRset, owner: str) -> list[str]:
    """A record a line, then its signatures."""
    rtype = rrset.rtype
    if rtype == rtypes.SIG and len(parts := rrset.by_original_ttl()) > 1:
        return [line for part in parts for line in to_lines(part, owner)]
    start = f"{owner}\t{rrset.ttl}\tIN\t{_type_to_text(rtype)}\t"
    lines = []
    for data in rrset.rdatas:
        lines.append(start + _data_to_text(rtype, data))
    for data in rrset.signatures:
        lines.append(f"{owner}\t{rrset.signature_ttl}\tIN\tRRSIG\t{_signature_to_text(data)}")
    return lines


def _data_to_text(rtype: int, data: bytes) -> str:
    """After the generic form, a comment gives the usual one."""
    text = rdata.to_text(rtype, data, _LAYOUTS)
    if rtype in _MNEMONICS and rtype not in _SUITS_ALL:
        return text
    if text.startswith(rdata.GENERIC + " "):
        return text
    if rtype in _MNEMONICS and _SUITS_ALL[rtype](data, text):
        return text
    return f"{rdata.to_generic(data)} ; {rtypes.to_text(rtype)} {text}"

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
_MAX_WORDS = 62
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


def _portable_layout(layout: Layout) -> Layout:
    """The same layout, with names and types spelt as all three servers read them."""
    tail = _BITMAP if layout.tail is fields.BITMAP else layout.tail
    return Layout(tuple(_FIELDS.get(field, field) for field in layout.fields), tail)


_LAYOUTS = {rtype: _portable_layout(layout) for rtype, layout in LAYOUTS.items()}
_signature_to_text = rdata.signature_formatter(_LAYOUTS[rtypes.RRSIG])


def _is_portable_caa(data: bytes, _: str) -> bool:
    tag = data[2 : 2 + data[1]]
    return tag == tag.lower() and len(tag) <= _LONGEST_CAA_TAG


def _is_portable_ipseckey(data: bytes, _: str) -> bool:
    """Knot wants a key exactly if there is an algorithm. NSD misreads escapes in the gateway."""
    (_, _, algorithm, gateway), key = grammars.split_ipseckey(data)
    return bool(key) == (algorithm != "0") and "\\" not in gateway


def _is_portable_svcb(data: bytes, text: str) -> bool:
    return svcb.has_plain_values(data) and text.count(" ") < _MAX_WORDS


def _is_portable_bitmap(_: bytes, text: str) -> bool:
    return " TYPE0" not in text


_CONDITIONS: dict[str, Callable[[bytes, str], bool]] = {
    "CAA": _is_portable_caa,
    "IPSECKEY": _is_portable_ipseckey,
    "SVCB": _is_portable_svcb,
    "HTTPS": _is_portable_svcb,
    "APL": lambda _, text: text.count(" ") < _MAX_WORDS,
    "KEY": lambda data, _: len(data) > _KEY_HEAD_SIZE,
    "SSHFP": lambda data, _: len(data) > _SSHFP_HEAD_SIZE,
    "NSEC": _is_portable_bitmap,
    "NSEC3": _is_portable_bitmap,
    "CSYNC": _is_portable_bitmap,
}
_IS_PORTABLE = {rtypes.from_text(word): condition for word, condition in _CONDITIONS.items()}
"""For types that all three servers know, but not in every form: a test of a record's data and its text."""


def to_lines(rrset: RRset, owner: str) -> list[str]:
    """An RRset as lines of a master file: a record a line, then its signatures."""
    rtype = rrset.rtype
    if rtype == rtypes.SIG:
        parts = rrset.by_original_ttl()
        if len(parts) > 1:
            return [line for part in parts for line in to_lines(part, owner)]
    start = f"{owner}\t{rrset.ttl}\tIN\t{_type_to_text(rtype)}\t"
    lines = []
    for data in rrset.rdatas:
        lines.append(start + _data_to_text(rtype, data))
    for data in rrset.signatures:
        lines.append(f"{owner}\t{rrset.signature_ttl}\tIN\tRRSIG\t{_signature_to_text(data)}")
    return lines


def _data_to_text(rtype: int, data: bytes) -> str:
    """The usual text if that is portable. Otherwise the generic form, with the usual text in a comment."""
    text = rdata.to_text(rtype, data, _LAYOUTS)
    if rtype in _MNEMONICS and rtype not in _IS_PORTABLE:
        return text
    if text.startswith(rdata.GENERIC + " "):
        return text
    if rtype in _MNEMONICS and _IS_PORTABLE[rtype](data, text):
        return text
    return f"{rdata.to_generic(data)} ; {rtypes.to_text(rtype)} {text}"

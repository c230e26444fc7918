"""RDATA as bytes: to and from text, out of a message, and in canonical form."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from rootward.wire import fields, names, rare_fields, rtypes
from rootward.wire.errors import TextError, WireError
from rootward.wire.grammars import GRAMMARS
from rootward.wire.layouts import FIXED, INTERPRETED, INTERPRETED_AT_APEX, KNOWN_TO_ALL, LAYOUTS, LOWERCASED, Layout
from rootward.wire.records import RRSIG_NUMBERS

LastWordParser = Callable[[str, bytes | None], bytes]

MAX_LENGTH = 65535
GENERIC = "\\#"
"""The word that starts the generic form of RFC 3597 §5."""
_DS_HEAD_SIZE = 4
_DS_SIZES = {1: 20, 2: 32, 4: 48}


class _DigestRule(NamedTuple):
    """Which field of a record holds a digest's type and which holds the digest, and the size for each type."""

    type_field: int
    digest_field: int
    sizes: dict[int, int]


_DS_DIGEST = _DigestRule(type_field=2, digest_field=3, sizes=_DS_SIZES)
_DIGESTS = {
    rtypes.DS: _DS_DIGEST,
    rtypes.CDS: _DS_DIGEST,
    rtypes.NSEC3: _DigestRule(type_field=0, digest_field=4, sizes={1: 20}),
    rtypes.BY_MNEMONIC["SSHFP"]: _DigestRule(type_field=1, digest_field=2, sizes={1: 20, 2: 32}),
}
_CHECKED_AS_A_WHOLE = frozenset(_DIGESTS.keys() - {rtypes.NSEC3})


def from_words(rtype: int, words: Sequence[str], origin: bytes | None) -> bytes:
    """Read a record's data from its words, which keep their quotes. The data passes `check`. Raises TextError."""
    rdata = from_zone_file(rtype, words, origin)
    if needs_check(rtype, words):
        check(rtype, rdata)
    return rdata


def needs_check(rtype: int, words: Sequence[str]) -> bool:
    """Whether `from_zone_file` can make data of these words that fails `check`."""
    return rtype in _CHECKED_AS_A_WHOLE or GENERIC in words


def is_generic(rtype: int, words: Sequence[str]) -> bool:
    """Whether the words are in the generic form. As in BIND, a TXT's `\\#` is a string unless a number follows."""
    if not words or words[0] != GENERIC:
        return False
    return rtype != rtypes.TXT or (len(words) > 1 and words[1].isdigit())


def from_zone_file(rtype: int, words: Sequence[str], origin: bytes | None) -> bytes:
    """Like `from_words`, but a fault that does not hinder signing or serving the record is left in it."""
    layout = LAYOUTS.get(rtype)
    if words and words[0] == GENERIC and is_generic(rtype, words):
        return _from_generic(rtype, words[1:])
    if layout is None:
        return _from_grammar(rtype, words, origin)
    count = len(layout.fields)
    tail = layout.tail
    if tail is None:
        if len(words) != count:
            raise _wrong_count(rtype, layout, words, origin)
        if count == 1:
            return layout.fields[0].parse(words[0], origin)
        return _fields_from_words(rtype, origin, *words)
    min_words = count if tail.optional else count + 1
    if len(words) < min_words:
        raise _wrong_count(rtype, layout, words, origin)
    if count == 0:
        rdata = b""
    elif count == 1:  # Such as an NSEC's next name. It never repeats, so a cache would only cost time.
        rdata = layout.fields[0].parse(words[0], origin)
    else:
        rdata = _fields_from_words(rtype, origin, *words[:count])
    rdata += tail.parse(words[count:], origin)
    if len(rdata) > MAX_LENGTH:
        raise _too_long(rdata)
    if rtype == rtypes.NSEC3:
        _check_digest(rtype, rdata)
    return rdata


def _from_grammar(rtype: int, words: Sequence[str], origin: bytes | None) -> bytes:
    if rtype not in GRAMMARS:
        raise TextError(f"{rtypes.to_text(rtype)} has no text form", fix="write its data as \\# LENGTH HEX.")
    rdata = GRAMMARS[rtype].parse(words, origin)
    if len(rdata) > MAX_LENGTH:
        raise _too_long(rdata)
    return rdata


def _too_long(rdata: bytes) -> TextError:
    return TextError(f"the record's data is {len(rdata):,} bytes long, and can be at most {MAX_LENGTH:,}")


def from_all_but_last_word(
    rtype: int, words: Sequence[str], origin: bytes | None
) -> tuple[bytes, LastWordParser] | None:
    """The data so far and the parser of the last word, if that word is one whole field that needs no other check."""
    layout = LAYOUTS.get(rtype)
    if layout is None or GENERIC in words:
        return None
    if layout.tail is None and len(words) == len(layout.fields) - 1:
        return _fields_from_words(rtype, origin, *words), layout.fields[-1].parse
    if rtype == rtypes.RRSIG and len(words) == len(layout.fields):
        head = _fields_from_words(rtype, origin, *words)

        def parse_signature(word: str, _: bytes | None) -> bytes:
            if len(word) < MAX_LENGTH:
                return fields.from_base64(word)
            return from_words(rtype, [*words, word], origin)[len(head) :]  # This checks the record's length.

        return head, parse_signature
    return None


def _check_digest(rtype: int, rdata: bytes) -> None:
    """Raise TextError for a digest of the wrong size. One cut short in pasting makes other servers refuse the zone."""
    rule = _DIGESTS[rtype]
    if rule is _DS_DIGEST and len(rdata) > _DS_HEAD_SIZE:  # A large zone has many, and their head has a fixed size.
        digest_type = rdata[_DS_HEAD_SIZE - 1]
        size = len(rdata) - _DS_HEAD_SIZE
    else:
        parts = split(rtype, rdata)
        digest_type = parts[rule.type_field][0]
        size = len(parts[rule.digest_field])
        if rtype == rtypes.NSEC3:
            size -= 1  # The hash starts with its length.
    expected = rule.sizes.get(digest_type, size)
    if size != expected:
        raise TextError(
            f"a digest of type {digest_type} has {expected} bytes, not {size}", fix="copy the whole digest."
        )


@lru_cache(maxsize=4096)
def _fields_from_words(rtype: int, origin: bytes | None, *words: str) -> bytes:
    """Read the fields before the tail. Cached, because most of a zone's signatures differ only in their tail."""
    return b"".join([field.parse(word, origin) for field, word in zip(LAYOUTS[rtype].fields, words, strict=False)])


def _wrong_count(rtype: int, layout: Layout, words: Sequence[str], origin: bytes | None) -> TextError:
    """The error for too few or too many words."""
    _fields_from_words(rtype, origin, *words[: len(layout.fields)])  # A bad field is the better clue.
    expected = [field.what for field in layout.fields]
    if layout.tail:
        expected.append(layout.tail.what)
    if len(words) < len(expected):
        return TextError(f"the {rtypes.to_text(rtype)} record ends where {expected[len(words)]} should follow")
    extra = words[len(expected)]
    fix = "remove it, or put ; before it if it is a comment."
    return TextError(f'"{extra[:60]}" follows the end of the {rtypes.to_text(rtype)} record', extra, fix)


def _from_generic(rtype: int, words: Sequence[str]) -> bytes:
    """Read the length and the hexadecimal data of the generic form (RFC 3597 §5)."""
    if not words:
        raise TextError("a length must follow \\#", GENERIC)
    length = fields.number(words[0], MAX_LENGTH)
    rdata = fields.from_hex("".join(words[1:]))
    if length != len(rdata):
        raise TextError(f"the length says {length} bytes, but {len(rdata)} follow", words[0])
    check_usable(rtype, rdata)
    return rdata


def check_usable(rtype: int, rdata: bytes, *, is_at_apex: bool = False) -> None:
    """Raise TextError unless a zone can hold the data. It can hold malformed data whose fields nothing reads."""
    is_interpreted = rtype in INTERPRETED or (is_at_apex and rtype in INTERPRETED_AT_APEX)
    is_missing = not rdata and rtype in KNOWN_TO_ALL and rtype != rtypes.TXT  # NSD loads an empty TXT record.
    if is_interpreted or is_missing or rtype in FIXED:
        check(rtype, rdata, with_digest=rtype == rtypes.NSEC3)


def check(rtype: int, rdata: bytes, *, with_digest: bool = True) -> None:
    """Raise TextError unless the data is valid for its type."""
    try:
        if with_digest and rtype in _DIGESTS:
            _check_digest(rtype, rdata)
        elif rtype in LAYOUTS:
            split(rtype, rdata)
        elif rtype in GRAMMARS:
            GRAMMARS[rtype].format(rdata)
    except WireError as error:
        raise TextError(f"this is not the data of a {rtypes.to_text(rtype)} record: {error}") from None


def split(rtype: int, rdata: bytes) -> list[bytes]:
    """The bytes of each field of a type that has a layout. Raises WireError."""
    layout = LAYOUTS[rtype]
    parts = []
    offset = 0
    for field in layout.fields:
        end = field.end(rdata, offset)
        parts.append(rdata[offset:end])
        offset = end
    _check_tail(layout, rdata, offset)
    if layout.tail:
        parts.append(rdata[offset:])
    return parts


def _check_tail(layout: Layout, data: bytes, offset: int) -> None:
    """Raise WireError unless what follows the fields, from `offset` on, is the layout's tail."""
    tail = layout.tail
    if offset > len(data) or (offset == len(data) and tail and not tail.optional):
        raise WireError("a record's data is cut short")
    if tail:
        tail.check(data[offset:])
    elif offset < len(data):
        raise WireError("a record's data is too long")


def from_message(rtype: int, message: bytes, offset: int, end: int) -> bytes:
    """The RDATA between two offsets, checked, with its names decompressed."""
    layout = LAYOUTS.get(rtype)
    if layout is None:
        return message[offset:end]
    head = b""
    for field in layout.fields:
        if field is fields.NAME:
            name, offset = names.read(message, offset)
            head += name
        else:
            start = offset
            offset = field.end(message, start)
            head += message[start:offset]
    rdata = head + message[offset:end]
    if offset > end or len(rdata) > MAX_LENGTH:
        raise WireError("a record's data does not fit its length")
    _check_tail(layout, rdata, len(head))
    return rdata


def from_transfer(rtype: int, message: bytes, offset: int, end: int) -> bytes:
    """Like `from_message`, but opaque data is left for `check_usable`. Its names are never compressed."""
    if rtype in INTERPRETED or rtype in FIXED:
        return from_message(rtype, message, offset, end)
    return message[offset:end]


def to_text(rtype: int, rdata: bytes, layouts: Mapping[int, Layout] = LAYOUTS) -> str:
    """A record's data as text, in the generic form if it has no other. `layouts` may spell the fields differently."""
    if rtype in INTERPRETED:
        return _format(layouts[rtype], rdata)
    text = None
    with suppress(WireError):
        if rtype in GRAMMARS:
            text = GRAMMARS[rtype].format(rdata)
        elif rtype in layouts:
            split(rtype, rdata)
            text = _format(layouts[rtype], rdata)
    if text is None:
        return to_generic(rdata)
    return text


def _format(layout: Layout, rdata: bytes) -> str:
    if layout.tail is None and len(layout.fields) == 1:
        return layout.fields[0].format(rdata)
    words = []
    offset = 0
    for field in layout.fields:
        end = field.end(rdata, offset)
        words.append(field.format(rdata[offset:end]))
        offset = end
    if layout.tail:
        tail_text = layout.tail.format(rdata[offset:])
        if tail_text:
            words.append(tail_text)
    return " ".join(words)


def signature_formatter(layout: Layout) -> Callable[[bytes], str]:
    """A `to_text` for RRSIGs that caches all but the signature: most of a zone's differ in nothing else."""

    @lru_cache(maxsize=4096)
    def head_to_text(head: bytes) -> str | None:
        try:
            if names.end_of(head, RRSIG_NUMBERS.size) != len(head):
                return None
        except WireError:
            return None
        return _format(layout, head)

    def format_signature(rdata: bytes) -> str:
        end = rdata.index(0, RRSIG_NUMBERS.size) + 1  # The signer's end, unless a label holds a zero.
        head = head_to_text(rdata[:end])
        if head:
            return f"{head} {fields.to_base64(rdata[end:])}"
        return _format(layout, rdata)

    return format_signature


signature_to_text = signature_formatter(LAYOUTS[rtypes.RRSIG])


def to_generic(rdata: bytes) -> str:
    return f"{GENERIC} {len(rdata)} {fields.to_hex(rdata)}".rstrip()


def canonical(rtype: int, rdata: bytes) -> bytes:
    """The data in canonical form: the names inside the older types go to lower case (RFC 4034 §6.2)."""
    if rtype not in LOWERCASED or rdata == rdata.lower():
        return rdata
    layout = LAYOUTS[rtype]
    if layout.tail is rare_fields.A6_ADDRESS:
        head, name = rare_fields.split_a6(rdata)
        return head + name.lower()
    parts = split(rtype, rdata)
    for index, field in enumerate(layout.fields):
        if field is fields.NAME:
            parts[index] = parts[index].lower()
    return b"".join(parts)


def target(rtype: int, rdata: bytes) -> bytes:
    """The name that ends a record such as NS, CNAME, MX or SRV."""
    if len(LAYOUTS[rtype].fields) == 1:
        return rdata
    return split(rtype, rdata)[-1]

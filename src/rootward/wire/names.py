"""Domain names. A name is its uncompressed wire form, with its letter case kept.

No length octet is a capital letter, so `name.lower()` is the canonical form of RFC 4034 §6.2.
"""

import re
from collections.abc import Iterator
from functools import lru_cache

from rootward.wire.errors import NotIdna, TextError, WireError, is_not
from rootward.wire.escapes import Escaper, unescape

ROOT = b"\0"
MAX_LENGTH = 255
_MAX_LABEL = 63
_LONGEST_TEXT = 4 * MAX_LENGTH
"""The longest text of a name, with every byte as an escape."""
_MAX_POINTERS = 128
_POINTER_MARK = 0xC0
"""The top two bits of a length byte, which make it the start of a compression pointer."""
_WILDCARD_LABEL = b"\1*"
_LENGTH_BYTE = [bytes([length]) for length in range(_MAX_LABEL + 1)]
_LABEL = re.compile(r"((?:[^.\\]|\\.?)*+)(\.|\Z)", re.DOTALL)
_IDEOGRAPHIC_DOTS = str.maketrans("\u3002\uff0e\uff61", "...")
_escape = Escaper(b'."();\\@$', lowest_plain=33).escape
_escape_portably = Escaper(b'."();@$', lowest_plain=33, numeric=b"\\!#%&'+,:<=>?[]^`{|}~").escape
_SERVICE_PROTOCOLS = (b"_tcp", b"_udp")


def from_text(text: str, origin: bytes | None = ROOT) -> bytes:
    """Read a name. Without a final dot, it is relative to `origin`. Raises TextError.

    Unicode labels follow IDNA 2008, except in DNS-SD.
    """
    first, dot, rest = text.partition(".")
    if 0 < len(first) <= _MAX_LABEL and text.isascii() and "\\" not in text and text[0] not in '"@':
        # Names share their parents, so only the first label is usually new work.
        if rest:
            parent = _parent_from_text(rest, origin)
        elif dot:
            parent = ROOT
        else:
            parent = origin
        if parent and len(first) + len(parent) < MAX_LENGTH:
            return _LENGTH_BYTE[len(first)] + first.encode() + parent
    return _from_any_text(text, origin)


@lru_cache(maxsize=1024)
def _parent_from_text(text: str, origin: bytes | None) -> bytes | None:
    """The name that follows a first label. None if the text is no such name."""
    if text in (".", "@"):
        return None
    try:
        return _from_any_text(text, origin)
    except TextError:
        return None


def _from_any_text(text: str, origin: bytes | None) -> bytes:
    """`from_text` without its fast path."""
    if text == ".":
        return ROOT
    if text.startswith('"'):
        raise is_not(text, "a name", "remove the quotes.")
    if len(text) > _LONGEST_TEXT:
        raise is_not(text, "a name: it is over 255 bytes long")
    name = b""
    is_absolute = False
    if text != "@":
        instance = "" if text.isascii() else _service_instance(text, origin)
        instance_labels = len(_parts(instance)) if instance else 0
        with_plain_dots = instance + text[len(instance) :].translate(_IDEOGRAPHIC_DOTS)
        for index, (part, dot) in enumerate(_parts(with_plain_dots)):
            is_literal = part.isascii() or index < instance_labels
            label = unescape(part) if is_literal else _from_unicode(part)
            if not label:
                raise is_not(text, "a name: it has an empty label")
            if len(label) > _MAX_LABEL:
                raise is_not(text, "a name: it has a label over 63 bytes")
            name += _LENGTH_BYTE[len(label)] + label
            is_absolute = bool(dot)
    parent = ROOT if is_absolute else origin
    if parent is None:
        raise TextError(f'"{text}" is relative, but the origin is unknown', text, "add $ORIGIN, or give --origin.")
    if len(name) + len(parent) > MAX_LENGTH:
        raise is_not(text, "a name: it is over 255 bytes long")
    return name + parent


def _parts(text: str) -> list[tuple[str, str]]:
    """The text of each label, and the dot after it."""
    parts = _LABEL.findall(text)
    if text:
        del parts[-1]  # The pattern also matches the empty string at the end.
    return parts


def _service_instance(text: str, origin: bytes | None) -> str:
    """What stands before `_service._tcp` or `_service._udp`. RFC 6763 §4.1.3: it is UTF-8, and not Punycode."""
    parts = _parts(text)
    lowered = [part.encode("ascii", "replace").lower() for part, _ in parts]
    _, final_dot = parts[-1]
    if origin and not final_dot:
        lowered += labels(origin.lower())
    for index, label in enumerate(lowered[1:]):
        if label in _SERVICE_PROTOCOLS and lowered[index].startswith(b"_"):
            return "".join(part + dot for part, dot in parts[:index])
    return ""


def _from_unicode(label: str) -> bytes:
    import idna

    try:
        return idna.alabel(idna.uts46_remap(label, std3_rules=False))
    except UnicodeError as error:
        fix = "save the file as UTF-8, or write the label in its xn-- form."
        cause = str(is_not(label, f"a label that IDNA 2008 allows ({error})"))
        raise NotIdna(cause, label, fix) from None


def to_text(name: bytes) -> str:
    end = name[0] + 1
    return _escape(name[1:end]) + "." + _parent_to_text(name[end:])


@lru_cache(maxsize=1024)
def _parent_to_text(name: bytes) -> str:
    if len(name) <= len(ROOT):
        return ""
    return to_text(name)


def to_portable_text(name: bytes) -> str:
    """A name's text, with an escape for all punctuation that Knot does not take in a name.

    A backslash is written as \\092, since NSD misreads two backslashes.
    """
    end = name[0] + 1
    return _escape_portably(name[1:end]) + "." + _parent_to_portable_text(name[end:])


@lru_cache(maxsize=1024)
def _parent_to_portable_text(name: bytes) -> str:
    if len(name) <= len(ROOT):
        return ""
    return to_portable_text(name)


def read(message: bytes, offset: int) -> tuple[bytes, int]:
    """The name at `offset`, decompressed, and the offset after it (RFC 1035 §4.1.4). Raises WireError."""
    name = b""
    start = offset
    after_first_pointer = 0
    try:
        for _ in range(_MAX_POINTERS):
            while 0 < (length := message[offset]) <= _MAX_LABEL:
                offset += length + 1
            name += message[start:offset]
            if len(name) >= MAX_LENGTH:
                raise WireError("a name is over 255 bytes long")
            if length == 0:
                return name + ROOT, after_first_pointer or offset + 1
            if length < _POINTER_MARK:
                raise WireError("a label is of an unknown kind")
            if not after_first_pointer:
                after_first_pointer = offset + 2
            offset = ((length - _POINTER_MARK) << 8) | message[offset + 1]
            if offset >= start:
                raise WireError("a compression pointer does not point backwards")
            start = offset
    except IndexError:
        raise WireError("a name runs past the end") from None
    raise WireError("a name has too many compression pointers")


def end_of(data: bytes, offset: int) -> int:
    """Where the uncompressed name at `offset` ends."""
    start = offset
    size = len(data)
    while offset < size and 0 < (length := data[offset]) <= _MAX_LABEL:
        offset += length + 1
    if offset >= size or data[offset] or offset - start >= MAX_LENGTH:
        raise WireError("a name is malformed")
    return offset + 1


def labels(name: bytes) -> list[bytes]:
    result = []
    offset = 0
    while length := name[offset]:
        result.append(name[offset + 1 : offset + 1 + length])
        offset += length + 1
    return result


def label_count(name: bytes) -> int:
    count = offset = 0
    while length := name[offset]:
        offset += length + 1
        count += 1
    return count


def first_label(name: bytes) -> bytes:
    return name[1 : name[0] + 1]


def parent(name: bytes) -> bytes:
    """The name without its first label. The root is its own parent."""
    return name[name[0] + 1 :] or ROOT


def child(label: bytes, name: bytes) -> bytes:
    return _LENGTH_BYTE[len(label)] + label + name


def wildcard(name: bytes) -> bytes:
    return _WILDCARD_LABEL + name


def is_wildcard(name: bytes) -> bool:
    return name.startswith(_WILDCARD_LABEL)


def ancestry(name: bytes) -> Iterator[bytes]:
    """The name, then each of its ancestors up to the root."""
    while name:
        yield name
        name = name[name[0] + 1 :]


def descent(ancestor: bytes, name: bytes) -> list[bytes]:
    """The names from just below `ancestor` down to `name`."""
    return [step for step in ancestry(name) if len(step) > len(ancestor)][::-1]


def suffix(name: bytes, count: int) -> bytes:
    """The ancestor that has `count` labels."""
    for _ in range(label_count(name) - count):
        name = parent(name)
    return name


def is_within(name: bytes, ancestor: bytes) -> bool:
    """Whether `name` is `ancestor` or lies below it."""
    offset = 0
    gap = len(name) - len(ancestor)
    while offset < gap:
        offset += name[offset] + 1
    return offset == gap and name[gap:].lower() == ancestor.lower()


def is_below(name: bytes, ancestor: bytes) -> bool:
    return len(name) > len(ancestor) and is_within(name, ancestor)


def common_ancestor(name: bytes, other: bytes) -> bytes:
    return next(ancestor for ancestor in ancestry(name) if is_within(other, ancestor))


def substitute(name: bytes, owner: bytes, target: bytes) -> bytes | None:
    """The name that a DNAME from `owner` to `target` makes of `name` (RFC 6672 §2.2). None if that is too long."""
    result = name[: len(name) - len(owner)] + target
    if len(result) > MAX_LENGTH:
        return None
    return result


def sort_key(name: bytes) -> bytes:
    """Bytes that sort in the canonical order of RFC 4034 §6.1, and start with each ancestor's key.

    The labels go right to left in lower case, each closed by a zero. Zeros and ones inside a label are escaped.
    """
    end = name[0] + 1
    if end == 1:
        return b""
    label = name[1:end].lower().replace(b"\1", b"\1\2").replace(b"\0", b"\1\1")
    return _parent_sort_key(name[end:]) + label + b"\0"


_parent_sort_key = lru_cache(maxsize=1024)(sort_key)

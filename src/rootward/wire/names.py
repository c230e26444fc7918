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
"""With every byte as an escape."""
_MAX_POINTERS = 128
_WILDCARD_LABEL = b"\1*"
_LENGTH = [bytes([length]) for length in range(_MAX_LABEL + 1)]
_LABEL = re.compile(r"((?:[^.\\]|\\.?)*+)(\.|\Z)", re.DOTALL)
_IDEOGRAPHIC_DOTS = str.maketrans("\u3002\uff0e\uff61", "...")
_escape = Escaper(b'."();\\@$', lowest_plain=33).escape
_escape_portably = Escaper(b'."();@$', lowest_plain=33, numeric=b"\\!#%&'+,:<=>?[]^`{|}~").escape
_SERVICE_PROTOCOLS = (b"_tcp", b"_udp")


def from_text(text: str, origin: bytes | None = ROOT) -> bytes:
    """A name without a final dot is relative to `origin`. Unicode labels follow IDNA 2008, except in DNS-SD."""
    first, dot, rest = text.partition(".")
    if 0 < len(first) <= _MAX_LABEL and text.isascii() and "\\" not in text and text[0] not in '"@':
        # Names share their parents, so only the first label is usually new work.
        parent = (_parent_from_text(rest, origin) if rest else ROOT) if dot else origin
        if parent and len(first) + len(parent) < MAX_LENGTH:
            return _LENGTH[len(first)] + first.encode() + parent
    return _from_any_text(text, origin)


@lru_cache(maxsize=1024)
def _parent_from_text(text: str, origin: bytes | None) -> bytes | None:
    try:
        return None if text in (".", "@") else _from_any_text(text, origin)
    except TextError:
        return None


def _from_any_text(text: str, origin: bytes | None) -> bytes:
    if text == ".":
        return ROOT
    if text.startswith('"'):
        raise is_not(text, "a name", "remove the quotes.")
    if len(text) > _LONGEST_TEXT:
        raise is_not(text, "a name: it is over 255 bytes long")
    name, absolute = b"", False
    if text != "@":
        instance = "" if text.isascii() else _service_instance(text, origin)
        spelt = instance + text[len(instance) :].translate(_IDEOGRAPHIC_DOTS)
        literal = len(_parts(instance)) if instance else 0
        for index, (part, dot) in enumerate(_parts(spelt)):
            label = unescape(part) if part.isascii() or index < literal else _from_unicode(part)
            if not 0 < len(label) <= _MAX_LABEL:
                raise is_not(text, f"a name: it has {'a label over 63 bytes' if label else 'an empty label'}")
            name, absolute = name + _LENGTH[len(label)] + label, bool(dot)
    parent = ROOT if absolute else origin
    if parent is None:
        raise TextError(f'"{text}" is relative, but the origin is unknown', text, "add $ORIGIN, or give --origin.")
    if len(name) + len(parent) > MAX_LENGTH:
        raise is_not(text, "a name: it is over 255 bytes long")
    return name + parent


def _parts(text: str) -> list[tuple[str, str]]:
    """The text of each label, and the dot after it."""
    return _LABEL.findall(text)[: -1 if text else None]


def _service_instance(text: str, origin: bytes | None) -> str:
    """What stands before `_service._tcp` or `_service._udp`. RFC 6763 §4.1.3: it is UTF-8, and not Punycode."""
    parts = _parts(text)
    spelt = [part.encode("ascii", "replace").lower() for part, _ in parts]
    if origin and not parts[-1][1]:
        spelt += labels(origin.lower())
    for index, label in enumerate(spelt[1:]):
        if label in _SERVICE_PROTOCOLS and spelt[index].startswith(b"_"):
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
    return to_text(name) if len(name) > 1 else ""


def to_portable_text(name: bytes) -> str:
    """With an escape for all punctuation that Knot does not take in a name. NSD misreads two backslashes."""
    end = name[0] + 1
    return _escape_portably(name[1:end]) + "." + _parent_to_portable_text(name[end:])


@lru_cache(maxsize=1024)
def _parent_to_portable_text(name: bytes) -> str:
    return to_portable_text(name) if len(name) > 1 else ""


def read(message: bytes, offset: int) -> tuple[bytes, int]:
    """The name at `offset`, decompressed, and the offset after it (RFC 1035 §4.1.4)."""
    name, start, after = b"", offset, 0
    try:
        for _ in range(_MAX_POINTERS):
            while 0 < (length := message[offset]) <= _MAX_LABEL:
                offset += length + 1
            name += message[start:offset]
            if len(name) >= MAX_LENGTH:
                raise WireError("a name is over 255 bytes long")
            if length == 0:
                return name + ROOT, after or offset + 1
            if length < 0xC0:
                raise WireError("a label is of an unknown kind")
            after = after or offset + 2
            offset = (length & 0x3F) << 8 | message[offset + 1]
            if offset >= start:
                raise WireError("a compression pointer does not point backwards")
            start = offset
    except IndexError:
        raise WireError("a name runs past the end") from None
    raise WireError("a name has too many compression pointers")


def end_of(data: bytes, offset: int) -> int:
    """Where the uncompressed name at `offset` ends."""
    start, size = offset, len(data)
    while offset < size and 0 < (length := data[offset]) <= _MAX_LABEL:
        offset += length + 1
    if offset >= size or data[offset] or offset - start >= MAX_LENGTH:
        raise WireError("a name is malformed")
    return offset + 1


def labels(name: bytes) -> list[bytes]:
    result, offset = [], 0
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
    """The root is its own parent."""
    return name[name[0] + 1 :] or ROOT


def child(label: bytes, name: bytes) -> bytes:
    return _LENGTH[len(label)] + label + name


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
    offset, gap = 0, len(name) - len(ancestor)
    while offset < gap:
        offset += name[offset] + 1
    return offset == gap and name[gap:].lower() == ancestor.lower()


def is_below(name: bytes, ancestor: bytes) -> bool:
    return len(name) > len(ancestor) and is_within(name, ancestor)


def common_ancestor(name: bytes, other: bytes) -> bytes:
    return next(ancestor for ancestor in ancestry(name) if is_within(other, ancestor))


def substitute(name: bytes, owner: bytes, target: bytes) -> bytes | None:
    """RFC 6672 §2.2: `name` under a DNAME from `owner` to `target`. None if that is too long."""
    result = name[: len(name) - len(owner)] + target
    return result if len(result) <= MAX_LENGTH else None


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

"""The text form of SVCB and HTTPS (RFC 9460 §2.1, §7 and appendix A)."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from rootward.wire import fields, names
from rootward.wire.errors import TextError, WireError, is_not
from rootward.wire.fields import Field

# The SvcParamKeys
MANDATORY = 0
ALPN = 1
NO_DEFAULT_ALPN = 2
PORT = 3
IPV4HINT = 4
ECH = 5
IPV6HINT = 6
DOHPATH = 7
OHTTP = 8
GROUPS = 9
DOCPATH = 10
_WORDS = {
    MANDATORY: "mandatory",
    ALPN: "alpn",
    NO_DEFAULT_ALPN: "no-default-alpn",
    PORT: "port",
    IPV4HINT: "ipv4hint",
    ECH: "ech",
    IPV6HINT: "ipv6hint",
}
_LATER_KEYS = {"dohpath": DOHPATH, "ohttp": OHTTP, "tls-supported-groups": GROUPS, "docpath": DOCPATH}
"""Not every server knows these names, so they are read but not written."""
_KEYS = {word: key for key, word in _WORDS.items()} | _LATER_KEYS | {"echconfig": ECH}
_PARAMETER_HEAD = struct.Struct("!HH")
_PRIORITY_SIZE = 2
_LONGEST_VALUE = 65535
_ITEM = re.compile(rb"(?:[^,\\]|\\.)++", re.DOTALL)
_ITEMS = re.compile(rb"(?:%b(?:,%b)*+)?" % (_ITEM.pattern, _ITEM.pattern), re.DOTALL)
_PLAIN_ITEM = re.compile(rb"[\w./+-]{2,}")


class _ValueCodec(NamedTuple):
    """How a key's value is read from its decoded string, and written. `format` raises WireError."""

    parse: Callable[[bytes], bytes]
    format: Callable[[bytes], str]


def _key_from_text(text: str) -> int:
    word = text.lower()
    if word in _KEYS:
        return _KEYS[word]
    if not re.fullmatch("key[0-9]{1,5}", word) or int(word[3:]) > 0xFFFF:
        raise is_not(text, "a service parameter such as alpn, port or key65280")
    return int(word[3:])


def _key_to_text(key: int) -> str:
    return _WORDS.get(key) or f"key{key}"


def _as_text(value: bytes) -> str:
    return value.decode("utf-8", "surrogateescape")


def _pieces(value: bytes, size: int) -> list[bytes]:
    if not value or len(value) % size:
        raise WireError(f"is not a list of values of {size} bytes")
    return [value[start : start + size] for start in range(0, len(value), size)]


def _list_of(field: Field, size: int) -> _ValueCodec:
    """The codec for a list of fields of `size` bytes each, with commas between them."""
    return _ValueCodec(
        lambda text: b"".join([field.parse(item, None) for item in _as_text(text).split(",")]),
        lambda value: ",".join(map(field.format, _pieces(value, size))),
    )


def _read_strings(text: bytes) -> bytes:
    if not _ITEMS.fullmatch(text):
        raise is_not(_as_text(text), "a list of values with commas between them")
    items = [re.sub(rb"\\(.)", rb"\1", item, flags=re.DOTALL) for item in _ITEM.findall(text)]
    return b"".join([fields.with_length(item, _as_text(item)) for item in items])


def _write_alpn(value: bytes) -> str:
    items = fields.split_strings(value)
    if not items or not all(items):
        raise WireError("is empty, or has an empty item")
    return fields.quote(b",".join(re.sub(rb"[,\\]", rb"\\\g<0>", item) for item in items))


def _write_port(value: bytes) -> str:
    if len(value) != 2:
        raise WireError("is not 2 bytes long")
    return fields.U16.format(value)


def _write_nothing(value: bytes) -> str:
    if value:
        raise WireError("has a value")
    return ""


def _write_opaque(value: bytes) -> str:
    return fields.quote(value) if value else ""


def _read_mandatory(text: bytes) -> bytes:
    """Read a list of keys, which is in ascending order on the wire."""
    keys = _pieces(_KEY_LIST.parse(text), 2)
    return b"".join(sorted(keys))


_KEY_LIST = _list_of(fields.integer(2, _key_from_text, _key_to_text), 2)
_OPAQUE = _ValueCodec(bytes, _write_opaque)
_CODECS = {
    MANDATORY: _ValueCodec(_read_mandatory, _KEY_LIST.format),
    ALPN: _ValueCodec(_read_strings, _write_alpn),
    NO_DEFAULT_ALPN: _ValueCodec(bytes, _write_nothing),
    PORT: _ValueCodec(lambda text: fields.U16.parse(_as_text(text), None), _write_port),
    IPV4HINT: _list_of(fields.IPV4, 4),
    ECH: _ValueCodec(lambda text: fields.from_base64(_as_text(text)), fields.to_base64),
    IPV6HINT: _list_of(fields.IPV6, 16),
    GROUPS: _ValueCodec(_list_of(fields.U16, 2).parse, _OPAQUE.format),
    DOCPATH: _ValueCodec(_read_strings, _OPAQUE.format),
}


def from_words(words: Sequence[str], origin: bytes | None) -> bytes:
    if len(words) < 2:
        raise TextError("the record ends before its target name", fix="write PRIORITY TARGET [KEY=VALUE ...].")
    head = fields.U16.parse(words[0], None) + names.from_text(words[1], origin)
    values: dict[int, bytes] = {}
    for word in words[2:]:
        key, value = _read_parameter(word)
        if key in values:
            raise TextError("this service parameter is given twice", word, "keep one, with commas between its values.")
        values[key] = value
    if fault := _fault_in_mandatory(values):
        raise TextError(f"this record is not valid: {fault}", "mandatory")
    return head + b"".join([_PARAMETER_HEAD.pack(key, len(value)) + value for key, value in sorted(values.items())])


def _read_parameter(word: str) -> tuple[int, bytes]:
    """Read one KEY=VALUE word as its key and its value.

    After keyNNN, the value is the bytes of its wire form (RFC 9460 §2.1). Knot and NSD take the usual text too.
    """
    name, _, text = word.partition("=")
    key = _key_from_text(name)
    value = fields.unquote(text)
    if name.lower() in _KEYS or not _is_well_formed(key, value):
        value = _CODECS.get(key, _OPAQUE).parse(value)
    if len(value) > _LONGEST_VALUE:
        raise TextError(f"the value of {name} is over {_LONGEST_VALUE:,} bytes long", name)
    if not _is_well_formed(key, value):
        raise is_not(word, f"a valid {_key_to_text(key)} parameter")
    return key, value


def _is_well_formed(key: int, value: bytes) -> bool:
    try:
        _write_parameter(key, value)
    except WireError:
        return False
    return True


def parameters(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each key with its value. Raises WireError."""
    offset = names.end_of(data, _PRIORITY_SIZE)
    while offset < len(data):
        start = offset + _PARAMETER_HEAD.size
        key, size = _PARAMETER_HEAD.unpack(data[offset:start].ljust(_PARAMETER_HEAD.size, b"\0"))
        offset = start + size
        if offset > len(data):
            raise WireError("a service parameter is cut short")
        yield key, data[start:offset]


def to_text(data: bytes) -> str:
    listed = list(parameters(data))
    if not _is_ascending([key for key, _ in listed]):
        raise WireError("its service parameters are out of order, or one is given twice")
    target = data[_PRIORITY_SIZE : names.end_of(data, _PRIORITY_SIZE)]
    words = [fields.U16.format(data[:_PRIORITY_SIZE]), names.to_portable_text(target)]
    words += [_write_parameter(key, value) for key, value in listed]
    if fault := _fault_in_mandatory(dict(listed)):
        raise WireError(fault)
    return " ".join(words)


def _write_parameter(key: int, value: bytes) -> str:
    name = _key_to_text(key)
    try:
        text = _CODECS.get(key, _OPAQUE).format(value)
    except WireError as error:
        raise WireError(f"its {name} is malformed ({error})") from None
    return f"{name}={text}" if text else name


def _is_ascending(keys: list[int]) -> bool:
    return all(first < second for first, second in pairwise(keys))


def _fault_in_mandatory(values: dict[int, bytes]) -> str | None:
    """What is wrong with the list of mandatory keys, if anything (RFC 9460 §8)."""
    if MANDATORY not in values:
        return None
    mandatory = [int.from_bytes(key) for key in _pieces(values[MANDATORY], 2)]
    if MANDATORY in mandatory or not _is_ascending(mandatory):
        return "its list of mandatory keys names itself or a key twice, or is out of order"
    if missing := [key for key in mandatory if key not in values]:
        return f"it lacks {_key_to_text(missing[0])}, which it lists as mandatory"
    return None


def fault_in(data: bytes) -> str | None:
    """Why well-formed data is not self-consistent, if it is not (RFC 9460 §7.1.1)."""
    values = dict(parameters(data))
    if NO_DEFAULT_ALPN in values and ALPN not in values:
        return "it has no-default-alpn, but no alpn"
    return None


def service_hosts(data: bytes) -> list[bytes]:
    """The target in ServiceMode. Nothing in AliasMode, or if the data is malformed."""
    try:
        end = names.end_of(data, _PRIORITY_SIZE)
    except WireError:
        return []
    priority = int.from_bytes(data[:_PRIORITY_SIZE])
    if priority == 0:
        return []
    return [data[_PRIORITY_SIZE:end]]


def has_plain_values(data: bytes) -> bool:
    """Whether each ALPN identifier is an ordinary word, and neither ech nor dohpath is empty."""
    values = dict(parameters(data))
    protocols = fields.split_strings(values.get(ALPN, b""))
    return b"" not in (values.get(ECH), values.get(DOHPATH)) and all(map(_PLAIN_ITEM.fullmatch, protocols))

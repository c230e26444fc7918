"""The kinds of field that RDATA is made of, each with its text form and its extent on the wire."""

import base64
import binascii
import re
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from rootward.wire import algorithm_numbers, bitmaps, names, rtypes, times
from rootward.wire.errors import TextError, WireError, is_not
from rootward.wire.escapes import Escaper, unescape

MAX_STRING = 255
_DIGEST_TYPES = {"SHA1": 1, "SHA256": 2, "GOST": 3, "SHA384": 4}
_escape = Escaper(b'"\\', lowest_plain=32).escape
_KEY_AND_QUOTED = re.compile(r'((?:[^"\\]|\\.)++)(".*")')


@dataclass(frozen=True, slots=True)
class Field:
    """A field that is one word of text.

    `what` names it in errors. `parse` takes the word and the origin. `end` takes RDATA and the field's offset, and
    finds where the field stops or raises WireError.
    """

    what: str
    parse: Callable[[str, bytes | None], bytes]
    format: Callable[[bytes], str]
    end: Callable[[bytes, int], int]


@dataclass(frozen=True, slots=True)
class Tail:
    """A last field, which takes all the remaining words and bytes. `check` raises WireError."""

    what: str
    parse: Callable[[Sequence[str], bytes | None], bytes]
    format: Callable[[bytes], str]
    check: Callable[[bytes], object] = len
    optional: bool = False


def fixed(size: int) -> Callable[[bytes, int], int]:
    """The `end` of a field that always has this size."""
    return lambda _, offset: offset + size


def counted(data: bytes, offset: int) -> int:
    """The `end` of a field that starts with a length byte."""
    if offset >= len(data):
        raise WireError("the data is cut short")
    return offset + 1 + data[offset]


def number(text: str, highest: int) -> int:
    """Read a decimal number from 0 to `highest`. Raises TextError."""
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= highest):
        raise is_not(text, f"a number from 0 to {highest:,}")
    return int(text)


def integer(size: int, parse: Callable[[str], int] | None = None, format: Callable[[int], str] = str) -> Field:
    """An unsigned field of `size` bytes. Its text is a decimal number, unless `parse` and `format` say otherwise."""
    highest = 256**size - 1

    def from_text(text: str, _: bytes | None) -> bytes:
        value = parse(text) if parse else number(text, highest)
        if value > highest:
            raise is_not(text, f"a value from 0 to {highest:,}")
        return value.to_bytes(size)

    return Field("a number", from_text, lambda data: format(int.from_bytes(data)), fixed(size))


def _signature_time(text: str) -> int:
    """Read an inception or expiration. Fourteen digits are a date, and up to ten are seconds (RFC 4034 §3.2)."""
    if len(text) <= 10:
        return number(text, 2**32 - 1)
    is_leap_second = len(text) == times.TIMESTAMP_LENGTH and text.endswith("60")
    if is_leap_second:
        return times.to_serial(times.parse_timestamp(text[:-2] + "59") + 1)
    return times.to_serial(times.parse_timestamp(text))


def _type_covered(text: str) -> int:
    """Read a type as a mnemonic or a number (RFC 2535 §7.2)."""
    if text.isdigit():
        return number(text, 65535)
    return rtypes.from_text(text)


def _hash_algorithm(text: str) -> int:
    if text.upper() == "SHA-1":
        return 1
    return number(text, 255)


@lru_cache(maxsize=16)
def _digest_type(text: str) -> int:
    return _DIGEST_TYPES.get(text.upper().replace("-", "")) or number(text, 255)


def _address(family: int, size: int, what: str) -> Field:
    def from_text(text: str, _: bytes | None) -> bytes:
        try:
            return socket.inet_pton(family, text)
        except (OSError, ValueError):
            raise is_not(text, what) from None

    return Field(what, from_text, lambda data: socket.inet_ntop(family, data), fixed(size))


def unquote(text: str) -> bytes:
    """The bytes of one character-string, which may be in quotes."""
    if text.startswith('"'):
        return unescape(text[1:-1])
    if _KEY_AND_QUOTED.fullmatch(text):
        raise is_not(text, "one string", 'put quotes around all of it, and write each inner quote as \\".')
    return unescape(text)


def unquote_all(words: Sequence[str]) -> list[bytes]:
    """The bytes of each string. `key="value"` is one word for the sake of SVCB, but two strings, as BIND reads it."""
    strings: list[bytes] = []
    for word in words:
        if word.startswith('"'):  # Most words are in quotes, and need no pattern.
            strings.append(unescape(word[1:-1]))
        elif pair := _KEY_AND_QUOTED.fullmatch(word):
            strings += map(unquote, pair.groups())
        else:
            strings.append(unquote(word))
    return strings


def quote(data: bytes) -> str:
    return f'"{_escape(data)}"'


def with_length(data: bytes, text: str) -> bytes:
    """The data after its length byte. `text` is the word to blame if the data is too long."""
    if len(data) > MAX_STRING:
        raise TextError(f"a field of {len(data):,} bytes is over the 255 that it can hold", text)
    return bytes([len(data)]) + data


def split_strings(data: bytes) -> list[bytes]:
    strings = []
    offset = 0
    while offset < len(data):
        end = counted(data, offset)
        strings.append(data[offset + 1 : end])
        offset = end
    if offset > len(data):
        raise WireError("a string is cut short")
    return strings


def _strings_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    """Read the strings of a record such as TXT. A string that is too long becomes several."""
    pieces = []
    for string in unquote_all(words):
        for start in range(0, len(string) or 1, MAX_STRING):  # An empty string is one piece too.
            piece = string[start : start + MAX_STRING]
            pieces.append(bytes([len(piece)]) + piece)
    return b"".join(pieces)


def from_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise is_not(text, "an even number of hexadecimal digits") from None


def to_hex(data: bytes) -> str:
    return data.hex().upper()


def from_base64(text: str) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        raise is_not(text, "Base64") from None


def to_base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


_BASE32HEX = re.compile("[0-9A-Va-v]{2,408}")
_BASE32HEX_DIGITS = "0123456789abcdefghijklmnopqrstuv"
_BASE32HEX_PAIRS = [high + low for high in _BASE32HEX_DIGITS for low in _BASE32HEX_DIGITS]
"""The two digits for each value of ten bits."""


def from_base32hex(text: str) -> bytes:
    """Read a hash in base32hex, without padding and in either case (RFC 5155 §3.3)."""
    size, spare_bits = divmod(len(text) * 5, 8)
    if _BASE32HEX.fullmatch(text) and spare_bits < 5:
        value = int(text, 32)
        if value % (1 << spare_bits) == 0:
            return (value >> spare_bits).to_bytes(size)
    raise is_not(text, "a hash in base32hex without padding")


def to_base32hex(data: bytes) -> str:
    if len(data) % 5:
        return base64.b32hexencode(data).rstrip(b"=").decode().lower()
    value = int.from_bytes(data)  # Whole groups, as in a SHA-1 hash, go several times faster than in `base64`.
    shifts = range(len(data) * 8 - 10, -1, -10)
    return "".join([_BASE32HEX_PAIRS[(value >> shift) & 0x3FF] for shift in shifts])


def _salt_from_text(text: str, _: bytes | None) -> bytes:
    salt = b"" if text == "-" else from_hex(text)
    return with_length(salt, text)


def _hash_from_text(text: str, _: bytes | None) -> bytes:
    return with_length(from_base32hex(text), text)


def _hash_end(data: bytes, offset: int) -> int:
    end = counted(data, offset)
    if end == offset + 1:
        raise WireError("a hash is empty")
    return end


@lru_cache(maxsize=256)
def _bitmap_from_text(words: tuple[str, ...]) -> bytes:
    return bitmaps.encode(frozenset(map(rtypes.from_text, words)))


U8 = integer(1)
U16 = integer(2)
U32 = integer(4)
DURATION = integer(4, times.parse_duration)
TIME = replace(integer(4, _signature_time, times.format_timestamp), what="a time")
TYPE = replace(integer(2, _type_covered, rtypes.to_text), what="a record type")
ALGORITHM = replace(integer(1, algorithm_numbers.from_text), what="an algorithm")
DIGEST_TYPE = replace(integer(1, _digest_type), what="a digest type")
HASH_ALGORITHM = integer(1, _hash_algorithm)
IPV4 = _address(socket.AF_INET, 4, "an IPv4 address")
IPV6 = _address(socket.AF_INET6, 16, "an IPv6 address")
NAME = Field("a name", names.from_text, names.to_text, names.end_of)
PORTABLE_NAME = replace(NAME, format=names.to_portable_text)
STRING = Field("a string", lambda text, _: with_length(unquote(text), text), lambda data: quote(data[1:]), counted)
SALT = Field("a salt", _salt_from_text, lambda data: to_hex(data[1:]) or "-", counted)
HASH = Field("a hash", _hash_from_text, lambda data: to_base32hex(data[1:]), _hash_end)

HEX = Tail("hexadecimal data", lambda words, _: from_hex("".join(words)), to_hex)
OPTIONAL_HEX = replace(HEX, optional=True)
BASE64 = Tail("Base64 data", lambda words, _: from_base64("".join(words)), to_base64)
OPTIONAL_BASE64 = replace(BASE64, optional=True)
STRINGS = Tail("a string", _strings_from_text, lambda data: " ".join(map(quote, split_strings(data))), split_strings)
BITMAP = Tail(
    "a list of types",
    lambda words, _: _bitmap_from_text(tuple(words)),
    lru_cache(maxsize=256)(lambda data: bitmaps.describe(bitmaps.decode(data))),
    bitmaps.windows,
    optional=True,
)

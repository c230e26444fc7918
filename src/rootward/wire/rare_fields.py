"""Fields that only one or two record types have."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from rootward.wire import bitmaps, fields, names, rtypes
from rootward.wire.errors import TextError, WireError, is_not
from rootward.wire.fields import Field, Tail


def _one(words: Sequence[str]) -> str:
    if len(words) != 1:
        raise TextError("one value is expected here", words[-1] if words else "", "put quotes around the value.")
    return words[0]


def _grouped_hex(what: str, groups: int, size: int, separator: str) -> Field:
    group = f"[0-9a-fA-F]{{1,{2 * size}}}"
    pattern = re.compile(separator.join([group] * groups))

    def parse(text: str, _: bytes | None) -> bytes:
        if not pattern.fullmatch(text):
            raise is_not(text, what)
        return b"".join(int(part, 16).to_bytes(size) for part in text.split(separator))

    return Field(what, parse, lambda data: data.hex(separator, size), fields.fixed(groups * size))


def _checked_by(
    format: Callable[[bytes], str], what: str, parse: Callable[[Sequence[str], bytes | None], bytes]
) -> Tail:
    return Tail(what, parse, format, check=format)


def _caa_tag_from_text(text: str, _: bytes | None) -> bytes:
    if not (text.isascii() and text.isalnum()):
        raise is_not(text, "a CAA tag of letters and digits")
    return fields.with_length(text.encode(), text)


def _caa_tag_end(data: bytes, offset: int) -> int:
    end = fields.counted(data, offset)
    if not data[offset + 1 : end].isalnum():
        raise WireError("a CAA tag is not letters and digits")
    return end


def _check_single_string(data: bytes) -> None:
    if len(fields.split_strings(data)) > 1:
        raise WireError("a record has too many strings")


def _nsap_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    text = _one(words)
    digits = text[2:].replace(".", "")
    if text[:2].lower() != "0x" or not digits:
        raise is_not(text, "an NSAP address such as 0x47.0005")
    return fields.from_hex(digits)


def _atma_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    text = _one(words)
    if re.fullmatch(r"\+[0-9]+(\.[0-9]+)*", text):
        return b"\1" + text[1:].replace(".", "").encode()
    if not text.strip("."):
        raise is_not(text, "an ATM address")
    return b"\0" + fields.from_hex(text.replace(".", ""))


def _atma_to_text(data: bytes) -> str:
    if data[0] == 1 and data[1:].isdigit():
        return "+" + data[1:].decode()
    if data[0] == 0 and data[1:]:
        return data[1:].hex()
    raise WireError("an ATM address is of an unknown format")


def _check_atma(data: bytes) -> None:
    """Formats above 1 are not defined, so any address may follow."""
    if data[0] <= 1 or len(data) < 2:
        _atma_to_text(data)


def _a6_from_text(words: Sequence[str], origin: bytes | None) -> bytes:
    """RFC 2874 §3.1: a prefix length, the rest of the address, and the prefix's name."""
    length = fields.number(words[0], 128)
    if len(words) != 1 + (length < 128) + (length > 0):
        raise TextError(f"an A6 record with prefix length {length} has the wrong number of fields")
    data = bytes([length])
    if length < 128:
        address = int.from_bytes(fields.IPV6.parse(words[1], None)) % (1 << 128 - length)
        data += address.to_bytes(16 - length // 8)
    return data + names.from_text(words[-1], origin) if length else data


def split_a6(data: bytes) -> tuple[bytes, bytes]:
    """What stands before the prefix's name, and that name."""
    length, start = data[0], 17 - data[0] // 8
    if length > 128 or len(data) != (names.end_of(data, start) if length else start):
        raise WireError("an A6 record is malformed")
    if length % 8 and data[1] >> 8 - length % 8:
        raise WireError("an A6 record's pad bits are not zero")
    return data[:start], data[start:]


def _a6_to_text(data: bytes) -> str:
    head, name = split_a6(data)
    address = [fields.IPV6.format(head[1:].rjust(16, b"\0"))] if head[1:] else []
    return " ".join([str(head[0]), *address, *([names.to_text(name)] if name else [])])


def _nxt_bitmap_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    types = {word: fields.number(word, 127) if word.isdigit() else rtypes.from_text(word) for word in words}
    for word, rtype in types.items():
        if not 0 < rtype < 128:
            raise is_not(word, "a type that an NXT record can list")
    return bitmaps.encode_nxt(types.values())


def _nxt_bitmap_to_text(data: bytes) -> str:
    return bitmaps.describe(bitmaps.decode_nxt(data))


EUI48 = _grouped_hex("an EUI-48 address such as 00-00-5e-00-53-2a", 6, 1, "-")
EUI64 = _grouped_hex("an EUI-64 address such as 00-00-5e-ef-10-00-00-2a", 8, 1, "-")
LOCATOR64 = _grouped_hex("four groups of hexadecimal digits", 4, 2, ":")
CAA_TAG = Field("a tag", _caa_tag_from_text, lambda data: data[1:].decode(), _caa_tag_end)
DSYNC_SCHEME = fields.integer(1, lambda text: 1 if text.upper() == "NOTIFY" else fields.number(text, 255))

LONG_STRING = Tail("a string", lambda words, _: fields.unquote(_one(words)), fields.quote, optional=True)
OPTIONAL_STRING = replace(
    fields.STRINGS,
    parse=lambda words, _: fields.STRING.parse(_one(words), None) if words else b"",
    check=_check_single_string,
    optional=True,
)
DOA_DATA = Tail(
    "Base64 data",
    lambda words, _: b"" if list(words) == ["-"] else fields.BASE64.parse(words, None),
    lambda data: fields.to_base64(data) or "-",
    optional=True,
)
NSAP_ADDRESS = Tail("an NSAP address", _nsap_from_text, lambda data: "0x" + data.hex())
ATM_ADDRESS = Tail("an ATM address", _atma_from_text, _atma_to_text, _check_atma)
A6_ADDRESS = _checked_by(_a6_to_text, "a prefix length", _a6_from_text)
NXT_BITMAP = replace(_checked_by(_nxt_bitmap_to_text, "a list of types", _nxt_bitmap_from_text), optional=True)

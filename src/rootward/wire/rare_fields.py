"""Fields that only one or two record types have."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from rootward.wire import bitmaps, fields, names, rtypes
from rootward.wire.errors import TextError, WireError, is_not
from rootward.wire.fields import Field, Tail

_IPV6_BITS = 128
_IPV6_SIZE = 16


def _only_word(words: Sequence[str]) -> str:
    if len(words) != 1:
        culprit = words[-1] if words else ""
        raise TextError("one value is expected here", culprit, "put quotes around the value.")
    return words[0]


def _grouped_hex(what: str, groups: int, size: int, separator: str) -> Field:
    """A field of hexadecimal groups, each of `size` bytes."""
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
    """A tail whose data is valid if it can be formatted."""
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
    text = _only_word(words)
    digits = text[2:].replace(".", "")
    if text[:2].lower() != "0x" or not digits:
        raise is_not(text, "an NSAP address such as 0x47.0005")
    return fields.from_hex(digits)


def _atma_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    text = _only_word(words)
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
    """Raise WireError for a malformed ATM address. Formats above 1 are not defined, so any address may follow."""
    if data[0] <= 1 or len(data) < 2:
        _atma_to_text(data)


def _a6_from_text(words: Sequence[str], origin: bytes | None) -> bytes:
    """Read an A6 record: a prefix length, the rest of the address, and the prefix's name (RFC 2874 §3.1)."""
    prefix_length = fields.number(words[0], _IPV6_BITS)
    has_address = prefix_length < _IPV6_BITS
    has_name = prefix_length > 0
    word_count = 3 if has_address and has_name else 2
    if len(words) != word_count:
        raise TextError(f"an A6 record with prefix length {prefix_length} has the wrong number of fields")
    data = bytes([prefix_length])
    if has_address:
        address = int.from_bytes(fields.IPV6.parse(words[1], None))
        suffix = address % (1 << (_IPV6_BITS - prefix_length))
        data += suffix.to_bytes(_IPV6_SIZE - prefix_length // 8)
    if has_name:
        data += names.from_text(words[-1], origin)
    return data


def split_a6(data: bytes) -> tuple[bytes, bytes]:
    """An A6 record's data before the prefix's name, and that name. Raises WireError."""
    prefix_length = data[0]
    if prefix_length > _IPV6_BITS:
        raise WireError("an A6 record is malformed")
    name_start = 1 + _IPV6_SIZE - prefix_length // 8
    end = names.end_of(data, name_start) if prefix_length else name_start
    if end != len(data):
        raise WireError("an A6 record is malformed")
    pad_bits = prefix_length % 8
    if pad_bits and data[1] >> (8 - pad_bits):
        raise WireError("an A6 record's pad bits are not zero")
    return data[:name_start], data[name_start:]


def _a6_to_text(data: bytes) -> str:
    head, name = split_a6(data)
    words = [str(head[0])]
    if suffix := head[1:]:
        words.append(fields.IPV6.format(suffix.rjust(_IPV6_SIZE, b"\0")))
    if name:
        words.append(names.to_text(name))
    return " ".join(words)


def _nxt_bitmap_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    types = {word: fields.number(word, 127) if word.isdigit() else rtypes.from_text(word) for word in words}
    for word, rtype in types.items():
        if not 0 < rtype < 128:
            raise is_not(word, "a type that an NXT record can list")
    return bitmaps.encode_nxt(types.values())


def _nxt_bitmap_to_text(data: bytes) -> str:
    return bitmaps.describe(bitmaps.decode_nxt(data))


def _dsync_scheme(text: str) -> int:
    if text.upper() == "NOTIFY":
        return 1
    return fields.number(text, 255)


def _optional_string_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    if not words:
        return b""
    return fields.STRING.parse(_only_word(words), None)


def _doa_data_from_text(words: Sequence[str], _: bytes | None) -> bytes:
    if list(words) == ["-"]:
        return b""
    return fields.BASE64.parse(words, None)


EUI48 = _grouped_hex("an EUI-48 address such as 00-00-5e-00-53-2a", 6, 1, "-")
EUI64 = _grouped_hex("an EUI-64 address such as 00-00-5e-ef-10-00-00-2a", 8, 1, "-")
LOCATOR64 = _grouped_hex("four groups of hexadecimal digits", 4, 2, ":")
CAA_TAG = Field("a tag", _caa_tag_from_text, lambda data: data[1:].decode(), _caa_tag_end)
DSYNC_SCHEME = fields.integer(1, _dsync_scheme)

LONG_STRING = Tail("a string", lambda words, _: fields.unquote(_only_word(words)), fields.quote, optional=True)
OPTIONAL_STRING = replace(
    fields.STRINGS,
    parse=_optional_string_from_text,
    check=_check_single_string,
    optional=True,
)
DOA_DATA = Tail(
    "Base64 data",
    _doa_data_from_text,
    lambda data: fields.to_base64(data) or "-",
    optional=True,
)
NSAP_ADDRESS = Tail("an NSAP address", _nsap_from_text, lambda data: "0x" + data.hex())
ATM_ADDRESS = Tail("an ATM address", _atma_from_text, _atma_to_text, _check_atma)
A6_ADDRESS = _checked_by(_a6_to_text, "a prefix length", _a6_from_text)
NXT_BITMAP = replace(_checked_by(_nxt_bitmap_to_text, "a list of types", _nxt_bitmap_from_text), optional=True)

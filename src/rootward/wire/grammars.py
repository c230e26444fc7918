"""The record types whose text is not one word for each field: WKS, APL, IPSECKEY, AMTRELAY, HIP and their like."""

import re
import socket
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple

from rootward.wire import fields, loc, rtypes, svcb
from rootward.wire.errors import TextError, WireError, is_not
from rootward.wire.fields import ALGORITHM, IPV4, IPV6, PORTABLE_NAME, U8, U16, Field


class Grammar(NamedTuple):
    """How one type's data is read from words, and written as text.

    `format` raises WireError for malformed data. It gives None for data that is well-formed but has no text.
    """

    parse: Callable[[Sequence[str], bytes | None], bytes]
    format: Callable[[bytes], str | None]


def _require_words(words: Sequence[str], count: int, form: str) -> None:
    if len(words) < count:
        raise TextError("the record ends too soon", fix=f"write {form}.")


def _take_fields(data: bytes, *kinds: Field) -> tuple[list[str], bytes]:
    """The text of the first fields, and the bytes after them."""
    words = []
    for field in kinds:
        end = field.end(data, 0)
        if end > len(data):
            raise WireError("it is cut short")
        words.append(field.format(data[:end]))
        data = data[end:]
    return words, data


_CERTIFICATE_TYPES = {
    "PKIX": 1,
    "SPKI": 2,
    "PGP": 3,
    "IPKIX": 4,
    "ISPKI": 5,
    "IPGP": 6,
    "ACPKIX": 7,
    "IACPKIX": 8,
    "URI": 253,
    "OID": 254,
}
_CERTIFICATE_WORDS = {number: word for word, number in _CERTIFICATE_TYPES.items()}
_CERTIFICATE_TYPE = fields.integer(
    2,
    lambda text: _CERTIFICATE_TYPES.get(text.upper()) or fields.number(text, 0xFFFF),
    lambda number: _CERTIFICATE_WORDS.get(number, str(number)),
)
_CERT_HEAD = (_CERTIFICATE_TYPE, U16, ALGORITHM)


def _read_cert(words: Sequence[str], _: bytes | None) -> bytes:
    """Read a CERT record: RFC 4398 §2.2."""
    _require_words(words, 4, "TYPE KEY-TAG ALGORITHM CERTIFICATE")
    head = b"".join([field.parse(word, None) for field, word in zip(_CERT_HEAD, words, strict=False)])
    return head + fields.BASE64.parse(words[3:], None)


def _write_cert(data: bytes) -> str | None:
    words, certificate = _take_fields(data, *_CERT_HEAD)
    if not certificate:
        return None
    return " ".join([*words, fields.to_base64(certificate)])


def _read_no_gateway(text: str, _: bytes | None) -> bytes:
    if text != ".":
        raise is_not(text, "the dot that stands for no gateway", "write a dot, or correct the gateway's type.")
    return b""


_GATEWAYS = (Field("a dot", _read_no_gateway, lambda _: ".", fields.fixed(0)), IPV4, IPV6, PORTABLE_NAME)
"""The gateway's field, by gateway type (RFC 4025 §2.3, RFC 8777 §4.2.3)."""


def _read_ipseckey(words: Sequence[str], origin: bytes | None) -> bytes:
    """Read an IPSECKEY record (RFC 4025 §3.1). The key may be left out."""
    _require_words(words, 4, "PRECEDENCE GATEWAY-TYPE ALGORITHM GATEWAY [KEY]")
    gateway_type = fields.number(words[1], len(_GATEWAYS) - 1)
    precedence = fields.number(words[0], 255)
    algorithm = fields.number(words[2], 255)
    gateway = _GATEWAYS[gateway_type].parse(words[3], origin)
    key = fields.BASE64.parse(words[4:], None)
    return bytes([precedence, gateway_type, algorithm]) + gateway + key


def split_ipseckey(data: bytes) -> tuple[list[str], bytes]:
    """The words of an IPSECKEY record up to its key, and the key's bytes."""
    if len(data) < 2 or data[1] >= len(_GATEWAYS):
        raise WireError("its gateway is of an unknown type")
    return _take_fields(data, U8, U8, U8, _GATEWAYS[data[1]])


def _write_ipseckey(data: bytes) -> str:
    words, key = split_ipseckey(data)
    return " ".join([*words, fields.to_base64(key)]).rstrip()


def _read_amtrelay(words: Sequence[str], origin: bytes | None) -> bytes:
    """Read an AMTRELAY record: RFC 8777 §4.3.1."""
    _require_words(words, 3, "PRECEDENCE D-BIT TYPE RELAY")
    if len(words) > 4:
        raise TextError("this follows the end of the AMTRELAY record", words[4], "remove it.")
    gateway_type = fields.number(words[2], len(_GATEWAYS) - 1)
    precedence = fields.number(words[0], 255)
    discovery_optional = fields.number(words[1], 1)
    head = bytes([precedence, (discovery_optional << 7) | gateway_type])
    if gateway_type:
        _require_words(words, 4, "PRECEDENCE D-BIT TYPE RELAY")
    relay = words[3] if len(words) > 3 else "."
    return head + _GATEWAYS[gateway_type].parse(relay, origin)


def _write_amtrelay(data: bytes) -> str | None:
    _, relay = _take_fields(data, U8, U8)
    is_optional, gateway_type = divmod(data[1], 128)
    if gateway_type >= len(_GATEWAYS):
        return None
    (text,), rest = _take_fields(relay, _GATEWAYS[gateway_type])
    if rest:
        raise WireError("it is too long")
    return f"{data[0]} {is_optional} {gateway_type} {text}"


_HIP_HEAD = struct.Struct("!BBH")


def _read_hip(words: Sequence[str], origin: bytes | None) -> bytes:
    """Read a HIP record: RFC 8005 §6."""
    _require_words(words, 3, "ALGORITHM TAG KEY [SERVER ...]")
    tag = fields.from_hex(words[1])
    key = fields.from_base64(words[2])
    if len(tag) > 0xFF or len(key) > 0xFFFF:
        raise TextError("the host identity tag or the public key is too long")
    servers = b"".join([PORTABLE_NAME.parse(word, origin) for word in words[3:]])
    return _HIP_HEAD.pack(len(tag), fields.number(words[0], 255), len(key)) + tag + key + servers


def _write_hip(data: bytes) -> str | None:
    _, rest = _take_fields(data, U8, U8, U16)
    tag_size, algorithm, key_size = _HIP_HEAD.unpack_from(data)
    if len(rest) < tag_size + key_size:
        raise WireError("it is cut short")
    words = [fields.to_hex(rest[:tag_size]), fields.to_base64(rest[tag_size : tag_size + key_size])]
    rest = rest[tag_size + key_size :]
    while rest:
        server, rest = _take_fields(rest, PORTABLE_NAME)
        words += server
    if not tag_size or not key_size:
        return None
    return " ".join([str(algorithm), *words])


_PROTOCOLS = {"tcp": 6, "udp": 17}
_LONGEST_PORT_BITMAP = 8192


def _read_wks(words: Sequence[str], _: bytes | None) -> bytes:
    """Read a WKS record (RFC 1035 §3.4.2).

    As in the servers, names are looked up in the system's lists of protocols and services.
    """
    _require_words(words, 2, "ADDRESS PROTOCOL [PORT ...]")
    protocol = _PROTOCOLS.get(words[1].lower()) or _look_up(words[1], 255, "a protocol", socket.getprotobyname)
    transport = "udp" if protocol == _PROTOCOLS["udp"] else "tcp"
    bitmap = bytearray(_LONGEST_PORT_BITMAP)
    for word in set(words[2:]):
        port = _look_up(word, 0xFFFF, "a service", lambda name: socket.getservbyname(name, transport))
        bitmap[port >> 3] |= 0x80 >> (port & 7)
    return IPV4.parse(words[0], None) + bytes([protocol]) + bitmap.rstrip(b"\0")


def _look_up(word: str, highest: int, what: str, by_name: Callable[[str], int]) -> int:
    """The number of a protocol or a service, which is given as digits or by its name."""
    try:
        text = word if word.isdigit() else str(by_name(word.lower()))
    except (OSError, ValueError):
        raise is_not(word, f"{what} that this system knows", "write its number.") from None
    return fields.number(text, highest)


def _write_wks(data: bytes) -> str | None:
    words, bitmap = _take_fields(data, IPV4, U8)
    if bitmap.endswith(b"\0") or len(bitmap) > _LONGEST_PORT_BITMAP:
        return None
    ports = (port for port in range(len(bitmap) * 8) if bitmap[port >> 3] & (0x80 >> (port & 7)))
    return " ".join([*words, *map(str, ports)])


_APL_ITEM = re.compile(r"(!?)0*([12]):([^/]+)/(.+)")
_APL_HEAD = struct.Struct("!HBB")
_APL_NEGATED = 0x80
"""The top bit of the byte that holds an address's length."""
_FAMILIES = {1: (IPV4, 4), 2: (IPV6, 16)}
"""The field and the size of an address, by its family."""


def _read_apl(words: Sequence[str], _: bytes | None) -> bytes:
    """Read an APL record: RFC 3123 §5."""
    items = []
    for word in words:
        match = _APL_ITEM.fullmatch(word)
        if not match:
            raise is_not(word, "an address prefix such as 1:192.0.2.0/24 or !2:2001:db8::/32")
        negation, family_text, address_text, prefix_text = match.groups()
        family = int(family_text)
        field, size = _FAMILIES[family]
        address = field.parse(address_text, None).rstrip(b"\0")
        prefix = fields.number(prefix_text, 8 * size)
        flag = _APL_NEGATED if negation else 0
        items.append(_APL_HEAD.pack(family, prefix, flag | len(address)) + address)
    return b"".join(items)


class AplItem(NamedTuple):
    """One address prefix of an APL record."""

    is_negated: bool
    family: int
    address: bytes
    prefix: int

    @property
    def is_valid(self) -> bool:
        """Whether the address has no trailing zeros, and it and the prefix fit their family (RFC 3123 §4)."""
        if self.address.endswith(b"\0"):
            return False
        if self.family not in _FAMILIES:
            return True
        _, size = _FAMILIES[self.family]
        return len(self.address) <= size and self.prefix <= 8 * size


def split_apl(data: bytes) -> list[AplItem]:
    items = []
    offset = 0
    while offset < len(data):
        start = offset + _APL_HEAD.size
        family, prefix, length = _APL_HEAD.unpack(data[offset:start].ljust(_APL_HEAD.size, b"\0"))
        offset = start + (length & ~_APL_NEGATED)
        if offset > len(data):
            raise WireError("an address prefix is cut short")
        items.append(AplItem(bool(length & _APL_NEGATED), family, data[start:offset], prefix))
    return items


def _write_apl(data: bytes) -> str | None:
    words = []
    for item in split_apl(data):
        if item.family not in _FAMILIES or not item.is_valid:
            return None
        field, size = _FAMILIES[item.family]
        address = field.format(item.address.ljust(size, b"\0"))
        negation = "!" if item.is_negated else ""
        words.append(f"{negation}{item.family}:{address}/{item.prefix}")
    return " ".join(words)


_BY_MNEMONIC = {
    "WKS": Grammar(_read_wks, _write_wks),
    "LOC": Grammar(loc.from_words, loc.to_text),
    "CERT": Grammar(_read_cert, _write_cert),
    "APL": Grammar(_read_apl, _write_apl),
    "IPSECKEY": Grammar(_read_ipseckey, _write_ipseckey),
    "HIP": Grammar(_read_hip, _write_hip),
    "SVCB": Grammar(svcb.from_words, svcb.to_text),
    "HTTPS": Grammar(svcb.from_words, svcb.to_text),
    "AMTRELAY": Grammar(_read_amtrelay, _write_amtrelay),
}
GRAMMARS = {rtypes.from_text(word): grammar for word, grammar in _BY_MNEMONIC.items()}

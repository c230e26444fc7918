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
    """`format` raises WireError for malformed data. It gives None for data that is well-formed but has no text."""

    parse: Callable[[Sequence[str], bytes | None], bytes]
    format: Callable[[bytes], str | None]


def _need(words: Sequence[str], count: int, form: str) -> None:
    if len(words) < count:
        raise TextError("the record ends too soon", fix=f"write {form}.")


def _split(data: bytes, *kinds: Field) -> tuple[list[str], bytes]:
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
    """RFC 4398 §2.2."""
    _need(words, 4, "TYPE KEY-TAG ALGORITHM CERTIFICATE")
    head = b"".join([field.parse(word, None) for field, word in zip(_CERT_HEAD, words, strict=False)])
    return head + fields.BASE64.parse(words[3:], None)


def _write_cert(data: bytes) -> str | None:
    words, certificate = _split(data, *_CERT_HEAD)
    return " ".join([*words, fields.to_base64(certificate)]) if certificate else None


def _read_no_gateway(text: str, _: bytes | None) -> bytes:
    if text != ".":
        raise is_not(text, "the dot that stands for no gateway", "write a dot, or correct the gateway's type.")
    return b""


_GATEWAYS = (Field("a dot", _read_no_gateway, lambda _: ".", fields.fixed(0)), IPV4, IPV6, PORTABLE_NAME)
"""By type (RFC 4025 §2.3, RFC 8777 §4.2.3)."""


def _read_ipseckey(words: Sequence[str], origin: bytes | None) -> bytes:
    """RFC 4025 §3.1. The key may be left out."""
    _need(words, 4, "PRECEDENCE GATEWAY-TYPE ALGORITHM GATEWAY [KEY]")
    kind = fields.number(words[1], len(_GATEWAYS) - 1)
    head = bytes([fields.number(words[0], 255), kind, fields.number(words[2], 255)])
    return head + _GATEWAYS[kind].parse(words[3], origin) + fields.BASE64.parse(words[4:], None)


def split_ipseckey(data: bytes) -> tuple[list[str], bytes]:
    """The text of all but the key, and the key."""
    if len(data) < 2 or data[1] >= len(_GATEWAYS):
        raise WireError("its gateway is of an unknown type")
    return _split(data, U8, U8, U8, _GATEWAYS[data[1]])


def _write_ipseckey(data: bytes) -> str:
    words, key = split_ipseckey(data)
    return " ".join([*words, fields.to_base64(key)]).rstrip()


def _read_amtrelay(words: Sequence[str], origin: bytes | None) -> bytes:
    """RFC 8777 §4.3.1."""
    _need(words, 3, "PRECEDENCE D-BIT TYPE RELAY")
    if len(words) > 4:
        raise TextError("this follows the end of the AMTRELAY record", words[4], "remove it.")
    kind = fields.number(words[2], len(_GATEWAYS) - 1)
    head = bytes([fields.number(words[0], 255), fields.number(words[1], 1) << 7 | kind])
    if kind:
        _need(words, 4, "PRECEDENCE D-BIT TYPE RELAY")
    return head + _GATEWAYS[kind].parse([*words, "."][3], origin)


def _write_amtrelay(data: bytes) -> str | None:
    _, relay = _split(data, U8, U8)
    is_optional, kind = divmod(data[1], 128)
    if kind >= len(_GATEWAYS):
        return None
    (text,), rest = _split(relay, _GATEWAYS[kind])
    if rest:
        raise WireError("it is too long")
    return f"{data[0]} {is_optional} {kind} {text}"


_HIP_HEAD = struct.Struct("!BBH")


def _read_hip(words: Sequence[str], origin: bytes | None) -> bytes:
    """RFC 8005 §6."""
    _need(words, 3, "ALGORITHM TAG KEY [SERVER ...]")
    tag = fields.from_hex(words[1])
    key = fields.from_base64(words[2])
    if len(tag) > 0xFF or len(key) > 0xFFFF:
        raise TextError("the host identity tag or the public key is too long")
    servers = b"".join([PORTABLE_NAME.parse(word, origin) for word in words[3:]])
    return _HIP_HEAD.pack(len(tag), fields.number(words[0], 255), len(key)) + tag + key + servers


def _write_hip(data: bytes) -> str | None:
    _, rest = _split(data, U8, U8, U16)
    tag_size, algorithm, key_size = _HIP_HEAD.unpack_from(data)
    if len(rest) < tag_size + key_size:
        raise WireError("it is cut short")
    words = [fields.to_hex(rest[:tag_size]), fields.to_base64(rest[tag_size : tag_size + key_size])]
    rest = rest[tag_size + key_size :]
    while rest:
        server, rest = _split(rest, PORTABLE_NAME)
        words += server
    return " ".join([str(algorithm), *words]) if tag_size and key_size else None


_PROTOCOLS = {"tcp": 6, "udp": 17}
_LONGEST_PORT_BITMAP = 8192


def _read_wks(words: Sequence[str], _: bytes | None) -> bytes:
    """RFC 1035 §3.4.2. As in the servers, names are looked up in the system's lists of protocols and services."""
    _need(words, 2, "ADDRESS PROTOCOL [PORT ...]")
    protocol = _PROTOCOLS.get(words[1].lower()) or _look_up(words[1], 255, "a protocol", socket.getprotobyname)
    transport = "udp" if protocol == _PROTOCOLS["udp"] else "tcp"
    bitmap = bytearray(_LONGEST_PORT_BITMAP)
    for word in set(words[2:]):
        port = _look_up(word, 0xFFFF, "a service", lambda name: socket.getservbyname(name, transport))
        bitmap[port >> 3] |= 0x80 >> (port & 7)
    return IPV4.parse(words[0], None) + bytes([protocol]) + bitmap.rstrip(b"\0")


def _look_up(word: str, highest: int, what: str, by_name: Callable[[str], int]) -> int:
    try:
        text = word if word.isdigit() else str(by_name(word.lower()))
    except (OSError, ValueError):
        raise is_not(word, f"{what} that this system knows", "write its number.") from None
    return fields.number(text, highest)


def _write_wks(data: bytes) -> str | None:
    words, bitmap = _split(data, IPV4, U8)
    if bitmap.endswith(b"\0") or len(bitmap) > _LONGEST_PORT_BITMAP:
        return None
    ports = (port for port in range(len(bitmap) * 8) if bitmap[port >> 3] & 0x80 >> (port & 7))
    return " ".join([*words, *map(str, ports)])


_APL_ITEM = re.compile(r"(!?)0*([12]):([^/]+)/(.+)")
_APL_HEAD = struct.Struct("!HBB")
_FAMILIES = {1: (IPV4, 4), 2: (IPV6, 16)}


def _read_apl(words: Sequence[str], _: bytes | None) -> bytes:
    """RFC 3123 §5."""
    items = []
    for word in words:
        match = _APL_ITEM.fullmatch(word)
        if not match:
            raise is_not(word, "an address prefix such as 1:192.0.2.0/24 or !2:2001:db8::/32")
        family = int(match[2])
        field, size = _FAMILIES[family]
        address = field.parse(match[3], None).rstrip(b"\0")
        prefix = fields.number(match[4], 8 * size)
        items.append(_APL_HEAD.pack(family, prefix, len(match[1]) << 7 | len(address)) + address)
    return b"".join(items)


class AplItem(NamedTuple):
    is_negated: bool
    family: int
    address: bytes
    prefix: int

    @property
    def is_valid(self) -> bool:
        """RFC 3123 §4."""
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
        offset = start + (length & 0x7F)
        if offset > len(data):
            raise WireError("an address prefix is cut short")
        items.append(AplItem(length > 0x7F, family, data[start:offset], prefix))
    return items


def _write_apl(data: bytes) -> str | None:
    words = []
    for item in split_apl(data):
        if item.family not in _FAMILIES or not item.is_valid:
            return None
        field, size = _FAMILIES[item.family]
        address = field.format(item.address.ljust(size, b"\0"))
        words.append(f"{'!' * item.is_negated}{item.family}:{address}/{item.prefix}")
    return " ".join(words)


_DECLARED = {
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
GRAMMARS = {rtypes.from_text(word): grammar for word, grammar in _DECLARED.items()}

"""Responses that are ready to send, for the hot path of a server."""

import re
from collections.abc import Iterable

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import (
    AA,
    CD,
    EDNS_SIZE,
    HEADER,
    OPCODE,
    PLAIN_UDP_SIZE,
    QR,
    RD,
    TC,
    TWO_SHORTS,
    UPDATE,
    Rcode,
)
from rootward.wire.rrset import IN, RECORD_HEADER, RRset

COOKIE = 10
_PLAIN_HEADER = re.compile(rb"..[\0\x01].\0\x01\0\0\0\0\0([\0\x01])", re.DOTALL)
_PLAIN_TAIL = re.compile(rb"(..)\0\x01(?:\0\0\x29(..)\0\0([\0\x80])\0(?:\0\0|\0(.)\0\x0a\0(.)(.{8,40})))?", re.DOTALL)
_SIG0_START = re.compile(rb"\0\0\x18\0\xff\0\0\0\0..\0\0", re.DOTALL)
_OPT = {flag: names.ROOT + RECORD_HEADER.pack(rtypes.OPT, EDNS_SIZE, flag << 15, 0) for flag in (False, True)}


class PlainQuery(Struct, frozen=True, gc=False):
    """One question of class IN, with no EDNS option but a cookie."""

    wire: bytes
    name: bytes
    """In lower case."""
    rtype: int
    has_edns: bool
    dnssec_ok: bool
    size_limit: int
    cookie: bytes
    general: bytes
    """The same query without its ID, its letter case and its cookie."""


def read_plain(wire: bytes) -> PlainQuery | None:
    """None for every other message, which is left to `message.parse`."""
    if not (header := _PLAIN_HEADER.match(wire)):
        return None
    try:
        end = names.end_of(wire, HEADER.size)
    except WireError:
        return None
    if not (tail := _PLAIN_TAIL.fullmatch(wire, end)):
        return None
    kind, size, dnssec, options_size, cookie_size, cookie = tail.groups(b"")
    name, rtype, rest = wire[HEADER.size : end].lower(), int.from_bytes(kind), wire[end:]
    if header[1][0] != bool(size) or not rtypes.is_data(rtype):
        return None
    if cookie:
        if not len(cookie) == cookie_size[0] == options_size[0] - TWO_SHORTS.size:
            return None
        rest = rest[: -len(cookie) - 6] + b"\0\0"
    limit = max(PLAIN_UDP_SIZE, min(int.from_bytes(size), EDNS_SIZE))
    return PlainQuery(wire, name, rtype, bool(size), dnssec == b"\x80", limit, cookie, wire[2:12] + name + rest)


def addressed(response: bytes, query: PlainQuery, cookie: bytes) -> bytes:
    """A response to the general query, which has no EDNS options, made into one to this query."""
    end = HEADER.size + len(query.name)
    wire = query.wire[:2] + response[2 : HEADER.size] + query.wire[HEADER.size : end] + response[end:]
    if not cookie:
        return wire
    return wire[:-2] + (TWO_SHORTS.size + len(cookie)).to_bytes(2) + TWO_SHORTS.pack(COOKIE, len(cookie)) + cookie


def records(rrsets: Iterable[RRset], query: PlainQuery, apex: bytes) -> list[bytes]:
    """Only their owners are compressed, by pointing to the apex in the question."""
    pointer, result = (0xC000 | HEADER.size + len(query.name) - len(apex)).to_bytes(2), []
    for rrset in rrsets:
        owner = rrset.owner[: -len(apex)] + pointer if apex != names.ROOT else rrset.owner
        for data in rrset.rdatas:
            result.append(owner + RECORD_HEADER.pack(rrset.rtype, IN, rrset.ttl, len(data)) + data)
        for data in rrset.signatures if query.dnssec_ok else ():
            result.append(owner + RECORD_HEADER.pack(rtypes.RRSIG, IN, rrset.signature_ttl, len(data)) + data)
    return result


def no_such_name(query: PlainQuery, authority: list[bytes]) -> bytes:
    flags = QR | AA | int.from_bytes(query.general[:2]) & (RD | CD) | Rcode.NXDOMAIN
    head = HEADER.pack(0, flags, 1, 0, len(authority), query.has_edns) + query.name + TWO_SHORTS.pack(query.rtype, IN)
    return head + b"".join(authority) + (_OPT[query.dnssec_ok] if query.has_edns else b"")


def seems_to_have_sig0(wire: bytes, *, only_updates: bool) -> bool:
    """Whether a request holds the bytes with which a SIG(0) record starts. Other data could hold them too."""
    if len(wire) < HEADER.size or wire[2] & QR >> 8 or (only_updates and wire[2] << 8 & OPCODE != UPDATE):
        return False
    return _SIG0_START.search(wire, HEADER.size) is not None


def only_the_question(wire: bytes) -> bytes | None:
    """What `respond.only_the_question` gives for a request with one plain question and no OPT. None for any other."""
    ident, flags, questions, *_, additional = HEADER.unpack_from(wire)
    if additional > 1:  # An OPT may stand before the SIG(0).
        return None
    try:
        end = names.end_of(wire, HEADER.size) + TWO_SHORTS.size
    except WireError:
        return None
    head = HEADER.pack(ident, QR | TC | flags & (OPCODE | RD | CD), 1, 0, 0, 0)
    return head + wire[HEADER.size : end] if questions == 1 and end <= len(wire) else None

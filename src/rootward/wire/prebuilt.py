"""The hot path of a server: recognise a plain query, and answer it from the packet cache or from encoded records.

Working on the bytes spares `message.parse` and `Composer`, which every other message goes through.
"""

import re
from collections.abc import Iterable

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import (
    AA,
    CD,
    DO,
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
"""The code of the EDNS option (RFC 7873)."""
_PLAIN_HEADER = re.compile(
    rb".."  # ID
    rb"[\0\x01]."  # Flags: a query with opcode QUERY, and perhaps RD
    rb"\0\x01\0\0\0\0"  # One question, no answer and no authority
    rb"\0([\0\x01])",  # At most one additional record
    re.DOTALL,
)
_PLAIN_TAIL = re.compile(
    rb"(..)\0\x01"  # The question's type, and class IN
    rb"(?:\0\0\x29(..)"  # Perhaps an OPT record: its UDP size,
    rb"\0\0([\0\x80])\0"  # version 0, no flag but DO,
    rb"(?:\0\0"  # and either no options
    rb"|\0(.)\0\x0a\0(.)(.{8,40})))?",  # or their length, and a cookie with its length
    re.DOTALL,
)
_SIG0_START = re.compile(rb"\0\0\x18\0\xff\0\0\0\0..\0\0", re.DOTALL)
"""The root as owner, type SIG, class ANY, a TTL of 0, any length, and 0 as the type covered."""
_EMPTY_OPT = {
    False: names.ROOT + RECORD_HEADER.pack(rtypes.OPT, EDNS_SIZE, 0, 0),
    True: names.ROOT + RECORD_HEADER.pack(rtypes.OPT, EDNS_SIZE, DO, 0),
}
"""By the DO flag."""
_NO_OPTIONS = b"\0\0"
"""The RDLENGTH of an OPT record that has no options."""
_COOKIE_OVERHEAD = len(_NO_OPTIONS) + TWO_SHORTS.size
_POINTER = 0xC000


class PlainQuery(Struct, frozen=True, gc=False):
    """A query with one question of class IN, and no EDNS option but a cookie."""

    wire: bytes
    name: bytes
    """In lower case."""
    rtype: int
    has_edns: bool
    dnssec_ok: bool
    size_limit: int
    cookie: bytes
    cache_key: bytes
    """The packet cache's key: the same query without its ID, its letter case and its cookie."""


def read_plain(wire: bytes) -> PlainQuery | None:
    """Read a plain query. None for every other message, which is left to `message.parse`."""
    header = _PLAIN_HEADER.match(wire)
    if not header:
        return None
    try:
        name_end = names.end_of(wire, HEADER.size)
    except WireError:
        return None
    tail = _PLAIN_TAIL.fullmatch(wire, name_end)
    if not tail:
        return None
    qtype, udp_size, edns_flags, options_size, cookie_size, cookie = tail.groups(b"")
    rtype = int.from_bytes(qtype)
    has_edns = bool(udp_size)
    has_additional = header[1] != b"\0"
    if has_additional != has_edns or not rtypes.is_data(rtype):
        return None
    name = wire[HEADER.size : name_end].lower()
    after_name = wire[name_end:]
    if cookie:
        if not len(cookie) == cookie_size[0] == options_size[0] - TWO_SHORTS.size:
            return None
        after_name = after_name[: -len(cookie) - _COOKIE_OVERHEAD] + _NO_OPTIONS
    size_limit = max(PLAIN_UDP_SIZE, min(int.from_bytes(udp_size), EDNS_SIZE))
    dnssec_ok = edns_flags == b"\x80"
    general = wire[2 : HEADER.size] + name + after_name
    return PlainQuery(wire, name, rtype, has_edns, dnssec_ok, size_limit, cookie, general)


def adapt_to_query(response: bytes, query: PlainQuery, cookie: bytes) -> bytes:
    """A cached response, which has no EDNS options, with this query's ID and letter case, and with `cookie`."""
    end = HEADER.size + len(query.name)
    wire = query.wire[:2] + response[2 : HEADER.size] + query.wire[HEADER.size : end] + response[end:]
    if not cookie:
        return wire
    rdlength = (TWO_SHORTS.size + len(cookie)).to_bytes(2)
    return wire[:-2] + rdlength + TWO_SHORTS.pack(COOKIE, len(cookie)) + cookie


def records(rrsets: Iterable[RRset], query: PlainQuery, apex: bytes) -> list[bytes]:
    """Encode each record of the RRsets. Only owners are compressed, by pointing to the apex in the question."""
    apex_offset = HEADER.size + len(query.name) - len(apex)
    pointer = (_POINTER | apex_offset).to_bytes(2)
    encoded = []
    for rrset in rrsets:
        owner = rrset.owner
        if apex != names.ROOT:
            owner = owner[: -len(apex)] + pointer
        for data in rrset.rdatas:
            encoded.append(owner + RECORD_HEADER.pack(rrset.rtype, IN, rrset.ttl, len(data)) + data)
        if query.dnssec_ok:
            for data in rrset.signatures:
                encoded.append(owner + RECORD_HEADER.pack(rtypes.RRSIG, IN, rrset.signature_ttl, len(data)) + data)
    return encoded


def nxdomain_response(query: PlainQuery, authority: list[bytes]) -> bytes:
    """An authoritative NXDOMAIN response with these encoded records, which is yet to be `adapt_to_query`."""
    query_flags = int.from_bytes(query.cache_key[:2])
    flags = QR | AA | (query_flags & (RD | CD)) | Rcode.NXDOMAIN
    opt = _EMPTY_OPT[query.dnssec_ok] if query.has_edns else b""
    additional_count = 1 if opt else 0
    header = HEADER.pack(0, flags, 1, 0, len(authority), additional_count)
    return header + query.name + TWO_SHORTS.pack(query.rtype, IN) + b"".join(authority) + opt


def seems_to_have_sig0(wire: bytes, *, only_updates: bool) -> bool:
    """Whether a request holds the bytes with which a SIG(0) record starts. Other data could hold them too."""
    if len(wire) < HEADER.size:
        return False
    upper_flags = wire[2] << 8
    if upper_flags & QR or (only_updates and upper_flags & OPCODE != UPDATE):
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
    if questions != 1 or end > len(wire):
        return None
    header = HEADER.pack(ident, QR | TC | (flags & (OPCODE | RD | CD)), 1, 0, 0, 0)
    return header + wire[HEADER.size : end]

"""What every server does alike: screen a request, and fit the response into a message."""

from msgspec import Struct, field, structs

from rootward.wire import message
from rootward.wire.compose import ADDITIONAL, ANSWER, AUTHORITY, Composer
from rootward.wire.errors import WireError
from rootward.wire.message import CD, EDNS_SIZE, HEADER, OPCODE, QR, RD, TC, Edns, Message, Option, Rcode
from rootward.wire.rrset import IN, RRset
from rootward.wire.rtypes import ANY, AXFR, IXFR, NXNAME, OPT, TSIG, is_data

NO_RESPONSE = b""
_COPIED_FLAGS = OPCODE | RD | CD
_BLOCK = 468
_MOST_RECORDS = 8
"""No query needs more, and thousands of compressed names would be slow to read."""


class Response(Struct):
    """`glue` must fit or the response is truncated (RFC 9471); `additional` goes in if there is room."""

    rcode: int = Rcode.NOERROR
    flags: int = 0
    answer: list[RRset] = field(default_factory=list)
    authority: list[RRset] = field(default_factory=list)
    glue: list[RRset] = field(default_factory=list)
    additional: list[RRset] = field(default_factory=list)
    options: tuple[Option, ...] = ()
    compact_ok: bool = False
    source: bytes = b""
    """The name that it was made from: the one asked for, a wildcard, a cut or the apex. Rate limiting goes by it."""
    depends_on_time: bool = False


def screen(wire: bytes, flags: int = 0) -> Message | bytes:
    """A well-formed query of class IN, or else the bytes to send in reply, with `flags` set."""
    query = read(wire, flags)
    rcode = None if isinstance(query, bytes) else objection(query)
    return query if isinstance(query, bytes) or rcode is None else render(query, Response(rcode, flags), tcp=False)


def read(wire: bytes, flags: int = 0, *, takes_updates: bool = False) -> Message | bytes:
    """A well-formed request of any kind, or else the bytes to send in reply."""
    if len(wire) < HEADER.size or wire[2] & QR >> 8:
        return NO_RESPONSE
    _, its_flags, *counts = HEADER.unpack_from(wire)
    if sum(counts) > _MOST_RECORDS and not (takes_updates and its_flags & OPCODE == message.UPDATE):
        return bare_error(wire, Rcode.NOTIMP if wire[2] & OPCODE >> 8 else Rcode.FORMERR)
    try:
        return message.parse(wire)
    except message.BadEdns as error:
        return render(error.rest, Response(Rcode.FORMERR, flags), tcp=False)
    except WireError:
        return bare_error(wire, Rcode.FORMERR)


def objection(query: Message) -> Rcode | None:
    """Why it is not a query that can be answered from data."""
    if query.edns and query.edns.version:
        return Rcode.BADVERS
    if query.flags & OPCODE:
        return Rcode.NOTIMP
    if len(query.questions) != 1 or query.answer:
        return Rcode.FORMERR
    question = query.questions[0]
    if question.rtype in (OPT, TSIG, NXNAME):
        return Rcode.FORMERR
    if question.rclass not in (IN, message.ANY_CLASS) or question.rtype in (AXFR, IXFR):
        return Rcode.REFUSED
    return None if is_data(question.rtype) or question.rtype == ANY else Rcode.NOTIMP


def bare_error(wire: bytes, rcode: Rcode) -> bytes:
    """An error for a request that was not read whole: a header, and the OPT if it had one (RFC 6891 §7)."""
    if request := message.salvage(wire):
        return render(request, Response(rcode), tcp=False)
    ident, flags = HEADER.unpack_from(wire)[:2]
    return HEADER.pack(ident, QR | flags & _COPIED_FLAGS | rcode, 0, 0, 0, 0)


def size_limit(query: Message, *, tcp: bool) -> int:
    if tcp:
        return message.MAX_SIZE
    return max(message.PLAIN_UDP_SIZE, min(query.edns.size, EDNS_SIZE) if query.edns else 0)


def only_the_question(query: Message, flags: int = 0, options: tuple[Option, ...] = ()) -> bytes:
    """A truncated response, in place of one that has no room for its signature (RFC 2931 §3, RFC 8945 §5.3).

    Like every response to an EDNS query, it has an OPT record (RFC 6891 §7).
    """
    edns = Edns(dnssec_ok=query.dnssec_ok, options=_essential(options)) if query.edns else None
    return Composer(query.questions[:1], edns).finish(query.id, QR | TC | query.flags & _COPIED_FLAGS | flags & ~0xF)


def _essential(options: tuple[Option, ...]) -> tuple[Option, ...]:
    """RFC 8914 §3: an Extended DNS Error is the first to go when room is short."""
    return tuple(option for option in options if option[0] != message.EXTENDED_ERROR)


def render(query: Message, response: Response, *, tcp: bool, reserve: int = 0) -> bytes:
    """RFC 4035 §3.1.1: an RRset goes with its signatures or the response is truncated.

    `reserve` is room for a transaction signature.
    """
    signed, edns = query.dnssec_ok, None
    if query.edns:
        block = _BLOCK * (tcp and any(code == message.PADDING for code, _ in query.edns.options))
        edns = Edns(dnssec_ok=signed, options=response.options, compact_ok=response.compact_ok, block=block)
    flags = QR | query.flags & _COPIED_FLAGS | response.flags
    room = size_limit(query, tcp=tcp) - reserve
    composer = Composer(query.questions[:1], edns, room)
    if (
        composer.add(ANSWER, response.answer, signatures=signed)
        and composer.add(AUTHORITY, response.authority, signatures=signed)
        and composer.add(ADDITIONAL, response.glue, signatures=signed)
    ):
        for rrset in response.additional:
            composer.add(ADDITIONAL, [rrset], signatures=signed)
    elif reserve:
        return only_the_question(query, flags, response.options)
    else:
        flags |= TC
    wire = composer.finish(query.id, flags, response.rcode)
    if len(wire) > room and _essential(response.options) != response.options:
        shorter = structs.replace(response, options=_essential(response.options))
        return render(query, shorter, tcp=tcp, reserve=reserve)
    return wire

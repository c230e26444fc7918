"""What every server does alike: screen a request, and fit the response into a message."""

from msgspec import Struct, field, structs

from rootward.wire import message
from rootward.wire.compose import ADDITIONAL, ANSWER, AUTHORITY, Composer
from rootward.wire.errors import WireError
from rootward.wire.message import CD, EDNS_SIZE, HEADER, OPCODE, QR, RCODE, RD, TC, Edns, Message, Option, Rcode
from rootward.wire.rrset import IN, RRset
from rootward.wire.rtypes import ANY, AXFR, IXFR, NXNAME, OPT, TSIG, is_data

NO_RESPONSE = b""
_COPIED_FLAGS = OPCODE | RD | CD
_PADDING_BLOCK = 468
"""A padded response is a multiple of this many bytes (RFC 8467 §4.1)."""
_MAX_QUERY_RECORDS = 8
"""No query needs more, and thousands of compressed names would be slow to read."""


class Response(Struct):
    """What a server has to say, before it is fitted into a message.

    `glue` must fit or the response is truncated (RFC 9471); `additional` goes in if there is room.
    """

    rcode: int = Rcode.NOERROR
    flags: int = 0
    answer: list[RRset] = field(default_factory=list)
    authority: list[RRset] = field(default_factory=list)
    glue: list[RRset] = field(default_factory=list)
    additional: list[RRset] = field(default_factory=list)
    options: tuple[Option, ...] = ()
    compact_ok: bool = False
    source: bytes = b""
    """The name that the response was made from, for RRL: the QNAME, a wildcard, a zone cut or the apex."""
    depends_on_time: bool = False


def screen(wire: bytes, flags: int = 0) -> Message | bytes:
    """A well-formed query of class IN, or else the bytes to send in reply, with `flags` set."""
    query = read(wire, flags)
    if isinstance(query, bytes):
        return query
    rcode = rcode_if_unanswerable(query)
    if rcode is None:
        return query
    return render(query, Response(rcode, flags), tcp=False)


def read(wire: bytes, flags: int = 0, *, takes_updates: bool = False) -> Message | bytes:
    """A well-formed request of any kind, or else the bytes to send in reply."""
    if len(wire) < HEADER.size:
        return NO_RESPONSE
    _, request_flags, *counts = HEADER.unpack_from(wire)
    if request_flags & QR:
        return NO_RESPONSE
    opcode = request_flags & OPCODE
    if sum(counts) > _MAX_QUERY_RECORDS and not (takes_updates and opcode == message.UPDATE):
        return bare_error(wire, Rcode.NOTIMP if opcode else Rcode.FORMERR)
    try:
        return message.parse(wire)
    except message.BadEdns as error:
        return render(error.rest, Response(Rcode.FORMERR, flags), tcp=False)
    except WireError:
        return bare_error(wire, Rcode.FORMERR)


def rcode_if_unanswerable(query: Message) -> Rcode | None:
    """The RCODE for a message that is not a query which can be answered from data. None for such a query."""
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
    if not is_data(question.rtype) and question.rtype != ANY:
        return Rcode.NOTIMP
    return None


def bare_error(wire: bytes, rcode: Rcode) -> bytes:
    """An error for a request that was not read whole: a header, and the OPT if it had one (RFC 6891 §7)."""
    if request := message.salvage(wire):
        return render(request, Response(rcode), tcp=False)
    ident, flags = HEADER.unpack_from(wire)[:2]
    return HEADER.pack(ident, QR | (flags & _COPIED_FLAGS) | rcode, 0, 0, 0, 0)


def size_limit(query: Message, *, tcp: bool) -> int:
    """How many bytes the response to a query may have."""
    if tcp:
        return message.MAX_SIZE
    if query.edns:
        return max(message.PLAIN_UDP_SIZE, min(query.edns.size, EDNS_SIZE))
    return message.PLAIN_UDP_SIZE


def only_the_question(query: Message, flags: int = 0, options: tuple[Option, ...] = ()) -> bytes:
    """A truncated response, in place of one that has no room for its signature (RFC 2931 §3, RFC 8945 §5.3).

    Like every response to an EDNS query, it has an OPT record (RFC 6891 §7).
    """
    edns = None
    if query.edns:
        edns = Edns(dnssec_ok=query.dnssec_ok, options=_without_extended_errors(options))
    truncated_flags = QR | TC | (query.flags & _COPIED_FLAGS) | (flags & ~RCODE)
    return Composer(query.questions[:1], edns).finish(query.id, truncated_flags)


def _without_extended_errors(options: tuple[Option, ...]) -> tuple[Option, ...]:
    """The options to keep when room is short: an Extended DNS Error is the first to go (RFC 8914 §3)."""
    return tuple(option for option in options if option[0] != message.EXTENDED_ERROR)


def render(query: Message, response: Response, *, tcp: bool, reserve: int = 0) -> bytes:
    """Encode a response within the size that the query allows.

    An RRset goes with its signatures, or the response is truncated (RFC 4035 §3.1.1). `reserve` is room for a
    transaction signature.
    """
    signed = query.dnssec_ok
    edns = None
    if query.edns:
        is_padded = tcp and any(code == message.PADDING for code, _ in query.edns.options)
        block = _PADDING_BLOCK if is_padded else 0
        edns = Edns(dnssec_ok=signed, options=response.options, compact_ok=response.compact_ok, block=block)
    flags = QR | (query.flags & _COPIED_FLAGS) | response.flags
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
    if len(wire) > room and _without_extended_errors(response.options) != response.options:
        shorter = structs.replace(response, options=_without_extended_errors(response.options))
        return render(query, shorter, tcp=tcp, reserve=reserve)
    return wire

"""Read DNS messages (RFC 1035 §4) with EDNS (RFC 6891)."""

import contextlib
import struct
from collections.abc import Callable, Iterable
from enum import IntEnum

from msgspec import Struct

from rootward.wire import names, rdata, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.records import type_covered
from rootward.wire.rrset import IN, RECORD_HEADER, RRset, distinct

QR, OPCODE, AA, TC, RD, RA, AD, CD = 0x8000, 0x7800, 0x0400, 0x0200, 0x0100, 0x0080, 0x0020, 0x0010
NOTIFY, UPDATE = 4 << 11, 5 << 11
"""Opcodes, as they stand among the flags."""
NO_CLASS, ANY_CLASS = 254, 255
DO, CO = 0x8000, 0x4000
PADDING = 12
EDNS_SIZE = 1232
PLAIN_UDP_SIZE = 512
MAX_SIZE = 65535
HEADER = struct.Struct("!6H")
TWO_SHORTS = struct.Struct("!HH")
EXTENDED_ERROR = 15
_MOST_SALVAGED = 32
"""Records that are searched for an OPT. Thousands of compressed names would be slow to read."""
_SPECIAL = frozenset({rtypes.OPT, rtypes.TSIG, rtypes.SIG})


class Rcode(IntEnum):
    NOERROR = 0
    FORMERR = 1
    SERVFAIL = 2
    NXDOMAIN = 3
    NOTIMP = 4
    REFUSED = 5
    YXDOMAIN = 6
    YXRRSET = 7
    NXRRSET = 8
    NOTAUTH = 9
    NOTZONE = 10
    BADVERS = 16
    BADCOOKIE = 23


ANSWERING = (Rcode.NOERROR, Rcode.NXDOMAIN, Rcode.YXDOMAIN)
"""The codes of a response that says something of its question."""


def rcode_to_text(rcode: int) -> str:
    return next((known.name for known in Rcode if known == rcode), f"RCODE{rcode}")


class Question(Struct, frozen=True, gc=False):
    name: bytes
    rtype: int
    rclass: int = IN


class Record(Struct, frozen=True, gc=False):
    owner: bytes
    rtype: int
    rclass: int
    ttl: int
    rdata: bytes


Option = tuple[int, bytes]


class Edns(Struct, frozen=True, gc=False):
    size: int = EDNS_SIZE
    dnssec_ok: bool = False
    version: int = 0
    options: tuple[Option, ...] = ()
    compact_ok: bool = False
    """RFC 9824 §5.1."""
    block: int = 0
    """A message that is written is padded to a multiple of this, so that its length says less (RFC 7830)."""


def extended_error(code: int, text: str = "") -> Option:
    """RFC 8914 §2."""
    return EXTENDED_ERROR, code.to_bytes(2) + text.encode()


class Message(Struct, frozen=True):
    id: int
    flags: int
    rcode: int
    questions: list[Question]
    answer: list[Record]
    authority: list[Record]
    additional: list[Record]
    edns: Edns | None
    signature: Record | None = None
    """Its TSIG or its SIG(0)."""
    signature_at: int = 0

    @property
    def dnssec_ok(self) -> bool:
        return self.edns is not None and self.edns.dnssec_ok


def outcome_to_text(response: Message) -> str:
    """Its code, and the number of its Extended DNS Error."""
    options = response.edns.options if response.edns else ()
    reasons = [f" (extended error {int.from_bytes(data[:2])})" for code, data in options if code == EXTENDED_ERROR]
    return rcode_to_text(response.rcode) + "".join(reasons[:1])


class BadEdns(WireError):
    """RFC 6891 §7: the FORMERR for this must have an OPT record itself. `rest` is what there is to answer."""

    def __init__(self, cause: str, ident: int, flags: int, questions: list[Question]) -> None:
        super().__init__(cause)
        self.rest = Message(ident, flags, 0, questions, [], [], [], Edns())


def parse(wire: bytes, *, is_transfer: bool = False) -> Message:
    """Raises WireError, and nothing else, for any malformed message. A transfer's answer may hold opaque data."""
    read_answer = rdata.from_transfer if is_transfer else rdata.from_message
    try:
        ident, flags, question_count, *counts = HEADER.unpack_from(wire)
        questions, offset = _read_questions(wire, question_count)
        answer, _, offset = _read_records(wire, offset, counts[0], read_answer)
        authority, _, offset = _read_records(wire, offset, counts[1])
        additional, last, offset = _read_records(wire, offset, counts[2])
    except struct.error:
        raise WireError("the message is cut short") from None
    if offset != len(wire):
        raise WireError("bytes follow the end of the message")
    special = [record for record in (*answer, *authority, *additional) if record.rtype in _SPECIAL]
    opts = [record for record in special if record.rtype == rtypes.OPT]
    signature = _signature_among(special, additional) if len(special) > len(opts) else None
    if not opts:
        return Message(ident, flags, flags & 0xF, questions, answer, authority, additional, None, signature, last)
    opt = opts[0]
    if len(opts) > 1 or opt.owner != names.ROOT or opt not in additional:
        raise BadEdns("an OPT record is out of place", ident, flags, questions)
    additional.remove(opt)
    if (options := _read_options(opt.rdata)) is None:
        raise BadEdns("an EDNS option is cut short", ident, flags, questions)
    edns = Edns(opt.rclass, bool(opt.ttl & DO), opt.ttl >> 16 & 0xFF, options, bool(opt.ttl & CO))
    return Message(
        ident, flags, opt.ttl >> 24 << 4 | flags & 0xF, questions, answer, authority, additional, edns, signature, last
    )


def parse_response(wire: bytes) -> Message:
    """As a resolver reads it: only the question, the answer and the authority section must be whole.

    An error needs no more than its header. Raises WireError.
    """
    try:
        return parse(wire)
    except WireError:
        if len(wire) < HEADER.size:
            raise
    ident, flags, question_count, *counts = HEADER.unpack_from(wire)
    rcode = flags & 0xF
    if rcode not in ANSWERING:
        return Message(ident, flags, rcode, [], [], [], [], None)
    try:
        questions, offset = _read_questions(wire, question_count)
        answer, _, offset = _read_records(wire, offset, counts[0])
        authority, _, offset = _read_records(wire, offset, counts[1])
    except struct.error:
        raise WireError("the message is cut short") from None
    readable = _readable_records(wire, offset, counts[2])
    additional = [record for record in readable if record.rtype != rtypes.OPT]
    opt = next((record for record in readable if record.rtype == rtypes.OPT), None)
    if opt is None:
        return Message(ident, flags, rcode, questions, answer, authority, additional, None)
    edns = Edns(opt.rclass, bool(opt.ttl & DO), options=_read_options(opt.rdata) or ())
    return Message(ident, flags, opt.ttl >> 24 << 4 | rcode, questions, answer, authority, additional, edns)


def _readable_records(wire: bytes, offset: int, count: int) -> list[Record]:
    """A record with malformed data is passed over. Reading ends where the next record cannot be found."""
    records = []
    with contextlib.suppress(struct.error, WireError):
        for _ in range(count):
            with contextlib.suppress(WireError):
                records += _read_records(wire, offset, 1)[0]
            _, offset = names.read(wire, offset)
            *_, length = RECORD_HEADER.unpack_from(wire, offset)
            offset += RECORD_HEADER.size + length
    return records


def salvage(wire: bytes) -> Message | None:
    """The first question and the OPT record of a request that cannot be read whole. None if no OPT can be found."""
    ident, flags, question_count, *counts = HEADER.unpack_from(wire)
    if question_count + sum(counts) > _MOST_SALVAGED:
        return None
    try:
        questions, offset = _read_questions(wire, question_count)
        for _ in range(sum(counts)):
            _, offset = names.read(wire, offset)
            rtype, size, ttl, length = RECORD_HEADER.unpack_from(wire, offset)
            start = offset + RECORD_HEADER.size
            offset = start + length
            if rtype == rtypes.OPT:
                edns = Edns(size, bool(ttl & DO), options=_read_options(wire[start:offset]) or ())
                return Message(ident, flags, 0, questions[:1], [], [], [], edns)
    except (struct.error, WireError):
        pass
    return None


def _signature_among(special: list[Record], additional: list[Record]) -> Record | None:
    """RFC 8945 §5.2 and RFC 2931 §3.1: there is at most one, of either kind, and it comes last."""
    found = [record for record in special if record.rtype == rtypes.TSIG]
    found += [record for record in additional if record.rtype == rtypes.SIG and record.rdata[:2] == b"\0\0"]
    if len(found) > 1 and all(map(is_early_sig, found)) and additional[-len(found) :] == found:
        return found[-1]  # RFC 2065 §4.1.4: a request may end with several.
    if found and (len(found) > 1 or not additional or found[0] is not additional[-1]):
        raise WireError("a transaction signature is not the only one, or not the last record")
    return found[0] if found else None


def is_early_sig(record: Record) -> bool:
    """Whether it is a transaction or request SIG with the class zero, as RFC 2065 §4.2 has it."""
    return record.rtype == rtypes.SIG and record.rclass == 0 and record.rdata[:2] == b"\0\0"


def without_signature(wire: bytes, parsed: Message) -> bytes:
    """The message as it was before its signature was added."""
    return _recounted(wire[: parsed.signature_at], -1)


def with_signature(wire: bytes, owner: bytes, rtype: int, data: bytes, rclass: int = ANY_CLASS) -> bytes:
    return _recounted(wire, 1) + owner + RECORD_HEADER.pack(rtype, rclass, 0, len(data)) + data


def _recounted(wire: bytes, change: int) -> bytes:
    *head, additional = HEADER.unpack_from(wire)
    return HEADER.pack(*head, additional + change) + wire[HEADER.size :]


def _read_questions(wire: bytes, count: int) -> tuple[list[Question], int]:
    """With where they end."""
    questions = []
    offset = HEADER.size
    for _ in range(count):
        name, offset = names.read(wire, offset)
        questions.append(Question(name, *TWO_SHORTS.unpack_from(wire, offset)))
        offset += TWO_SHORTS.size
    return questions, offset


def _read_records(
    wire: bytes, offset: int, count: int, read_data: Callable[[int, bytes, int, int], bytes] = rdata.from_message
) -> tuple[list[Record], int, int]:
    """With where the last one starts and ends."""
    records, last = [], offset
    for _ in range(count):
        last = offset
        owner, offset = names.read(wire, offset)
        rtype, rclass, ttl, length = RECORD_HEADER.unpack_from(wire, offset)
        start = offset + RECORD_HEADER.size
        offset = start + length
        if offset > len(wire):
            raise WireError("a record runs past the end of the message")
        is_typed = rclass == IN or (rclass == NO_CLASS and length)  # RFC 2136 §2.5.4
        data = read_data(rtype, wire, start, offset) if is_typed else wire[start:offset]
        records.append(Record(owner, rtype, rclass, ttl, data))
    return records, last, offset


def read_series(data: bytes) -> list[Record]:
    """Records one after another, with no compression. Raises WireError."""
    records, offset = [], 0
    try:
        while offset < len(data):
            (record,), _, end = _read_records(data, offset, 1)
            if end - offset != len(record.owner) + RECORD_HEADER.size + len(record.rdata):
                raise WireError("a name is compressed")
            records.append(record)
            offset = end
    except struct.error:
        raise WireError("a record is cut short") from None
    return records


def _read_options(data: bytes) -> tuple[Option, ...] | None:
    options, offset = [], 0
    while offset + TWO_SHORTS.size <= len(data):
        code, length = TWO_SHORTS.unpack_from(data, offset)
        offset += TWO_SHORTS.size + length
        options.append((code, data[offset - length : offset]))
    return tuple(options) if offset == len(data) else None


def group(records: Iterable[Record]) -> list[RRset]:
    """The RRsets of class IN, with owners in lower case and each with its signatures."""
    groups: dict[tuple[bytes, int], tuple[list[Record], list[Record]]] = {}
    for record in records:
        if record.rclass == IN:
            is_signature = record.rtype == rtypes.RRSIG
            rtype = type_covered(record.rdata) if is_signature else record.rtype
            groups.setdefault((record.owner.lower(), rtype), ([], []))[is_signature].append(record)
    return [
        RRset(
            owner,
            rtype,
            _lowest_ttl(data),
            (data[0].rdata,) if len(data) == 1 else distinct(rtype, [record.rdata for record in data]),
            tuple({record.rdata: None for record in signatures}),
            _lowest_ttl(signatures),
        )
        for (owner, rtype), (data, signatures) in groups.items()
    ]


def _lowest_ttl(records: list[Record]) -> int:
    """RFC 2181 §5.2, and §8: a TTL with its top bit set is zero."""
    return min([record.ttl if record.ttl <= times.MAX_TTL else 0 for record in records], default=0)

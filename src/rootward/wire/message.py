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

# The bits of the header's flags
QR = 0x8000
OPCODE = 0x7800
AA = 0x0400
TC = 0x0200
RD = 0x0100
RA = 0x0080
AD = 0x0020
CD = 0x0010
RCODE = 0x000F

# Opcodes, as they stand among the flags
NOTIFY = 4 << 11
UPDATE = 5 << 11

# The classes NONE and ANY
NO_CLASS = 254
ANY_CLASS = 255

# EDNS flags
DO = 0x8000
CO = 0x4000

# EDNS option codes
PADDING = 12
EXTENDED_ERROR = 15

# The largest message over UDP with EDNS, over UDP without it, and over TCP
EDNS_SIZE = 1232
PLAIN_UDP_SIZE = 512
MAX_SIZE = 65535

HEADER = struct.Struct("!6H")
"""The ID, the flags, and the count of each of the four sections."""
TWO_SHORTS = struct.Struct("!HH")
"""A question's type and class, or an option's code and length."""
_MAX_SALVAGED = 32
"""How many records are searched for an OPT. Thousands of compressed names would be slow to read."""
_PSEUDO_TYPES = frozenset({rtypes.OPT, rtypes.TSIG, rtypes.SIG})
"""The types whose records can be about the message itself."""
_COVERS_NO_TYPE = b"\0\0"
"""How the data of a SIG(0) starts."""


class Rcode(IntEnum):
    """Response codes, including those that need EDNS."""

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


CONCLUSIVE_RCODES = (Rcode.NOERROR, Rcode.NXDOMAIN, Rcode.YXDOMAIN)
"""The codes of a response that says something of its question."""


def rcode_to_text(rcode: int) -> str:
    for known in Rcode:
        if known == rcode:
            return known.name
    return f"RCODE{rcode}"


class Question(Struct, frozen=True, gc=False):
    """An entry of the question section."""

    name: bytes
    rtype: int
    rclass: int = IN


class Record(Struct, frozen=True, gc=False):
    """One resource record of a message, with its names decompressed."""

    owner: bytes
    rtype: int
    rclass: int
    ttl: int
    rdata: bytes


Option = tuple[int, bytes]
"""An EDNS option's code and data."""


class Edns(Struct, frozen=True, gc=False):
    """What a message's OPT record says (RFC 6891 §6.1)."""

    size: int = EDNS_SIZE
    dnssec_ok: bool = False
    version: int = 0
    options: tuple[Option, ...] = ()
    compact_ok: bool = False
    """The CO flag, for compact denial of existence (RFC 9824 §5.1)."""
    block: int = 0
    """A message that is written is padded to a multiple of this, so that its length says less (RFC 7830)."""


def extended_error(code: int, text: str = "") -> Option:
    """An Extended DNS Error option (RFC 8914 §2)."""
    return EXTENDED_ERROR, code.to_bytes(2) + text.encode()


class Message(Struct, frozen=True):
    """A message that has been read. Its OPT record is in `edns`, and not in `additional`."""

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
    """The offset of the last record, which is the signature if there is one."""

    @property
    def dnssec_ok(self) -> bool:
        return self.edns is not None and self.edns.dnssec_ok


def outcome_to_text(response: Message) -> str:
    """A response's RCODE, and the number of its first Extended DNS Error."""
    rcode = rcode_to_text(response.rcode)
    if response.edns:
        for code, data in response.edns.options:
            if code == EXTENDED_ERROR:
                return f"{rcode} (extended error {int.from_bytes(data[:2])})"
    return rcode


class BadEdns(WireError):
    """Raised for a malformed OPT record. `rest` is what there is to answer.

    The FORMERR for this must have an OPT record itself (RFC 6891 §7).
    """

    def __init__(self, cause: str, ident: int, flags: int, questions: list[Question]) -> None:
        super().__init__(cause)
        self.rest = Message(ident, flags, 0, questions, [], [], [], Edns())


def parse(wire: bytes, *, is_transfer: bool = False) -> Message:
    """Read a whole message. A transfer's answer may hold opaque data.

    Raises WireError, and nothing else, for any malformed message.
    """
    read_answer = rdata.from_transfer if is_transfer else rdata.from_message
    try:
        ident, flags, question_count, answer_count, authority_count, additional_count = HEADER.unpack_from(wire)
        questions, offset = _read_questions(wire, question_count)
        answer, _, offset = _read_records(wire, offset, answer_count, read_answer)
        authority, _, offset = _read_records(wire, offset, authority_count)
        additional, last_start, offset = _read_records(wire, offset, additional_count)
    except struct.error:
        raise WireError("the message is cut short") from None
    if offset != len(wire):
        raise WireError("bytes follow the end of the message")

    pseudo_records = [record for record in (*answer, *authority, *additional) if record.rtype in _PSEUDO_TYPES]
    opts = [record for record in pseudo_records if record.rtype == rtypes.OPT]
    signature = None
    if len(pseudo_records) > len(opts):
        signature = _signature_among(pseudo_records, additional)

    rcode = flags & RCODE
    edns = None
    if opts:
        opt = opts[0]
        if len(opts) > 1 or opt.owner != names.ROOT or opt not in additional:
            raise BadEdns("an OPT record is out of place", ident, flags, questions)
        additional.remove(opt)
        options = _read_options(opt.rdata)
        if options is None:
            raise BadEdns("an EDNS option is cut short", ident, flags, questions)
        # RFC 6891 §6.1.3: the TTL field holds the upper bits of the RCODE, the version, and the flags.
        rcode |= (opt.ttl >> 24) << 4
        version = (opt.ttl >> 16) & 0xFF
        edns = Edns(opt.rclass, bool(opt.ttl & DO), version, options, bool(opt.ttl & CO))
    return Message(ident, flags, rcode, questions, answer, authority, additional, edns, signature, last_start)


def parse_response(wire: bytes) -> Message:
    """Read a response as a resolver does: only the question, the answer and the authority section must be whole.

    An error response needs no more than its header. Raises WireError.
    """
    try:
        return parse(wire)
    except WireError:
        if len(wire) < HEADER.size:
            raise
    ident, flags, question_count, answer_count, authority_count, additional_count = HEADER.unpack_from(wire)
    rcode = flags & RCODE
    if rcode not in CONCLUSIVE_RCODES:
        return Message(ident, flags, rcode, [], [], [], [], None)
    try:
        questions, offset = _read_questions(wire, question_count)
        answer, _, offset = _read_records(wire, offset, answer_count)
        authority, _, offset = _read_records(wire, offset, authority_count)
    except struct.error:
        raise WireError("the message is cut short") from None
    readable = _readable_records(wire, offset, additional_count)
    additional = [record for record in readable if record.rtype != rtypes.OPT]
    opt = next((record for record in readable if record.rtype == rtypes.OPT), None)
    if opt is None:
        return Message(ident, flags, rcode, questions, answer, authority, additional, None)
    edns = Edns(opt.rclass, bool(opt.ttl & DO), options=_read_options(opt.rdata) or ())
    rcode |= (opt.ttl >> 24) << 4
    return Message(ident, flags, rcode, questions, answer, authority, additional, edns)


def _readable_records(wire: bytes, offset: int, count: int) -> list[Record]:
    """The records of a damaged section that can still be read.

    A record with malformed data is passed over. Reading ends where the next record cannot be found.
    """
    records = []
    with contextlib.suppress(struct.error, WireError):
        for _ in range(count):
            with contextlib.suppress(WireError):
                (record,), _, _ = _read_records(wire, offset, 1)
                records.append(record)
            _, offset = names.read(wire, offset)
            *_, length = RECORD_HEADER.unpack_from(wire, offset)
            offset += RECORD_HEADER.size + length
    return records


def salvage(wire: bytes) -> Message | None:
    """The first question and the OPT record of a request that cannot be read whole. None if no OPT can be found."""
    ident, flags, question_count, *counts = HEADER.unpack_from(wire)
    if question_count + sum(counts) > _MAX_SALVAGED:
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


def _signature_among(pseudo_records: list[Record], additional: list[Record]) -> Record | None:
    """A message's TSIG or SIG(0).

    There is at most one, of either kind, and it comes last (RFC 8945 §5.2, RFC 2931 §3.1). Raises WireError.
    """
    tsigs = [record for record in pseudo_records if record.rtype == rtypes.TSIG]
    sig0s = [record for record in additional if record.rtype == rtypes.SIG and record.rdata[:2] == _COVERS_NO_TYPE]
    signatures = tsigs + sig0s
    if not signatures:
        return None
    has_several = len(signatures) > 1
    if has_several and all(map(is_early_sig, signatures)) and additional[-len(signatures) :] == signatures:
        return signatures[-1]  # RFC 2065 §4.1.4: a request may end with several.
    if has_several or not additional or signatures[-1] is not additional[-1]:
        raise WireError("a transaction signature is not the only one, or not the last record")
    return signatures[-1]


def is_early_sig(record: Record) -> bool:
    """Whether it is a transaction or request SIG with the class zero, as RFC 2065 §4.2 has it."""
    return record.rtype == rtypes.SIG and record.rclass == 0 and record.rdata[:2] == _COVERS_NO_TYPE


def without_signature(wire: bytes, parsed: Message) -> bytes:
    """The message as it was before its signature was added."""
    return _recounted(wire[: parsed.signature_at], -1)


def with_signature(wire: bytes, owner: bytes, rtype: int, data: bytes, rclass: int = ANY_CLASS) -> bytes:
    """The message with a TSIG or SIG(0) record appended."""
    return _recounted(wire, 1) + owner + RECORD_HEADER.pack(rtype, rclass, 0, len(data)) + data


def _recounted(wire: bytes, change: int) -> bytes:
    """The message with `change` added to its count of additional records."""
    *head, additional = HEADER.unpack_from(wire)
    return HEADER.pack(*head, additional + change) + wire[HEADER.size :]


def _read_questions(wire: bytes, count: int) -> tuple[list[Question], int]:
    """Read the question section. Returns the questions, and the offset after them."""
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
    """Read `count` records. Returns them, the offset of the last record, and the offset after it."""
    records = []
    last_start = offset
    for _ in range(count):
        last_start = offset
        owner, offset = names.read(wire, offset)
        rtype, rclass, ttl, length = RECORD_HEADER.unpack_from(wire, offset)
        start = offset + RECORD_HEADER.size
        offset = start + length
        if offset > len(wire):
            raise WireError("a record runs past the end of the message")
        if rclass == IN or (rclass == NO_CLASS and length):  # An update deletes with class NONE (RFC 2136 §2.5.4).
            data = read_data(rtype, wire, start, offset)
        else:
            data = wire[start:offset]
        records.append(Record(owner, rtype, rclass, ttl, data))
    return records, last_start, offset


def read_series(data: bytes) -> list[Record]:
    """Read records that stand one after another, with no compression. Raises WireError."""
    records = []
    offset = 0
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
    """The options in an OPT record's data. None if one is cut short."""
    options = []
    offset = 0
    while offset + TWO_SHORTS.size <= len(data):
        code, length = TWO_SHORTS.unpack_from(data, offset)
        offset += TWO_SHORTS.size + length
        options.append((code, data[offset - length : offset]))
    if offset != len(data):
        return None
    return tuple(options)


def group(records: Iterable[Record]) -> list[RRset]:
    """Group the records of class IN into RRsets, with owners in lower case and each with its signatures."""
    groups: dict[tuple[bytes, int], tuple[list[Record], list[Record]]] = {}
    for record in records:
        if record.rclass == IN:
            is_signature = record.rtype == rtypes.RRSIG
            rtype = type_covered(record.rdata) if is_signature else record.rtype
            members, signatures = groups.setdefault((record.owner.lower(), rtype), ([], []))
            if is_signature:
                signatures.append(record)
            else:
                members.append(record)
    rrsets = []
    for (owner, rtype), (members, signatures) in groups.items():
        rdatas = (members[0].rdata,) if len(members) == 1 else distinct(rtype, [record.rdata for record in members])
        unique_signatures = tuple({record.rdata: None for record in signatures})
        rrsets.append(RRset(owner, rtype, _lowest_ttl(members), rdatas, unique_signatures, _lowest_ttl(signatures)))
    return rrsets


def _lowest_ttl(records: list[Record]) -> int:
    """The TTL of an RRset (RFC 2181 §5.2). A TTL with its top bit set is zero (§8)."""
    return min([record.ttl if record.ttl <= times.MAX_TTL else 0 for record in records], default=0)

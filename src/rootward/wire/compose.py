"""Write DNS messages, with name compression and a limit on their size."""

from collections.abc import Iterable, Sequence

from rootward.wire import fields, names, rdata, rtypes
from rootward.wire.layouts import COMPRESSED, LAYOUTS
from rootward.wire.message import CO, DO, HEADER, MAX_SIZE, PADDING, RCODE, TWO_SHORTS, Edns, Question, Record
from rootward.wire.rrset import IN, RECORD_HEADER, RRset

ANSWER = 1
AUTHORITY = 2
ADDITIONAL = 3
_POINTER = 0xC000
_MAX_POINTER_OFFSET = 0x3FFF
_MAX_POINTER_CHAIN = 10
"""Some readers, dnspython among them, refuse a long chain of pointers."""
_EMPTY_OPT_SIZE = len(names.ROOT) + RECORD_HEADER.size


class Composer:
    """Builds one message of at most `limit` bytes, section by section in order.

    With `keeps_case`, an owner is never compressed against a name in another letter case.
    """

    def __init__(
        self, questions: Sequence[Question], edns: Edns | None, limit: int = MAX_SIZE, *, keeps_case: bool = False
    ) -> None:
        self._keeps_case = keeps_case
        self._wire = bytearray(HEADER.size)
        self._counts = [len(questions), 0, 0, 0]
        self._pointers: dict[bytes, tuple[bytes, int, bytes]] = {}
        """For each name: a pointer to it, how many pointers a reader then follows, and how it is spelt there."""
        self._edns = edns
        self._options = b""
        self._room = limit
        """How long the message may be without its OPT record."""
        if edns:
            self._options = b"".join([TWO_SHORTS.pack(code, len(data)) + data for code, data in edns.options])
            self._room -= _EMPTY_OPT_SIZE + len(self._options)
        for question in questions:
            self._write_name(question.name)
            self._wire += TWO_SHORTS.pack(question.rtype, question.rclass)

    def add(self, section: int, rrsets: Iterable[RRset], *, signatures: bool) -> bool:
        """Add all of the RRsets, or none of them if they do not fit."""
        size_before = len(self._wire)
        pointers_before = len(self._pointers)
        count = 0
        for rrset in rrsets:
            count += self._write_records(rrset.owner, rrset.rtype, rrset.ttl, rrset.rdatas)
            if signatures:
                count += self._write_records(rrset.owner, rtypes.RRSIG, rrset.signature_ttl, rrset.signatures)
            if len(self._wire) > self._room:
                del self._wire[size_before:]
                while len(self._pointers) > pointers_before:
                    self._pointers.popitem()
                return False
        self._counts[section] += count
        return True

    def add_record(self, section: int, record: Record) -> None:
        """Add one record of any class, as an update has them. The size limit is not checked."""
        self._counts[section] += self._write_records(
            record.owner, record.rtype, record.ttl, (record.rdata,), record.rclass
        )

    @property
    def size(self) -> int:
        return len(self._wire)

    def finish(self, ident: int, flags: int, rcode: int = 0) -> bytes:
        """The whole message, with its header and its OPT record."""
        questions, answer, authority, additional = self._counts
        opt = b""
        if edns := self._edns:
            # RFC 6891 §6.1.3: the TTL field holds the upper bits of the RCODE, the version, and the flags.
            ttl = ((rcode >> 4) << 24) | (edns.version << 16)
            if edns.dnssec_ok:
                ttl |= DO
            if edns.compact_ok:
                ttl |= CO
            options = self._options
            if edns.block:
                options += self._padding(edns.block)
            opt = names.ROOT + RECORD_HEADER.pack(rtypes.OPT, edns.size, ttl, len(options)) + options
            additional += 1
        HEADER.pack_into(self._wire, 0, ident, flags | (rcode & RCODE), questions, answer, authority, additional)
        return bytes(self._wire) + opt

    def _padding(self, block: int) -> bytes:
        """The option that pads the message to a multiple of `block`, or as far as there is room (RFC 7830)."""
        unpadded = len(self._wire) + _EMPTY_OPT_SIZE + len(self._options) + TWO_SHORTS.size
        room_left = self._room - len(self._wire) - TWO_SHORTS.size
        if room_left < 0:
            return b""
        size = min(-unpadded % block, room_left)
        return TWO_SHORTS.pack(PADDING, size) + bytes(size)

    def _write_records(self, owner: bytes, rtype: int, ttl: int, rdatas: tuple[bytes, ...], rclass: int = IN) -> int:
        """Write a record for each of `rdatas`, and return how many that is."""
        wire = self._wire
        for data in rdatas:
            self._write_name(owner, match_case=self._keeps_case)
            wire += RECORD_HEADER.pack(rtype, rclass, ttl, len(data))
            if rtype not in COMPRESSED or not data:
                wire += data
                continue
            start = len(wire)
            for field, part in zip(LAYOUTS[rtype].fields, rdata.split(rtype, data), strict=True):
                if field is fields.NAME:
                    self._write_name(part, match_case=True)
                else:
                    wire += part
            wire[start - 2 : start] = (len(wire) - start).to_bytes(2)  # RDLENGTH, after compression.
        return len(rdatas)

    def _write_name(self, name: bytes, *, match_case: bool = False) -> None:
        """Write a name, compressed (RFC 1035 §4.1.4).

        An owner may take the question's letter case. Names inside data keep their own, by `match_case`. Each suffix
        is stored twice: as it is spelt, and in lower case after "@". No name starts with "@": a label is under 64.
        """
        wire = self._wire
        pointers = self._pointers

        # Find the longest suffix that the message already has.
        end = 0
        ending = names.ROOT
        hops = 0
        while length := name[end]:
            suffix = name[end:]
            earlier = pointers.get(suffix)
            if not earlier and not match_case:
                earlier = pointers.get(b"@" + suffix.lower())
            if earlier:
                ending, hops, spelling = earlier
                name = name[:end] + spelling
                break
            end += length + 1

        # Note the longer suffixes, which are about to be written, for later names to point to.
        start = 0
        while start < end and hops < _MAX_POINTER_CHAIN and len(wire) + start <= _MAX_POINTER_OFFSET:
            suffix = name[start:]
            pointer = (_POINTER | (len(wire) + start)).to_bytes(2)
            target = pointer, hops + 1, suffix
            pointers.setdefault(suffix, target)
            pointers.setdefault(b"@" + suffix.lower(), target)
            start += name[start] + 1
        wire += name[:end] + ending


def query(ident: int, flags: int, question: Question, edns: Edns | None) -> bytes:
    return Composer([question], edns).finish(ident, flags)

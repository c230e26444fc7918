"""Write DNS messages, with name compression and a limit on their size."""

from collections.abc import Iterable, Sequence

from rootward.wire import fields, names, rdata, rtypes
from rootward.wire.layouts import COMPRESSED, LAYOUTS
from rootward.wire.message import CO, DO, HEADER, MAX_SIZE, PADDING, TWO_SHORTS, Edns, Question, Record
from rootward.wire.rrset import IN, RECORD_HEADER, RRset

ANSWER, AUTHORITY, ADDITIONAL = 1, 2, 3
_POINTER, _FURTHEST_TARGET = 0xC000, 0x3FFF
_MOST_HOPS = 10
"""Some readers, dnspython among them, refuse a long chain of pointers."""


class Composer:
    """Builds one message, section by section in order."""

    def __init__(
        self, questions: Sequence[Question], edns: Edns | None, limit: int = MAX_SIZE, *, keeps_case: bool = False
    ) -> None:
        self._keeps_case = keeps_case
        self._wire = bytearray(HEADER.size)
        self._counts = [len(questions), 0, 0, 0]
        self._pointers: dict[bytes, tuple[bytes, int, bytes]] = {}
        """For each name: a pointer to it, the pointers that a reader then follows, and how it is spelt there."""
        self._edns = edns
        self._options = b"".join(
            [TWO_SHORTS.pack(code, len(data)) + data for code, data in edns.options] if edns else ()
        )
        self._room = limit - (len(names.ROOT) + RECORD_HEADER.size + len(self._options) if edns else 0)
        for question in questions:
            self._write_name(question.name)
            self._wire += TWO_SHORTS.pack(question.rtype, question.rclass)

    def add(self, section: int, rrsets: Iterable[RRset], *, signatures: bool) -> bool:
        """Add all of the RRsets, or none of them if they do not fit."""
        size, known, count = len(self._wire), len(self._pointers), 0
        for rrset in rrsets:
            count += self._write_records(rrset.owner, rrset.rtype, rrset.ttl, rrset.rdatas)
            if signatures:
                count += self._write_records(rrset.owner, rtypes.RRSIG, rrset.signature_ttl, rrset.signatures)
            if len(self._wire) > self._room:
                del self._wire[size:]
                while len(self._pointers) > known:
                    self._pointers.popitem()
                return False
        self._counts[section] += count
        return True

    def add_record(self, section: int, record: Record) -> None:
        """Of any class, as an update has them."""
        self._counts[section] += self._write_records(
            record.owner, record.rtype, record.ttl, (record.rdata,), record.rclass
        )

    @property
    def size(self) -> int:
        return len(self._wire)

    def finish(self, ident: int, flags: int, rcode: int = 0) -> bytes:
        questions, answer, authority, additional = self._counts
        opt = b""
        if edns := self._edns:
            ttl = rcode >> 4 << 24 | edns.version << 16 | DO * edns.dnssec_ok | CO * edns.compact_ok
            options = self._options + self._padding(edns.block) if edns.block else self._options
            opt = names.ROOT + RECORD_HEADER.pack(rtypes.OPT, edns.size, ttl, len(options)) + options
        HEADER.pack_into(
            self._wire, 0, ident, flags | rcode & 0xF, questions, answer, authority, additional + bool(opt)
        )
        return bytes(self._wire) + opt

    def _padding(self, block: int) -> bytes:
        unpadded = len(self._wire) + len(names.ROOT) + RECORD_HEADER.size + len(self._options) + TWO_SHORTS.size
        size = min(-unpadded % block, self._room - len(self._wire) - TWO_SHORTS.size)
        return TWO_SHORTS.pack(PADDING, size) + bytes(size) if size >= 0 else b""

    def _write_records(self, owner: bytes, rtype: int, ttl: int, rdatas: tuple[bytes, ...], rclass: int = IN) -> int:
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
            wire[start - 2 : start] = (len(wire) - start).to_bytes(2)
        return len(rdatas)

    def _write_name(self, name: bytes, *, match_case: bool = False) -> None:
        """An owner may take the question's letter case. Names inside data keep their own."""
        wire, pointers = self._wire, self._pointers
        end, ending, hops = 0, names.ROOT, 0
        while length := name[end]:
            rest = name[end:]
            if found := pointers.get(rest) or (None if match_case else pointers.get(b"@" + rest.lower())):
                ending, hops, spelling = found
                name = name[:end] + spelling
                break
            end += length + 1
        start = 0
        while start < end and hops < _MOST_HOPS and len(wire) + start <= _FURTHEST_TARGET:
            rest = name[start:]
            target = (_POINTER | len(wire) + start).to_bytes(2), hops + 1, rest
            pointers.setdefault(rest, target)
            pointers.setdefault(b"@" + rest.lower(), target)  # No name starts with "@": a label is under 64.
            start += name[start] + 1
        wire += name[:end] + ending


def query(ident: int, flags: int, question: Question, edns: Edns | None) -> bytes:
    return Composer([question], edns).finish(ident, flags)

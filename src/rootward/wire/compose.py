"""Write DNS messages, with name compression and a limit on their size."""

from collections.abc import Iterable, Sequence

from rootward.wire import fields, names, rdata, rtypes
from rootward.wire.layouts import COMPRESSED, LAYOUTS
from rootward.wire.message import DO, HEADER, MAX_SIZE, TWO_SHORTS, Edns, Question
from rootward.wire.rrset import IN, RECORD_HEADER, RRset

ANSWER, AUTHORITY, ADDITIONAL = 1, 2, 3
_POINTER, _FURTHEST_TARGET = 0xC000, 0x3FFF


class Composer:
    """Builds one message, section by section in order."""

    def __init__(self, questions: Sequence[Question], edns: Edns | None, limit: int = MAX_SIZE) -> None:
        self._wire = bytearray(HEADER.size)
        self._counts = [len(questions), 0, 0, 0]
        self._pointers: dict[bytes, bytes] = {}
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

    def finish(self, ident: int, flags: int, rcode: int = 0) -> bytes:
        questions, answer, authority, additional = self._counts
        opt = b""
        if edns := self._edns:
            ttl = rcode >> 4 << 24 | edns.version << 16 | (DO if edns.dnssec_ok else 0)
            opt = names.ROOT + RECORD_HEADER.pack(rtypes.OPT, edns.size, ttl, len(self._options)) + self._options
        HEADER.pack_into(
            self._wire, 0, ident, flags | rcode & 0xF, questions, answer, authority, additional + bool(opt)
        )
        return bytes(self._wire) + opt

    def _write_records(self, owner: bytes, rtype: int, ttl: int, rdatas: tuple[bytes, ...]) -> int:
        wire = self._wire
        for data in rdatas:
            self._write_name(owner)
            wire += RECORD_HEADER.pack(rtype, IN, ttl, len(data))
            if rtype not in COMPRESSED:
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
        while length := name[0]:
            pointer = pointers.get(name) or (None if match_case else pointers.get(b"@" + name.lower()))
            if pointer:
                wire += pointer
                return
            if len(wire) <= _FURTHEST_TARGET:
                pointers[name] = pointer = (_POINTER | len(wire)).to_bytes(2)
                pointers.setdefault(b"@" + name.lower(), pointer)  # No name starts with "@": a label is under 64.
            wire += name[: length + 1]
            name = name[length + 1 :]
        wire.append(0)


def query(ident: int, flags: int, question: Question, edns: Edns | None) -> bytes:
    return Composer([question], edns).finish(ident, flags)

"""An RRset, together with the signatures that cover it."""

import struct
from collections.abc import Iterable

from msgspec import Struct, structs

from rootward.wire import names, rdata, rtypes
from rootward.wire.layouts import LOWERCASED
from rootward.wire.records import Rrsig, Soa
from rootward.wire.times import MAX_TTL

IN = 1
RECORD_HEADER = struct.Struct("!HHIH")
"""Type, class, TTL and the length of the data."""
_MEMORY_PER_RRSET = 250
_MEMORY_PER_RECORD = 50


class RRset(Struct, frozen=True, array_like=True, gc=False):
    """The records of one owner and type, always of class IN, with the RRSIGs that cover them.

    `rdatas` is empty where signatures came without the records that they cover.
    """

    owner: bytes
    rtype: int
    ttl: int
    rdatas: tuple[bytes, ...]
    signatures: tuple[bytes, ...] = ()
    signature_ttl: int = 0

    def signed_by(self, signatures: tuple[bytes, ...]) -> "RRset":
        """A copy with these signatures in place of its own. They take the RRset's TTL."""
        return RRset(self.owner, self.rtype, self.ttl, self.rdatas, signatures, self.ttl if signatures else 0)

    def with_ttl(self, ttl: int) -> "RRset":
        return RRset(self.owner, self.rtype, ttl, self.rdatas, self.signatures, ttl if self.signatures else 0)

    def with_owner(self, owner: bytes) -> "RRset":
        return RRset(owner, self.rtype, self.ttl, self.rdatas, self.signatures, self.signature_ttl)

    def signature_records(self) -> "RRset":
        """The signatures as an RRset of type RRSIG."""
        return RRset(self.owner, rtypes.RRSIG, self.signature_ttl, self.signatures)

    @property
    def subject(self) -> tuple[str, str]:
        """Its name and type, as a finding takes them."""
        return subject(self.owner, self.rtype)

    def canonical_form(self, owner: bytes, ttl: int) -> bytes:
        """The records as they are signed: in canonical form and order, without duplicates (RFC 4034 §6.2, §6.3)."""
        rtype = self.rtype
        rdatas = self.rdatas
        if len(rdatas) == 1:
            data = rdata.canonical(rtype, rdatas[0]) if rtype in LOWERCASED else rdatas[0]
            return owner.lower() + RECORD_HEADER.pack(rtype, IN, ttl, len(data)) + data
        ordered = sorted({rdata.canonical(rtype, data) for data in rdatas})
        return b"".join([owner.lower() + RECORD_HEADER.pack(rtype, IN, ttl, len(data)) + data for data in ordered])

    def by_original_ttl(self) -> list["RRset"]:
        """Split an RRset of SIG records by their original TTLs.

        A name's SIG records are held as one RRset, with their lowest TTL. This gives each its own TTL again.
        """
        groups: dict[int, list[bytes]] = {}
        for data in self.rdatas:
            groups.setdefault(Rrsig.from_wire(data).original_ttl, []).append(data)
        if self.signatures or min(groups, default=None) != self.ttl or max(groups) > MAX_TTL:
            return [self]
        return [RRset(self.owner, self.rtype, ttl, tuple(group)) for ttl, group in groups.items()]

    def to_lines(self, owner: str | None = None) -> list[str]:
        """The RRset as lines of a master file: a record a line, then its signatures.

        `owner` spares the conversion where the caller has the owner's text.
        """
        owner = owner or names.to_text(self.owner)
        rtype = self.rtype
        if rtype == rtypes.SIG:
            parts = self.by_original_ttl()
            if len(parts) > 1:
                return [line for part in parts for line in part.to_lines(owner)]
        start = f"{owner}\t{self.ttl}\tIN\t{rtypes.to_text(rtype)}\t"
        lines = []
        for data in self.rdatas:
            lines.append(start + rdata.to_text(rtype, data))
        for data in self.signatures:
            lines.append(f"{owner}\t{self.signature_ttl}\tIN\tRRSIG\t{rdata.signature_to_text(data)}")
        return lines


def subject(name: bytes, rtype: int) -> tuple[str, str]:
    """A name and a type, as a finding takes them."""
    return names.to_text(name), rtypes.to_text(rtype)


def memory_of(rrsets: Iterable[RRset]) -> int:
    """Roughly how many bytes of memory the RRsets take."""
    total = 0
    for rrset in rrsets:
        records = rrset.rdatas + rrset.signatures
        total += _MEMORY_PER_RRSET + len(rrset.owner) + _MEMORY_PER_RECORD * len(records) + sum(map(len, records))
    return total


def distinct(rtype: int, rdatas: Iterable[bytes]) -> tuple[bytes, ...]:
    """The records in canonical order and without duplicates, each as it was first spelt."""
    if rtype not in LOWERCASED:
        return tuple(sorted(set(rdatas)))
    spellings: dict[bytes, bytes] = {}
    for data in rdatas:
        spellings.setdefault(rdata.canonical(rtype, data), data)
    return tuple([spellings[data] for data in sorted(spellings)])


def serial_of(soa: RRset) -> int:
    return Soa.from_wire(soa.rdatas[0]).serial


def with_serial(soa: RRset, serial: int) -> RRset:
    """The SOA RRset with another serial, and without signatures."""
    renumbered = structs.replace(Soa.from_wire(soa.rdatas[0]), serial=serial).to_wire()
    return RRset(soa.owner, soa.rtype, soa.ttl, (renumbered, *soa.rdatas[1:]))


def negative_ttl(soa: RRset) -> int:
    """How long a denial may be cached (RFC 2308 §3, RFC 9077 §3)."""
    return min(soa.ttl, Soa.from_wire(soa.rdatas[0]).minimum)

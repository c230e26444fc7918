"""Hold a zone's NSEC or NSEC3 records to the chain that its names call for."""

from bisect import bisect_left
from collections.abc import Iterator, Set

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.dnssec.denial_chain import Nsec3Entries, Nsec3Entry, listed_types
from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.wire import bitmaps, fields, names, rtypes
from rootward.wire.records import OPT_OUT, Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset, subject
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import NodeRole

_DENIAL_ONLY = frozenset({rtypes.NSEC, rtypes.RRSIG})


class NsecRun(Struct):
    """A stretch of the NSEC chain whose inner links have been checked."""

    first: bytes | None = None
    last: RRset | None = None

    def add(self, node: Node, standing: NodeRole) -> Iterator[Finding]:
        """RFC 4035 §2.3."""
        rrset = node.get(rtypes.NSEC)
        rrset = rrset if rrset and rrset.rdatas else None
        types = listed_types(node, standing)
        if types <= _DENIAL_ONLY:
            if rrset:
                cause = "is below a zone cut" if standing.is_hidden else "is at a name that has no data"
                yield faults.DENIAL_UNEXPECTED(*rrset.subject, cause=cause)
            return
        owner = owner_of(node)
        yield from self.join(NsecRun(owner, rrset))
        if rrset is None:
            yield faults.DENIAL_MISSING(*subject(owner, rtypes.NSEC), detail="")
        elif len(rrset.rdatas) > 1:
            yield faults.DENIAL_UNEXPECTED(*rrset.subject, cause="is one of several at this name")
        elif (found := Nsec.from_wire(rrset.rdatas[0]).types) != types:
            yield wrong_bitmap(rrset.subject, found, types)

    def join(self, following: "NsecRun") -> Iterator[Finding]:
        if following.first is None:
            return
        if self.last and (found := Nsec.from_wire(self.last.rdatas[0]).next_name).lower() != following.first.lower():
            expected = names.to_text(following.first)
            yield faults.DENIAL_CHAIN_BROKEN(*self.last.subject, found=names.to_text(found), expected=expected)
        self.first, self.last = self.first or following.first, following.last


def wrong_bitmap(where: tuple[str, str], found: Set[int], expected: Set[int]) -> Finding:
    return faults.DENIAL_BITMAP(*where, found=bitmaps.describe(found), expected=bitmaps.describe(expected))


class Nsec3Chain:
    """The NSEC3 records with one set of parameters (RFC 5155 §7.1)."""

    def __init__(self, apex: bytes, parameters: Nsec3Param) -> None:
        self.links = Nsec3Entries(apex, parameters)
        self._apex = apex
        self._records: dict[bytes, Nsec3] = {}

    def add(self, digest: bytes, record: Nsec3) -> Iterator[Finding]:
        if self._records.setdefault(digest, record) is not record:
            yield faults.DENIAL_UNEXPECTED(*self._subject(digest), cause="is one of several at this name")
        if record.flags & ~OPT_OUT:
            yield faults.NSEC3_UNUSABLE(*self._subject(digest), cause=f"Validators ignore the flags {record.flags}")

    def check(self) -> Iterator[Finding]:
        order = sorted(self._records)
        for digest, following in zip(order, order[1:] + order[:1], strict=True):
            if (found := self._records[digest].next_hash) != following:
                found_text, expected = fields.to_base32hex(found), fields.to_base32hex(following)
                yield faults.DENIAL_CHAIN_BROKEN(*self._subject(digest), found=found_text, expected=expected + ".")
            if digest not in self.links.by_hash:
                yield faults.DENIAL_UNEXPECTED(*self._subject(digest), cause="is the hash of no name in the zone")
        needed = {self._parent_hash(link) for digest, link in self.links.by_hash.items() if digest in self._records}
        for digest, link in self.links.by_hash.items():
            record = self._records.get(digest)
            if record is None:
                yield from self._check_absence(digest, link, order, is_needed=digest in needed)
            elif bitmaps.encode(record.types) != link.bitmap:
                yield wrong_bitmap(subject(link.name, rtypes.NSEC3), record.types, bitmaps.decode(link.bitmap))

    def _check_absence(
        self, digest: bytes, link: Nsec3Entry, order: list[bytes], *, is_needed: bool
    ) -> Iterator[Finding]:
        """Only an unsigned delegation, and what is empty above it, may be left out, and only under opt-out."""
        detail = ""
        if link.may_opt_out and not is_needed and order:
            parent = self._parent_hash(link)
            is_next_closer = parent is None or parent in self._records
            if not is_next_closer or self._records[order[bisect_left(order, digest) - 1]].opts_out:
                return
            detail = ", and the one that covers it does not opt out"
        detail = f" (its hash is {fields.to_base32hex(digest)}){detail}"
        yield faults.DENIAL_MISSING(*subject(link.name, rtypes.NSEC3), detail=detail)

    def _parent_hash(self, link: Nsec3Entry) -> bytes | None:
        """None at and just below the apex."""
        parent = names.parent(link.name)
        return nsec3.hash_name(parent, self.links.parameters) if len(parent) > len(self._apex) else None

    def _subject(self, digest: bytes) -> tuple[str, str]:
        return subject(nsec3.hashed_owner(digest, self._apex), rtypes.NSEC3)

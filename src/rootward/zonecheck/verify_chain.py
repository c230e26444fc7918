"""Check a zone's NSEC or NSEC3 records against the chain that its names call for."""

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


class NsecSegment(Struct):
    """Consecutive names of the NSEC chain, each of which has been checked to point to the next."""

    first: bytes | None = None
    """The first name, or None while the segment is empty."""
    last: RRset | None = None
    """The NSEC RRset of the last name, if that name has one."""

    def add(self, node: Node, role: NodeRole) -> Iterator[Finding]:
        """Check the next node's NSEC record, and extend the segment by it (RFC 4035 §2.3)."""
        rrset = node.get(rtypes.NSEC)
        if rrset and not rrset.rdatas:
            rrset = None
        types = listed_types(node, role)
        if types <= _DENIAL_ONLY:
            if rrset:
                cause = "is below a zone cut" if role.is_hidden else "is at a name that has no data"
                yield faults.DENIAL_UNEXPECTED(*rrset.subject, cause=cause)
            return
        owner = owner_of(node)
        yield from self.join(NsecSegment(owner, rrset))
        if rrset is None:
            yield faults.DENIAL_MISSING(*subject(owner, rtypes.NSEC), detail="")
        elif len(rrset.rdatas) > 1:
            yield faults.DENIAL_UNEXPECTED(*rrset.subject, cause="is one of several at this name")
        else:
            in_bitmap = Nsec.from_wire(rrset.rdatas[0]).types
            if in_bitmap != types:
                yield wrong_bitmap(rrset.subject, in_bitmap, types)

    def join(self, following: "NsecSegment") -> Iterator[Finding]:
        """Check that this segment's last NSEC points to the following segment, and append that segment."""
        if following.first is None:
            return
        if self.last:
            next_name = Nsec.from_wire(self.last.rdatas[0]).next_name
            if next_name.lower() != following.first.lower():
                expected = names.to_text(following.first)
                yield faults.DENIAL_CHAIN_BROKEN(*self.last.subject, found=names.to_text(next_name), expected=expected)
        self.first = self.first or following.first
        self.last = following.last


def wrong_bitmap(where: tuple[str, str], found: Set[int], expected: Set[int]) -> Finding:
    return faults.DENIAL_BITMAP(*where, found=bitmaps.describe(found), expected=bitmaps.describe(expected))


class Nsec3Chain:
    """The NSEC3 records with one set of parameters, and the names that they must cover (RFC 5155 §7.1)."""

    def __init__(self, apex: bytes, parameters: Nsec3Param) -> None:
        self.expected = Nsec3Entries(apex, parameters)
        self._apex = apex
        self._records: dict[bytes, Nsec3] = {}

    def add(self, digest: bytes, record: Nsec3) -> Iterator[Finding]:
        """Add one of the zone's NSEC3 records, and report what is wrong with the record by itself."""
        if self._records.setdefault(digest, record) is not record:
            yield faults.DENIAL_UNEXPECTED(*self._subject(digest), cause="is one of several at this name")
        if record.flags & ~OPT_OUT:
            yield faults.NSEC3_UNUSABLE(*self._subject(digest), cause=f"Validators ignore the flags {record.flags}")

    def check(self) -> Iterator[Finding]:
        """Check the chain, once all its records and expected names have been added."""
        hashes = sorted(self._records)
        yield from self._check_records(hashes)
        yield from self._check_names(hashes)

    def _check_records(self, hashes: list[bytes]) -> Iterator[Finding]:
        """Check that each record points to the next record, and stands for a name of the zone."""
        for digest, following in zip(hashes, hashes[1:] + hashes[:1], strict=True):
            next_hash = self._records[digest].next_hash
            if next_hash != following:
                expected = fields.to_base32hex(following) + "."
                yield faults.DENIAL_CHAIN_BROKEN(
                    *self._subject(digest), found=fields.to_base32hex(next_hash), expected=expected
                )
            if digest not in self.expected.by_hash:
                yield faults.DENIAL_UNEXPECTED(*self._subject(digest), cause="is the hash of no name in the zone")

    def _check_names(self, hashes: list[bytes]) -> Iterator[Finding]:
        """Check that each name has a record that lists its types, or may go without one."""
        entries = self.expected.by_hash
        parents_of_records = {self._parent_hash(entry) for digest, entry in entries.items() if digest in self._records}
        for digest, entry in entries.items():
            record = self._records.get(digest)
            if record is None:
                yield from self._check_absence(digest, entry, hashes, child_has_record=digest in parents_of_records)
            elif bitmaps.encode(record.types) != entry.bitmap:
                yield wrong_bitmap(subject(entry.name, rtypes.NSEC3), record.types, bitmaps.decode(entry.bitmap))

    def _check_absence(
        self, digest: bytes, entry: Nsec3Entry, hashes: list[bytes], *, child_has_record: bool
    ) -> Iterator[Finding]:
        """Report a name that has no NSEC3 record.

        Only an unsigned delegation, and the empty non-terminals above it, may be left out, and only under opt-out.
        """
        remark = ""
        if entry.may_opt_out and not child_has_record and hashes:
            parent = self._parent_hash(entry)
            is_next_closer = parent is None or parent in self._records
            if not is_next_closer:
                return
            covering = self._records[hashes[bisect_left(hashes, digest) - 1]]
            if covering.opts_out:
                return
            remark = ", and the one that covers it does not opt out"
        detail = f" (its hash is {fields.to_base32hex(digest)}){remark}"
        yield faults.DENIAL_MISSING(*subject(entry.name, rtypes.NSEC3), detail=detail)

    def _parent_hash(self, entry: Nsec3Entry) -> bytes | None:
        """The hash of the name's parent. None at and just below the apex."""
        parent = names.parent(entry.name)
        if len(parent) <= len(self._apex):
            return None
        return nsec3.hash_name(parent, self.expected.parameters)

    def _subject(self, digest: bytes) -> tuple[str, str]:
        return subject(nsec3.hashed_owner(digest, self._apex), rtypes.NSEC3)

"""Gather records into RRsets and nodes."""

from collections.abc import Sequence

from msgspec import Struct

from rootward import limits
from rootward.findings import files as faults
from rootward.findings.legacy import RECORD_FORBIDDEN
from rootward.findings.model import Finding, FindingLog
from rootward.wire import names, rtypes
from rootward.wire.message import HEADER
from rootward.wire.records import Rrsig, type_covered
from rootward.wire.rrset import RRset, distinct, subject
from rootward.zone.nodes import pack, rrsets_of

_RECORD_OVERHEAD = 12
"""The bytes of a record in a message, apart from its data: a compressed owner, type, class, TTL and length."""
_QUESTION_OVERHEAD = 4
_SIZE_CHECK_INTERVAL = 64
"""The size of a growing RRset is checked each time that it has gained this many records."""
_SURELY_SMALL = 30_000
"""One record and one signature of this many bytes each still fit in a message."""


class RRsetTooLarge(Exception):
    """Raised for an RRset that fits in no message."""

    def __init__(self, finding: Finding) -> None:
        self.finding = finding


class _Draft(Struct, array_like=True, gc=False):
    """An RRset that can still grow. It has the same fields as `RRset`, and so packs as one."""

    owner: bytes
    rtype: int
    ttl: int
    rdatas: list[bytes]
    signatures: list[bytes]
    signature_ttl: int


class Tables(Struct):
    """Packed nodes by key, in the order that they were first met."""

    nodes: dict[bytes, bytes] = {}
    hashed: dict[bytes, bytes] = {}

    def absorb(self, other: "Tables", log: FindingLog) -> None:
        """Add the nodes of `other`, merging those that both have."""
        for table, additions in ((self.nodes, other.nodes), (self.hashed, other.hashed)):
            shared_keys = additions.keys() & table.keys()
            merged = {key: _merge(table[key], additions[key], log) for key in shared_keys}
            table |= additions
            table |= merged


class Builder:
    """Takes records in any order, and gives packed nodes. Its methods raise RRsetTooLarge."""

    def __init__(self, log: FindingLog) -> None:
        self._log = log
        self._drafts: dict[bytes, dict[int, _Draft]] = {}
        self._owner = b""
        self._node: dict[int, _Draft] = {}
        self._to_finish: list[_Draft] = []
        """The drafts that may be unsorted or too large. Most RRsets are one small record, and need no more work."""
        self._mixed_ttls: set[int] = set()
        """The `id` of each draft whose records came with different TTLs."""

    def __len__(self) -> int:
        return len(self._drafts)

    def add(self, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        if owner is not self._owner:
            self._owner = owner
            self._node = self._drafts.setdefault(names.sort_key(owner), {})
        if rtype == rtypes.SIG:
            self._check_sig_ttl(owner, ttl, rdata)
        is_signature = rtype == rtypes.RRSIG
        covered = type_covered(rdata) if is_signature else rtype
        draft = self._node.get(covered)
        if draft is None:
            draft = self._node[covered] = _Draft(owner, covered, 0, [], [], 0)
        records = draft.signatures if is_signature else draft.rdatas
        if records:
            self._add_another(draft, records, rtype, ttl)
        elif is_signature:
            draft.signature_ttl = ttl
        else:
            draft.ttl = ttl
        if len(rdata) > _SURELY_SMALL:
            self._to_finish.append(draft)
        records.append(rdata)

    def _check_sig_ttl(self, owner: bytes, ttl: int, rdata: bytes) -> None:
        """Report a SIG whose TTL is above its original TTL.

        This cannot wait for `verify`, since a name's SIGs are held with only their lowest TTL.
        """
        original_ttl = Rrsig.from_wire(rdata).original_ttl
        if ttl > original_ttl:
            section = "RFC 2065 §2.3.1 and the 2002 draft's §3.1.4"
            cause = f"its TTL, {ttl}, is above its original TTL, {original_ttl}"
            self._log.add(RECORD_FORBIDDEN(*subject(owner, rtypes.SIG), section=section, cause=cause))

    def _add_another(self, draft: _Draft, records: list[bytes], rtype: int, ttl: int) -> None:
        """Prepare a draft for a further record: keep the lowest TTL, and watch the size."""
        if rtype == rtypes.RRSIG:
            draft.signature_ttl = min(ttl, draft.signature_ttl)
        elif ttl != draft.ttl:
            draft.ttl = min(ttl, draft.ttl)
            self._mixed_ttls.add(id(draft))
        if len(records) == 1:
            self._to_finish.append(draft)
        elif len(records) % _SIZE_CHECK_INTERVAL == 0 and _size(records) > 2 * limits.RRSET_SIZE.value:
            _finish(draft)  # It drops the duplicates or refuses the RRset, so memory stays bounded.

    def take(self) -> Tables:
        """Pack and hand over all that was added since the last call."""
        unique_drafts = {id(draft): draft for draft in self._to_finish}
        for draft in unique_drafts.values():
            _finish(draft)
            if id(draft) in self._mixed_ttls and draft.rtype != rtypes.SIG:
                self._log.add(faults.TTL_DIFFERS(*subject(draft.owner, draft.rtype), ttl=draft.ttl))
        tables = Tables()
        for key, node in self._drafts.items():
            if rtypes.NSEC3 in node:
                tables.hashed[key] = pack({rtypes.NSEC3: node.pop(rtypes.NSEC3)})
            if node:
                tables.nodes[key] = pack(node)
        self._drafts = {}
        self._owner = b""
        self._to_finish = []
        self._mixed_ttls = set()
        return tables


def _finish(draft: _Draft) -> None:
    """Sort a draft's records and drop the duplicates. Raises RRsetTooLarge."""
    if len(draft.rdatas) > 1:
        draft.rdatas[:] = distinct(draft.rtype, draft.rdatas)
    if len(draft.signatures) > 1:
        draft.signatures[:] = distinct(rtypes.RRSIG, draft.signatures)
    rrset = RRset(draft.owner, draft.rtype, draft.ttl, tuple(draft.rdatas), tuple(draft.signatures))
    if message_size(rrset) > limits.RRSET_SIZE.value:
        raise RRsetTooLarge(too_large(rrset))


def message_size(rrset: RRset) -> int:
    """The size of the smallest response that holds the RRset."""
    return HEADER.size + len(rrset.owner) + _QUESTION_OVERHEAD + _size(rrset.rdatas + rrset.signatures)


def _size(records: Sequence[bytes]) -> int:
    return sum(map(len, records)) + _RECORD_OVERHEAD * len(records)


def too_large(rrset: RRset) -> Finding:
    what = "The {1} RRset of {0}".format(*rrset.subject)
    return faults.FILE_LIMIT(*rrset.subject, what=what, limit=limits.RRSET_SIZE, fix="spread it over several names.")


def _merge(first: bytes, second: bytes, log: FindingLog) -> bytes:
    """Join two packed parts of one node."""
    builder = Builder(log)
    for rrset in rrsets_of((first, second)):
        for rdata in rrset.rdatas:
            builder.add(rrset.owner, rrset.rtype, rrset.ttl, rdata)
        for rdata in rrset.signatures:
            builder.add(rrset.owner, rtypes.RRSIG, rrset.signature_ttl, rdata)
    tables = builder.take()
    (packed,) = (tables.nodes | tables.hashed).values()
    return packed

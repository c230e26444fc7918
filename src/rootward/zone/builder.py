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
_WEIGH_EVERY = 64
_SURELY_SMALL = 30_000


class RRsetTooLarge(Exception):
    def __init__(self, finding: Finding) -> None:
        self.finding = finding


class _Draft(Struct, array_like=True, gc=False):
    """An RRset that can still grow. It has the same fields, and so packs as one."""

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
        for mine, theirs in ((self.nodes, other.nodes), (self.hashed, other.hashed)):
            merged = {key: _merge(mine[key], theirs[key], log) for key in theirs.keys() & mine.keys()}
            mine |= theirs
            mine |= merged


class Builder:
    def __init__(self, log: FindingLog) -> None:
        self._log = log
        self._drafts: dict[bytes, dict[int, _Draft]] = {}
        self._owner = b""
        self._node: dict[int, _Draft] = {}
        self._to_finish: list[_Draft] = []
        """Those that may be out of order or too large. Most RRsets are one small record, and need no more work."""
        self._mixed_ttls: set[int] = set()

    def __len__(self) -> int:
        return len(self._drafts)

    def add(self, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        if owner is not self._owner:
            self._owner, self._node = owner, self._drafts.setdefault(names.sort_key(owner), {})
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
        """It cannot wait for `verify`, since a name's SIGs are held with only their lowest TTL."""
        if ttl > (original := Rrsig.from_wire(rdata).original_ttl):
            section = "RFC 2065 §2.3.1 and the 2002 draft's §3.1.4"
            cause = f"its TTL, {ttl}, is above its original TTL, {original}"
            self._log.add(RECORD_FORBIDDEN(*subject(owner, rtypes.SIG), section=section, cause=cause))

    def _add_another(self, draft: _Draft, records: list[bytes], rtype: int, ttl: int) -> None:
        if rtype == rtypes.RRSIG:
            draft.signature_ttl = min(ttl, draft.signature_ttl)
        elif ttl != draft.ttl:
            draft.ttl = min(ttl, draft.ttl)
            self._mixed_ttls.add(id(draft))
        if len(records) == 1:
            self._to_finish.append(draft)
        elif len(records) % _WEIGH_EVERY == 0 and _size(records) > 2 * limits.RRSET_SIZE.value:
            _finish(draft)  # It drops the duplicates or refuses the RRset, so memory stays bounded.

    def take(self) -> Tables:
        """All that was added since the last call."""
        for draft in {id(draft): draft for draft in self._to_finish}.values():
            _finish(draft)
            if id(draft) in self._mixed_ttls and draft.rtype != rtypes.SIG:
                self._log.add(faults.TTL_DIFFERS(*subject(draft.owner, draft.rtype), ttl=draft.ttl))
        tables = Tables()
        for key, node in self._drafts.items():
            if rtypes.NSEC3 in node:
                tables.hashed[key] = pack({rtypes.NSEC3: node.pop(rtypes.NSEC3)})
            if node:
                tables.nodes[key] = pack(node)
        self._drafts, self._owner, self._to_finish, self._mixed_ttls = {}, b"", [], set()
        return tables


def _finish(draft: _Draft) -> None:
    if len(draft.rdatas) > 1:
        draft.rdatas[:] = distinct(draft.rtype, draft.rdatas)
    if len(draft.signatures) > 1:
        draft.signatures[:] = distinct(rtypes.RRSIG, draft.signatures)
    rrset = RRset(draft.owner, draft.rtype, draft.ttl, tuple(draft.rdatas), tuple(draft.signatures))
    if message_size(rrset) > limits.RRSET_SIZE.value:
        raise RRsetTooLarge(too_large(rrset))


def message_size(rrset: RRset) -> int:
    """Of the smallest response that holds it."""
    return HEADER.size + len(rrset.owner) + 4 + _size(rrset.rdatas + rrset.signatures)


def _size(records: Sequence[bytes]) -> int:
    return sum(map(len, records)) + _RECORD_OVERHEAD * len(records)


def too_large(rrset: RRset) -> Finding:
    what = "The {1} RRset of {0}".format(*rrset.subject)
    return faults.FILE_LIMIT(*rrset.subject, what=what, limit=limits.RRSET_SIZE, fix="spread it over several names.")


def _merge(first: bytes, second: bytes, log: FindingLog) -> bytes:
    """Two parts of one node."""
    builder = Builder(log)
    for rrset in rrsets_of((first, second)):
        for rdata in rrset.rdatas:
            builder.add(rrset.owner, rrset.rtype, rrset.ttl, rdata)
        for rdata in rrset.signatures:
            builder.add(rrset.owner, rtypes.RRSIG, rrset.signature_ttl, rdata)
    tables = builder.take()
    (packed,) = (tables.nodes | tables.hashed).values()
    return packed

"""Gather records into RRsets and nodes."""

from msgspec import Struct

from rootward import limits
from rootward.findings import files as faults
from rootward.findings.model import Finding, FindingLog
from rootward.wire import names, rtypes
from rootward.wire.message import HEADER
from rootward.wire.records import type_covered
from rootward.wire.rrset import RRset, distinct
from rootward.zone.nodes import Node, pack, unpack

_RECORD_OVERHEAD = 12
_MOST_RECORDS = limits.RRSET_SIZE.value // _RECORD_OVERHEAD
_NO_TTL = -1


class RRsetTooLarge(Exception):
    def __init__(self, finding: Finding) -> None:
        self.finding = finding


class _Draft(Struct, gc=False):
    owner: bytes
    rdatas: list[bytes]
    signatures: list[bytes]
    ttl: int = _NO_TTL
    signature_ttl: int = _NO_TTL
    ttl_differs: bool = False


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

    def __len__(self) -> int:
        return len(self._drafts)

    def add(self, owner: bytes, rtype: int, ttl: int, rdata: bytes) -> None:
        if owner is not self._owner:
            self._owner, self._node = owner, self._drafts.setdefault(names.sort_key(owner), {})
        covered = type_covered(rdata) if rtype == rtypes.RRSIG else rtype
        draft = self._node.get(covered)
        if draft is None:
            draft = self._node[covered] = _Draft(owner, [], [])
        if rtype == rtypes.RRSIG:
            records = draft.signatures
            draft.signature_ttl = min(ttl, draft.signature_ttl) if records else ttl
        else:
            records = draft.rdatas
            if ttl != draft.ttl:
                draft.ttl_differs |= bool(records)
                draft.ttl = min(ttl, draft.ttl) if records else ttl
        records.append(rdata)
        if len(records) > 2 * _MOST_RECORDS:
            records[:] = distinct(rtype, records)
            _check_size(RRset(owner, covered, ttl, tuple(records)))

    def take(self) -> Tables:
        """All that was added since the last call."""
        tables = Tables()
        for key, drafts in self._drafts.items():
            node = {rtype: _finish(rtype, draft, self._log) for rtype, draft in drafts.items()}
            if rtypes.NSEC3 in node:
                tables.hashed[key] = pack({rtypes.NSEC3: node.pop(rtypes.NSEC3)})
            if node:
                tables.nodes[key] = pack(node)
        self._drafts, self._owner = {}, b""
        return tables


def _finish(rtype: int, draft: _Draft, log: FindingLog) -> RRset:
    rdatas, signatures = draft.rdatas, draft.signatures
    rrset = RRset(
        draft.owner,
        rtype,
        draft.ttl if rdatas else 0,
        tuple(rdatas) if len(rdatas) < 2 else distinct(rtype, rdatas),
        tuple(signatures) if len(signatures) < 2 else distinct(rtypes.RRSIG, signatures),
        draft.signature_ttl if signatures else 0,
    )
    if draft.ttl_differs:
        log.add(faults.TTL_DIFFERS(*rrset.subject, ttl=rrset.ttl))
    if len(rdatas) > 1 or len(signatures) > 1 or (rdatas and len(rdatas[0]) > 60_000):
        _check_size(rrset)
    return rrset


def message_size(rrset: RRset) -> int:
    """Of the smallest response that holds it."""
    records = rrset.rdatas + rrset.signatures
    return HEADER.size + len(rrset.owner) + 4 + sum(map(len, records)) + _RECORD_OVERHEAD * len(records)


def too_large(rrset: RRset) -> Finding:
    what = "The {1} RRset of {0}".format(*rrset.subject)
    return faults.FILE_LIMIT(*rrset.subject, what=what, limit=limits.RRSET_SIZE, fix="spread it over several names.")


def _check_size(rrset: RRset) -> None:
    if message_size(rrset) > limits.RRSET_SIZE.value:
        raise RRsetTooLarge(too_large(rrset))


def _merge(first: bytes, second: bytes, log: FindingLog) -> bytes:
    node: Node = unpack(first)
    for rtype, new in unpack(second).items():
        old = node.get(rtype)
        node[rtype] = new if old is None else _finish(rtype, _combined(old, new), log)
    return pack(node)


def _combined(first: RRset, second: RRset) -> _Draft:
    ttls = {part.ttl for part in (first, second) if part.rdatas}
    signature_ttl = min((part.signature_ttl for part in (first, second) if part.signatures), default=0)
    rdatas, signatures = [*first.rdatas, *second.rdatas], [*first.signatures, *second.signatures]
    return _Draft(first.owner, rdatas, signatures, min(ttls, default=0), signature_ttl, len(ttls) > 1)

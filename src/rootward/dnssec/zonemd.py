"""Compute and check ZONEMD, the digest of a whole zone (RFC 8976)."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.wire import rtypes
from rootward.wire.records import Zonemd
from rootward.wire.rrset import subject
from rootward.zone.nodes import unpack
from rootward.zone.zone import Zone

SIMPLE = 1
"""The only scheme."""
SHA384 = 1
SHA512 = 2
_HASHES = {SHA384: "sha384", SHA512: "sha512"}


class DigestCheck(NamedTuple):
    """Whether any of a zone's digests matches, and what is wrong with the rest."""

    is_verified: bool
    findings: list[Finding]


def is_known(record: Zonemd) -> bool:
    return record.scheme == SIMPLE and record.hash_algorithm in _HASHES


def placeholder(serial: int, algorithm: int) -> Zonemd:
    """A well-formed record whose digest is all zeros, to stand in a zone until it is signed (RFC 8976 §3.1)."""
    return Zonemd(serial, SIMPLE, algorithm, bytes(hashlib.new(_HASHES[algorithm]).digest_size))


def digests(zone: Zone, algorithms: Iterable[int]) -> dict[int, bytes]:
    """The zone's digest by each hash algorithm.

    It covers every record in canonical order, except the apex's ZONEMD and its signatures (RFC 8976 §3.3.1).
    """
    hashes = {algorithm: hashlib.new(_HASHES[algorithm]) for algorithm in algorithms}
    for index, packed in enumerate(zone.packed_nodes()):
        is_apex = index == 0
        parts = []  # They sort by type, and the RRSIGs among themselves by the type that they cover.
        for rtype, rrset in unpack(packed).items():
            if is_apex and rtype == rtypes.ZONEMD:
                continue
            parts.append((rtype, 0, rrset.canonical_form(rrset.owner, rrset.ttl)))
            if rrset.signatures:
                signatures = rrset.signature_records()
                parts.append((rtypes.RRSIG, rtype + 1, signatures.canonical_form(rrset.owner, signatures.ttl)))
        data = b"".join([part for _, _, part in sorted(parts)])
        for hasher in hashes.values():
            hasher.update(data)
    return {algorithm: hasher.digest() for algorithm, hasher in hashes.items()}


def check(zone: Zone) -> DigestCheck:
    """Check a zone against its ZONEMD records. One match is enough (RFC 8976 §4)."""
    records = [Zonemd.from_wire(data) for data in zone.apex_rdatas(rtypes.ZONEMD)]
    where = subject(zone.apex, rtypes.ZONEMD)
    known = [record for record in records if is_known(record)]
    copies = Counter(record.hash_algorithm for record in known)
    computed = digests(zone, copies.keys()) if known else {}
    causes = [_why_mismatched(record, zone.serial, computed, copies) for record in known]
    is_verified = None in causes

    findings = [faults.ZONEMD_MISMATCH(*where, cause=cause) for cause in dict.fromkeys(causes) if cause]
    if is_verified:
        findings = [finding.as_warning() for finding in findings]
    for record in records:
        if not is_known(record):
            findings.append(faults.ZONEMD_UNKNOWN(*where, scheme=record.scheme, hash=record.hash_algorithm))
    return DigestCheck(is_verified, findings)


def _why_mismatched(record: Zonemd, serial: int, computed: dict[int, bytes], copies: Counter[int]) -> str | None:
    """Why a ZONEMD record does not match the zone, or None if it does."""
    name = _HASHES[record.hash_algorithm].upper()
    expected = computed[record.hash_algorithm]
    if copies[record.hash_algorithm] > 1:
        return f"there are several {name} digests, so none of them counts"
    if record.serial != serial:
        return f"the digest is for serial {record.serial}, but the zone's is {serial}"
    if len(record.digest) != len(expected):
        return f"a {name} digest has {len(expected)} bytes, not {len(record.digest)}"
    if record.digest != expected:
        return f"its {name} starts {expected[:8].hex()}, not {record.digest[:8].hex()}"
    return None

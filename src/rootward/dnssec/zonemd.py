"""The digest of a whole zone (RFC 8976)."""

import hashlib
from collections import Counter
from collections.abc import Iterable

from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.wire import rtypes
from rootward.wire.records import Zonemd
from rootward.wire.rrset import subject
from rootward.zone.nodes import unpack
from rootward.zone.zone import Zone

SIMPLE, SHA384 = 1, 1
_HASHES = {SHA384: "sha384", 2: "sha512"}


def is_known(record: Zonemd) -> bool:
    return record.scheme == SIMPLE and record.hash_algorithm in _HASHES


def digests(zone: Zone, algorithms: Iterable[int]) -> dict[int, bytes]:
    """RFC 8976 §3.3.1: every record in canonical order, but for the apex's ZONEMD and its signatures."""
    hashes = {algorithm: hashlib.new(_HASHES[algorithm]) for algorithm in algorithms}
    for index, packed in enumerate(zone.packed_nodes()):
        parts = []
        for rtype, rrset in unpack(packed).items():
            if index or rtype != rtypes.ZONEMD:
                parts.append((rtype, 0, rrset.canonical_form(rrset.owner, rrset.ttl)))
                if rrset.signatures:
                    signatures = rrset.signature_records()
                    parts.append((rtypes.RRSIG, rtype + 1, signatures.canonical_form(rrset.owner, signatures.ttl)))
        data = b"".join([part for _, _, part in sorted(parts)])
        for state in hashes.values():
            state.update(data)
    return {algorithm: state.digest() for algorithm, state in hashes.items()}


def check(zone: Zone) -> tuple[bool, list[Finding]]:
    """RFC 8976 §4: whether any digest matches, and what is wrong with the rest. One match is enough."""
    records = [Zonemd.from_wire(data) for data in zone.apex_rdatas(rtypes.ZONEMD)]
    where = subject(zone.apex, rtypes.ZONEMD)
    known = [record for record in records if is_known(record)]
    computed = digests(zone, {record.hash_algorithm for record in known}) if known else {}
    copies = Counter(record.hash_algorithm for record in known)
    causes = [_mismatch(record, zone.serial, computed, copies) for record in known]
    verified = None in causes
    mismatches = [faults.ZONEMD_MISMATCH(*where, cause=cause) for cause in dict.fromkeys(causes) if cause]
    unknown = [
        faults.ZONEMD_UNKNOWN(*where, scheme=r.scheme, hash=r.hash_algorithm) for r in records if not is_known(r)
    ]
    return verified, [finding.as_warning() if verified else finding for finding in mismatches] + unknown


def _mismatch(record: Zonemd, serial: int, computed: dict[int, bytes], copies: Counter[int]) -> str | None:
    name, expected = _HASHES[record.hash_algorithm].upper(), computed[record.hash_algorithm]
    if copies[record.hash_algorithm] > 1:
        return f"there are several {name} digests, so none of them counts"
    if record.serial != serial:
        return f"the digest is for serial {record.serial}, but the zone's is {serial}"
    if len(record.digest) != len(expected):
        return f"a {name} digest has {len(expected)} bytes, not {len(record.digest)}"
    return (
        None if record.digest == expected else f"its {name} starts {expected[:8].hex()}, not {record.digest[:8].hex()}"
    )

"""Trust anchors (RFC 4035 §4.4). A DNSKEY anchor is held as its DS, so that one rule serves both."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.keys import ds
from rootward.wire import rtypes
from rootward.wire.records import Dnskey, Ds
from rootward.zone.reader import read_rrsets

Anchors = dict[bytes, tuple[Ds, ...]]
"""By the zone's name in lower case."""

ROOT_ANCHORS = (
    ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
    ". IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
)


def from_texts(texts: Iterable[str] | None) -> Anchors:
    """None gives the root's anchors, and no texts give no anchors."""
    listed = ROOT_ANCHORS if texts is None else [texts] if isinstance(texts, str) else list(texts)
    return merged(_read(io.BytesIO(text.strip().encode()), "<anchor>") for text in listed)


def from_files(paths: Iterable[Path]) -> Anchors:
    def read(path: Path) -> Anchors:
        with path.open("rb") as stream:
            return _read(stream, str(path))

    return merged(map(read, paths))


def merged(parts: Iterable[Anchors]) -> Anchors:
    anchors: Anchors = {}
    for part in parts:
        for zone, records in part.items():
            anchors[zone] = anchors.get(zone, ()) + records
    return anchors


def _read(stream: BinaryIO, source: str) -> Anchors:
    parts = []
    for rrset in read_rrsets(stream, source):
        if rrset.rtype == rtypes.DS and rrset.rdatas:
            parts.append({rrset.owner.lower(): tuple(map(Ds.from_wire, rrset.rdatas))})
        elif rrset.rtype == rtypes.DNSKEY and rrset.rdatas:
            parts.append(
                {rrset.owner.lower(): tuple(ds.make_ds(rrset.owner, Dnskey.from_wire(key)) for key in rrset.rdatas)}
            )
    if not parts:
        raise Error(faults.ANCHOR_FILE(source=source, cause="it has no DS or DNSKEY record"))
    return merged(parts)


def strongest(records: Iterable[Ds], algorithms: Iterable[int]) -> list[Ds]:
    """The records worth following: of a known digest (RFC 6840 §5.2), and SHA-1 only if need be (RFC 4509 §3)."""
    allowed = set(algorithms)
    usable = [record for record in records if record.algorithm in allowed and record.digest_type in ds.DIGESTS]
    return [record for record in usable if record.digest_type != ds.SHA1] or usable


def entry_keys(zone: bytes, records: Iterable[Ds], keys: Iterable[Dnskey]) -> list[Dnskey]:
    """RFC 4035 §5.2: the zone keys that the records name. A revoked key is no way in (RFC 5011 §2.1)."""
    wanted = set(records)
    digests = {record.digest_type for record in wanted} & ds.DIGESTS.keys()
    usable = (key for key in keys if key.is_zone_key and not key.is_revoked)
    return [key for key in usable if any(ds.make_ds(zone, key, digest) in wanted for digest in digests)]

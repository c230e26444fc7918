"""Trust anchors (RFC 4035 §4.4). A DNSKEY anchor is held as its DS, so that one rule serves both."""

import hashlib
import re
import textwrap
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from rootward import text_files
from rootward.dnssec import anchor_formats, pasted
from rootward.dnssec.signatures import verifier_for
from rootward.findings import files as faults
from rootward.findings import resolving
from rootward.findings.errors import Error, ZoneError
from rootward.findings.model import Finding
from rootward.findings.secrecy import redacted
from rootward.keys import ds
from rootward.keys.algorithms import UnusableKey
from rootward.keys.policy import HISTORIC, AlgorithmPolicy, describe_algorithm
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.errors import TextError
from rootward.wire.records import REVOKE, SECURE_ENTRY_POINT, Dnskey, Ds

Anchors = dict[bytes, tuple[Ds, ...]]
"""By the zone's name in lower case."""

ROOT_ANCHORS = (
    ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
    ". IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
)
_ONE_DS = re.compile(r"([\w.-]+)\s+(?:\d+\s+)?(?:IN\s+)?DS\s+(\d+)\s+(\d+)\s+(\d+)\s+((?:[0-9A-Fa-f]{2})+)", re.ASCII)


class Anchor(NamedTuple):
    zone: bytes
    ds: Ds
    is_static: bool
    """Its source says that it must not be followed by RFC 5011."""
    key: Dnskey | None = None
    """If it was given as a DNSKEY."""


def from_texts(texts: Iterable[str] | None, zone: bytes | None = None) -> Anchors:
    return by_zone(read_texts(texts, int(time.time()), zone))


def read_texts(texts: Iterable[str] | None, now: int, zone: bytes | None = None) -> list[Anchor]:
    """None gives the root's anchors, and no texts give no anchors."""
    if isinstance(texts, bytes | bytearray | Mapping):
        raise TypeError(f"trust anchors are a text or a list of texts, and not {type(texts).__name__}")
    listed = ROOT_ANCHORS if texts is None else [texts] if isinstance(texts, str) else list(texts)
    for text in listed:
        if not isinstance(text, str):
            raise TypeError(f"a trust anchor is text, such as a DS record, and not {type(text).__name__}")
    trimmed = (textwrap.dedent(text_files.unwrapped(text)).strip() for text in listed)
    return [anchor for text in trimmed for anchor in _read_text(text, now, zone)]


def _read_text(text: str, now: int, zone: bytes | None) -> list[Anchor]:
    """A program that is given a DS of the wrong length still runs. No key can match it, so it fails closed."""
    try:
        return _read(text, "<anchor>", now, zone)
    except ZoneError as error:
        match = _ONE_DS.fullmatch(text)
        if not match or int(match[2]) > 0xFFFF or max(int(match[3]), int(match[4])) > 0xFF:
            raise
        warnings.warn(f"no key can match this trust anchor: {error}", stacklevel=1)
        record = Ds(int(match[2]), int(match[3]), int(match[4]), bytes.fromhex(match[5]))
        return [Anchor(names.from_text(match[1]).lower(), record, True)]


def read_files(paths: Iterable[Path], now: int, zone: bytes | None = None) -> list[Anchor]:
    """`zone` is the owner of the records that have none, where the anchors can be for only one zone."""
    return [anchor for path in paths for anchor in _read_file(path, now, zone)]


def _read_file(path: Path, now: int, zone: bytes | None) -> list[Anchor]:
    """FILE#ZONE states the owner, unless a file has that very name."""
    file_name, _, stated = path.name.rpartition("#")
    if not file_name or not stated or path.exists():
        return _read(text_files.read(path), str(path), now, zone)
    file = path.with_name(file_name)
    text = text_files.read(file)
    try:
        owner = names.from_text(stated).lower()
    except TextError:
        raise Error(faults.ANCHOR_FILE(source=file, cause="what follows the # is not a zone's name")) from None
    anchors = _read(text, str(file), now, owner)
    if other := next((anchor.zone for anchor in anchors if anchor.zone != owner), None):
        raise Error(faults.OWNER_DIFFERS(path=file, found=names.to_text(other), stated=names.to_text(owner)))
    return anchors


def by_zone(given: Iterable[Anchor], policy: AlgorithmPolicy = HISTORIC) -> Anchors:
    """Anchors that cannot be used give way to a higher one. With none higher they stay, and the chain judges them."""
    listed = _without_revoked(list(given))
    sound = {anchor.zone for anchor in listed if not _why_unusable(anchor, policy)}
    anchors: dict[bytes, dict[Ds, None]] = defaultdict(dict)
    for anchor in listed:
        if anchor.zone in sound or sound.isdisjoint(names.ancestry(anchor.zone)):
            anchors[anchor.zone][anchor.ds] = None
    return {zone: tuple(records) for zone, records in anchors.items()}


def _without_revoked(listed: list[Anchor]) -> list[Anchor]:
    """RFC 5011 §2.1: a key that one source lists as revoked is no anchor under any other name."""
    revoked = [(anchor.zone, anchor.key) for anchor in listed if anchor.key and anchor.key.is_revoked]
    barred = {record for zone, key in revoked for record in names_of(zone, key)}
    return [anchor for anchor in listed if anchor.ds not in barred]


def unusable(listed: Iterable[Anchor], policy: AlgorithmPolicy) -> list[Finding]:
    """A warning for each anchor from which nothing can be validated."""
    causes = ((anchor, _why_unusable(anchor, policy)) for anchor in listed)
    return [
        resolving.ANCHOR_UNUSABLE(names.to_text(anchor.zone), tag=anchor.ds.key_tag, cause=cause)
        for anchor, cause in causes
        if cause
    ]


def _why_unusable(anchor: Anchor, policy: AlgorithmPolicy) -> str | None:
    key, record = anchor.key, anchor.ds
    if record.algorithm not in policy.algorithms or (key and not policy.allows(key)):
        algorithm = describe_algorithm(key) if key else algorithm_numbers.to_text(record.algorithm)
        return f"the algorithm policy `{policy.name}` does not trust its algorithm, {algorithm}"
    if record.digest_type not in ds.DIGESTS:
        return f"its digest type {record.digest_type} is not supported"
    if len(record.digest) != hashlib.new(ds.DIGESTS[record.digest_type]).digest_size:
        return "its digest has the wrong length"
    return _why_no_way_in(key) if key else None


def _why_no_way_in(key: Dnskey) -> str | None:
    if key.is_revoked:
        return "it is revoked"
    if not key.is_zone_key:
        return "it is not a zone key"
    try:
        verifier_for(key)
    except UnusableKey as error:
        return str(error)
    return None


def _read(text: str, source: str, now: int, zone: bytes | None) -> list[Anchor]:
    try:
        return _read_for(zone, text, source, now)
    except Error as error:
        lacks_owner = error.findings[0].code == faults.OWNER_MISSING.code
        if lacks_owner and (anchors := _as_known_root_anchors(text, source, now)):
            return anchors
        raise


def _as_known_root_anchors(text: str, source: str, now: int) -> list[Anchor]:
    """A DS digest covers the owner, so a record that matches a built-in one is the root's. Empty if any does not.

    Nothing shows whose a zone-signing key is, so it is left out.
    """
    known = {anchor.ds for anchor in read_texts(None, now)}
    anchors = _read_for(names.ROOT, text, source, now)
    entry_points = [anchor for anchor in anchors if anchor.key is None or anchor.key.is_entry_point]
    is_certain = all(anchor.ds in known for anchor in entry_points)
    is_all_root = all(anchor.zone == names.ROOT for anchor in anchors)
    return entry_points if is_certain and is_all_root else []


def _read_for(zone: bytes | None, text: str, source: str, now: int) -> list[Anchor]:
    if not text.strip():
        raise Error(faults.ANCHOR_FILE(source=source, cause="it is empty"))
    try:
        lines = anchor_formats.convert(text, now)
    except ValueError as error:
        raise Error(faults.ANCHOR_FILE(source=source, cause=redacted(str(error)))) from None
    anchors = []
    for line in [anchor_formats.Line(text)] if lines is None else lines:
        for rrset in pasted.read(line.record, source, zone, at_means_root=True):
            for data in rrset.rdatas if rrset.rtype in (rtypes.DS, rtypes.DNSKEY) else ():
                key = Dnskey.from_wire(data) if rrset.rtype == rtypes.DNSKEY else None
                if key and line.is_revoked:
                    key = structs.replace(key, flags=key.flags | REVOKE)
                record = ds.make_ds(rrset.owner, key) if key else Ds.from_wire(data)
                anchors.append(Anchor(rrset.owner.lower(), record, line.is_static, key))
    if not anchors:
        cause = "it has no DS or DNSKEY record" if lines is None else "it has no entry that is valid now"
        raise Error(faults.ANCHOR_FILE(source=source, cause=cause))
    return anchors


def strongest(records: Iterable[Ds], algorithms: Iterable[int]) -> list[Ds]:
    """The records worth following: of a known digest (RFC 6840 §5.2), and SHA-1 only if need be (RFC 4509 §3)."""
    allowed = set(algorithms)
    usable = [record for record in records if record.algorithm in allowed and record.digest_type in ds.DIGESTS]
    return [record for record in usable if record.digest_type != ds.SHA1] or usable


def strongest_of_each(records: Iterable[Ds], algorithms: Iterable[int]) -> list[Ds]:
    """For trust anchors, each of which stands alone: SHA-1 gives way only to a better digest of the same key."""
    allowed, by_key = set(algorithms), defaultdict(list)
    for record in records:
        by_key[record.algorithm, record.key_tag].append(record)
    return [record for group in by_key.values() for record in strongest(group, allowed)]


def entry_keys(zone: bytes, records: Iterable[Ds], keys: Iterable[Dnskey]) -> list[Dnskey]:
    """RFC 4035 §5.2: the zone keys that the records name. A revoked key is no way in (RFC 5011 §2.1)."""
    wanted = set(records)
    digests = {record.digest_type for record in wanted} & ds.DIGESTS.keys()
    usable = (key for key in keys if key.is_zone_key and not key.is_revoked)
    return [key for key in usable if any(ds.make_ds(zone, key, digest) in wanted for digest in digests)]


def unmatched(zone: bytes, records: Iterable[Ds], keys: Iterable[Dnskey]) -> set[Ds]:
    """The records that name none of the keys."""
    return set(records).difference(*(every_ds(zone, key) for key in keys))


def every_ds(zone: bytes, key: Dnskey) -> set[Ds]:
    return {ds.make_ds(zone, key, digest_type) for digest_type in ds.DIGESTS}


def names_of(zone: bytes, key: Dnskey) -> set[Ds]:
    """Every DS by which a configuration can name the key: with any digest, and with or without the SEP flag."""
    flags = key.flags & ~REVOKE
    forms = (structs.replace(key, flags=flags), structs.replace(key, flags=flags ^ SECURE_ENTRY_POINT))
    return {ds for form in forms for ds in every_ds(zone, form)}

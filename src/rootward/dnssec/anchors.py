"""Read trust anchors, and match DS records to keys (RFC 4035 §4.4 and §5.2).

A DNSKEY anchor is held as its DS, so that one rule serves both kinds.
"""

import hashlib
import re
import textwrap
import time
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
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
"""Trust anchors by their zone's name, in lower case."""

ROOT_ANCHORS = (
    ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D",
    ". IN DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16",
)
_ONE_DS = re.compile(
    r"(?P<owner>[\w.-]+)\s+(?:\d+\s+)?(?:IN\s+)?DS\s+"
    r"(?P<tag>\d+)\s+(?P<algorithm>\d+)\s+(?P<digest_type>\d+)\s+(?P<digest>(?:[0-9A-Fa-f]{2})+)",
    re.ASCII,
)


class Anchor(NamedTuple):
    """One trust anchor, as it was configured."""

    zone: bytes
    ds: Ds
    is_static: bool
    """Whether its source says that RFC 5011 must not update it."""
    key: Dnskey | None = None
    """The key, if the anchor was given as a DNSKEY."""


def from_texts(texts: Iterable[str] | None, zone: bytes | None = None) -> Anchors:
    """Read trust anchors as `read_texts` does, and group them by zone."""
    return by_zone(read_texts(texts, int(time.time()), zone))


def read_texts(texts: Iterable[str] | None, now: int, zone: bytes | None = None) -> list[Anchor]:
    """Read trust anchors from texts. None gives the root's anchors, and an empty list gives no anchors."""
    if isinstance(texts, bytes | bytearray | Mapping):
        raise TypeError(f"trust anchors are a text or a list of texts, and not {type(texts).__name__}")
    if texts is None:
        texts = ROOT_ANCHORS
    texts = [texts] if isinstance(texts, str) else list(texts)
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f"a trust anchor is text, such as a DS record, and not {type(text).__name__}")
    anchors = []
    for text in texts:
        trimmed = textwrap.dedent(text_files.unwrapped(text)).strip()
        anchors += _read_text(trimmed, now, zone)
    return anchors


def _read_text(text: str, now: int, zone: bytes | None) -> list[Anchor]:
    """Read a text that a program has passed in.

    A DS with a digest of the wrong length gets only a warning, so the program still runs. No key can match such a DS,
    so validation fails closed.
    """
    try:
        return _read(text, "<anchor>", now, zone)
    except ZoneError as error:
        match = _ONE_DS.fullmatch(text)
        if not match:
            raise
        tag = int(match["tag"])
        if tag > 0xFFFF:
            raise
        algorithm = int(match["algorithm"])
        digest_type = int(match["digest_type"])
        if algorithm > 0xFF or digest_type > 0xFF:
            raise
        warnings.warn(f"no key can match this trust anchor: {error}", stacklevel=1)
        record = Ds(tag, algorithm, digest_type, bytes.fromhex(match["digest"]))
        return [Anchor(names.from_text(match["owner"]).lower(), record, is_static=True)]


def read_files(paths: Iterable[Path], now: int, zone: bytes | None = None) -> list[Anchor]:
    """Read trust anchors from files.

    `zone` is the owner of the records that have none, where the anchors can be for only one zone.
    """
    return [anchor for path in paths for anchor in _read_file(path, now, zone)]


def _read_file(path: Path, now: int, zone: bytes | None) -> list[Anchor]:
    """Read one file. A path of the form FILE#ZONE states the owner, unless a file has that very name."""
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
    for anchor in anchors:
        if anchor.zone != owner:
            raise Error(faults.OWNER_DIFFERS(path=file, found=names.to_text(anchor.zone), stated=names.to_text(owner)))
    return anchors


def by_zone(anchors: Iterable[Anchor], policy: AlgorithmPolicy = HISTORIC) -> Anchors:
    """Group trust anchors by zone.

    A zone with no usable anchor is left out if a zone above it has one. Otherwise its anchors stay, for validation
    to judge.
    """
    unrevoked = _without_revoked(list(anchors))
    usable_zones = {anchor.zone for anchor in unrevoked if not _why_unusable(anchor, policy)}
    grouped: dict[bytes, dict[Ds, None]] = defaultdict(dict)  # Each inner dict is a set that keeps its order.
    for anchor in unrevoked:
        if anchor.zone in usable_zones or usable_zones.isdisjoint(names.ancestry(anchor.zone)):
            grouped[anchor.zone][anchor.ds] = None
    return {zone: tuple(records) for zone, records in grouped.items()}


def _without_revoked(anchors: list[Anchor]) -> list[Anchor]:
    """Drop every anchor for a key that any source lists as revoked, whichever DS names the key (RFC 5011 §2.1)."""
    barred: set[Ds] = set()
    for anchor in anchors:
        if anchor.key and anchor.key.is_revoked:
            barred |= every_ds_naming(anchor.zone, anchor.key)
    return [anchor for anchor in anchors if anchor.ds not in barred]


def unusable(anchors: Iterable[Anchor], policy: AlgorithmPolicy) -> list[Finding]:
    """A warning for each anchor from which nothing can be validated."""
    findings = []
    for anchor in anchors:
        if cause := _why_unusable(anchor, policy):
            findings.append(resolving.ANCHOR_UNUSABLE(names.to_text(anchor.zone), tag=anchor.ds.key_tag, cause=cause))
    return findings


def _why_unusable(anchor: Anchor, policy: AlgorithmPolicy) -> str | None:
    key = anchor.key
    record = anchor.ds
    if record.algorithm not in policy.algorithms or (key and not policy.allows(key)):
        algorithm = describe_algorithm(key) if key else algorithm_numbers.to_text(record.algorithm)
        return f"the algorithm policy `{policy.name}` does not trust its algorithm, {algorithm}"
    if record.digest_type not in ds.DIGESTS:
        return f"its digest type {record.digest_type} is not supported"
    if len(record.digest) != hashlib.new(ds.DIGESTS[record.digest_type]).digest_size:
        return "its digest has the wrong length"
    return _why_key_is_unusable(key) if key else None


def _why_key_is_unusable(key: Dnskey) -> str | None:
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
    """Read one source of anchors. Records with no owner are accepted if they match the built-in root anchors."""
    try:
        return _parse(zone, text, source, now)
    except Error as error:
        if error.findings[0].code != faults.OWNER_MISSING.code:
            raise
        anchors = _as_known_root_anchors(text, source, now)
        if not anchors:
            raise
        return anchors


def _as_known_root_anchors(text: str, source: str, now: int) -> list[Anchor]:
    """Read records with no owner as the root's. The result is empty unless they all match the built-in root anchors.

    A DS digest covers the owner, so a match proves whose the record is. A ZSK has no such proof, and is left out.
    """
    known = {anchor.ds for anchor in read_texts(None, now)}
    anchors = _parse(names.ROOT, text, source, now)
    entry_points = [anchor for anchor in anchors if anchor.key is None or anchor.key.is_entry_point]
    is_certain = all(anchor.ds in known for anchor in entry_points)
    is_all_root = all(anchor.zone == names.ROOT for anchor in anchors)
    return entry_points if is_certain and is_all_root else []


def _parse(zone: bytes | None, text: str, source: str, now: int) -> list[Anchor]:
    """The anchors in a text of any format. Raises Error if there are none."""
    if not text.strip():
        raise Error(faults.ANCHOR_FILE(source=source, cause="it is empty"))
    try:
        lines = anchor_formats.convert(text, now)
    except ValueError as error:
        raise Error(faults.ANCHOR_FILE(source=source, cause=redacted(str(error)))) from None
    if lines is None:
        lines = [anchor_formats.Line(text)]
        cause_if_none = "it has no DS or DNSKEY record"
    else:
        cause_if_none = "it has no entry that is valid now"
    anchors = [anchor for line in lines for anchor in _anchors_in(line, source, zone)]
    if not anchors:
        raise Error(faults.ANCHOR_FILE(source=source, cause=cause_if_none))
    return anchors


def _anchors_in(line: anchor_formats.Line, source: str, zone: bytes | None) -> Iterator[Anchor]:
    """An anchor for each DS and DNSKEY record. Other types are ignored."""
    for rrset in pasted.read(line.record, source, zone, at_means_root=True):
        owner = rrset.owner.lower()
        if rrset.rtype == rtypes.DS:
            for record in map(Ds.from_wire, rrset.rdatas):
                yield Anchor(owner, record, line.is_static)
        elif rrset.rtype == rtypes.DNSKEY:
            for key in map(Dnskey.from_wire, rrset.rdatas):
                if line.is_revoked:
                    key = structs.replace(key, flags=key.flags | REVOKE)
                yield Anchor(owner, ds.make_ds(rrset.owner, key), line.is_static, key)


def strongest(records: Iterable[Ds], algorithms: Iterable[int]) -> list[Ds]:
    """The DS records worth following: of one of these algorithms, and with a known digest type (RFC 6840 §5.2).

    SHA-1 digests count only if there is no other (RFC 4509 §3).
    """
    allowed = set(algorithms)
    usable = [record for record in records if record.algorithm in allowed and record.digest_type in ds.DIGESTS]
    return [record for record in usable if record.digest_type != ds.SHA1] or usable


def strongest_of_each(records: Iterable[Ds], algorithms: Iterable[int]) -> list[Ds]:
    """Apply `strongest` key by key. Each trust anchor stands alone, so SHA-1 yields only to the same key's digests."""
    allowed = set(algorithms)
    by_key = defaultdict(list)
    for record in records:
        by_key[record.algorithm, record.key_tag].append(record)
    return [record for group in by_key.values() for record in strongest(group, allowed)]


def entry_keys(zone: bytes, records: Iterable[Ds], keys: Iterable[Dnskey]) -> list[Dnskey]:
    """The zone keys that the DS records name (RFC 4035 §5.2). A revoked key does not count (RFC 5011 §2.1)."""
    ds_set = set(records)
    digests = {record.digest_type for record in ds_set} & ds.DIGESTS.keys()
    usable = (key for key in keys if key.is_zone_key and not key.is_revoked)
    return [key for key in usable if any(ds.make_ds(zone, key, digest) in ds_set for digest in digests)]


def unmatched(zone: bytes, records: Iterable[Ds], keys: Iterable[Dnskey]) -> set[Ds]:
    """The DS records that name none of the keys."""
    return set(records).difference(*(every_ds(zone, key) for key in keys))


def every_ds(zone: bytes, key: Dnskey) -> set[Ds]:
    """The key's DS with each known digest type."""
    return {ds.make_ds(zone, key, digest_type) for digest_type in ds.DIGESTS}


def every_ds_naming(zone: bytes, key: Dnskey) -> set[Ds]:
    """Every DS by which a configuration can name the key: with any digest, and with or without the SEP flag."""
    flags = key.flags & ~REVOKE
    unrevoked = structs.replace(key, flags=flags)
    with_other_sep_flag = structs.replace(key, flags=flags ^ SECURE_ENTRY_POINT)
    return every_ds(zone, unrevoked) | every_ds(zone, with_other_sep_flag)

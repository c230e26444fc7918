"""Find the keys for which a file asks a DS. Its content shows whether it is a zone, loose records or a key file."""

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from rootward import text_files
from rootward.dnssec import pasted
from rootward.findings import files, legacy, signing
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import first_key
from rootward.keys import keyfiles
from rootward.keys.key_search import pair_of
from rootward.legacy.dialects import Dialect, keys_in, recognise
from rootward.parallel import Workers
from rootward.wire import names, rtypes
from rootward.wire.records import ZONE_KEY, Dnskey
from rootward.wire.rrset import RRset
from rootward.zone import decoding, reader
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import asks_for_deletion, requested_keys, zone_keys
from rootward.zonecheck.verify import key_set_signers

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_ZONE_LINE = re.compile(r"^\$INCLUDE\s|^[^\s;#]*[^\S\n]++(?:\w+[^\S\n]+){0,2}SOA[\s(]", re.IGNORECASE | re.MULTILINE)
"""A line that only a zone file has: $INCLUDE, or an SOA record."""
_KEY_TYPES = rtypes.DNSKEY, rtypes.CDNSKEY, rtypes.KEY
"""In the order of preference."""


class ZoneKeys(NamedTuple):
    """The keys of one zone that could have a DS."""

    owner: bytes
    keys: list[Dnskey]
    usual_directory: Path
    """Where the zone's history is likely to be, going by where the file is."""
    is_legacy: bool = False
    """Whether they are KEY records, of an older generation."""
    is_requested: bool = True
    """Whether the user or the zone's own CDS has picked these keys."""
    asks_for_deletion: bool = False
    """Whether the zone's CDS asks the parent to remove the DS (RFC 8078 §4)."""


class DsInput(NamedTuple):
    """What a file holds."""

    zones: list[ZoneKeys]
    warnings: list[Finding]
    ignores_origin: bool = False
    """Whether an origin was given that none of the file's keys has. The keys then keep their own owner."""


class _Rewound(io.RawIOBase):
    """A stream, such as a pipe, with the start that was read from it put back."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start = io.BytesIO(start)
        self._rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._start.read(len(view)) or self._rest.read(len(view))
        view[: len(data)] = data
        return len(data)


def read_file(file: Path, apex: bytes | None, workers: Workers) -> DsInput:
    """Read the keys in a file. A .private file stands for its .key file. Raises Error and OSError."""
    if _stands_for_key_file(file):
        file = pair_of(file).public
    with file.open("rb") as stream:
        return read_stream(stream, str(file), apex, workers, file=file)


def read_stream(
    stream: BinaryIO, source: str, apex: bytes | None, workers: Workers, *, file: Path | None = None
) -> DsInput:
    """Read the keys in a stream, which messages call `source`. Raises Error and OSError.

    A zone is left to the zone reader, which holds it to its limits as it reads.
    """
    start = stream.read(decoding.BLOCK_SIZE + 1)
    text = text_files.read_stream(io.BytesIO(start), source)
    is_whole = len(start) <= decoding.BLOCK_SIZE
    if is_whole and not _ZONE_LINE.search(text):
        if not text.strip():
            raise Error(files.NO_DNSKEY(path=source, detail=": it is empty"))
        return _from_records(pasted.read(text, source, apex), _usual_directory(file), source, apex)

    zone = reader.read_stream(io.BufferedReader(_Rewound(start, stream)), source, apex, workers, path=file)
    zone_directory = file.parent if file else Path()
    return DsInput([_from_zone(zone, zone_directory)], first_key.about_origin(zone))


def _stands_for_key_file(file: Path) -> bool:
    """Whether the path is a .private file, or a key pair's name with no suffix."""
    return file.suffix.lower() == ".private" or (not file.exists() and pair_of(file).public.exists())


def _usual_directory(file: Path | None) -> Path:
    """The key directory that goes with a key file or with a file of records."""
    if file is None:
        return Path("keys")
    if file.suffix.lower() != ".key":
        return file.parent / "keys"
    if file.parent.name == keyfiles.ARCHIVE:
        return file.parent.parent
    return file.parent


def _from_records(rrsets: list[RRset], directory: Path, source: str, apex: bytes | None) -> DsInput:
    """The keys of each owner among loose records, or only those of `apex` if it has any."""
    by_owner: dict[bytes, RRset] = {}
    for rtype in _KEY_TYPES:
        for rrset in rrsets:
            if rrset.rtype == rtype and rrset.rdatas:
                by_owner.setdefault(rrset.owner.lower(), rrset)
    if not by_owner:
        has_ds = any(rrset.rtype in (rtypes.DS, rtypes.CDS) for rrset in rrsets)
        detail = ", only DS records that were made from one" if has_ds else ""
        raise Error(files.NO_DNSKEY(path=source, detail=detail))
    if apex and apex.lower() in by_owner:
        return DsInput([_from_rrset(by_owner[apex.lower()], directory, source)], warnings=[])
    zones = [_from_rrset(rrset, directory, source) for rrset in by_owner.values()]
    return DsInput(zones, warnings=[], ignores_origin=bool(apex))


def _from_rrset(rrset: RRset, directory: Path, source: str) -> ZoneKeys:
    """The RRset's KSKs, as with `dnssec-dsfromkey -f`. If it has no KSK, any zone key may be meant."""
    all_keys = [Dnskey.from_wire(data) for data in rrset.rdatas]
    is_legacy = rrset.rtype == rtypes.KEY
    keys = [key for key in all_keys if key.is_zone_key]
    if not keys:
        if is_legacy and any(key.flags & ZONE_KEY for key in all_keys):
            raise _rfc2065_has_no_ds(rrset.owner)
        raise Error(files.NOT_A_ZONE_KEY(path=source))
    keys = [key for key in keys if not key.is_revoked] or keys
    keys = [key for key in keys if key.is_entry_point] or keys
    return ZoneKeys(rrset.owner.lower(), keys, directory, is_legacy=is_legacy)


def _from_zone(zone: Zone, zone_directory: Path) -> ZoneKeys:
    """The keys that the zone's CDS names, or else its KSKs, or else whichever keys sign its DNSKEY RRset."""
    apex_node = zone.apex_node()
    dialect = recognise(apex_node)
    if dialect:
        legacy_keys = [key for key in keys_in(apex_node) if key.is_zone_key]
        if legacy_keys:
            return ZoneKeys(zone.apex.lower(), legacy_keys, zone_directory, is_legacy=True)
        if dialect is Dialect.RFC2065:
            raise _rfc2065_has_no_ds(zone.apex)

    keys = [key for key in zone_keys(zone) if not key.is_revoked]
    if not keys:
        raise Error(signing.ZONE_UNSIGNED(zone.origin, "DNSKEY"))
    requested = requested_keys(zone, keys)
    keys = requested or keys
    ksks = [key for key in keys if key.is_entry_point]
    return ZoneKeys(
        zone.apex.lower(),
        ksks or key_set_signers(zone, keys) or keys,
        zone_directory / "keys",
        is_requested=bool(requested),
        asks_for_deletion=asks_for_deletion(zone),
    )


def _rfc2065_has_no_ds(zone: bytes) -> Error:
    fix = "give the superzone the KEY record itself, which `rootward sign --dialect rfc2065` prints."
    return Error(legacy.NOT_IN_DIALECT(names.to_text(zone), "DS", dialect="rfc2065", cause="has no DS record", fix=fix))

"""The keys in the file that `ds` is given, which is told apart by its content: a zone, loose records or a key."""

import io
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from rootward import text_files
from rootward.cli import ignored_flags, options, output, zones
from rootward.dnssec import pasted
from rootward.findings import files, legacy, signing
from rootward.findings.errors import Error
from rootward.keymgr import first_key
from rootward.keys import keyfiles
from rootward.keys.key_search import pair_of
from rootward.legacy.dialects import Dialect, keys_in, recognise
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
_KEY_TYPES = rtypes.DNSKEY, rtypes.CDNSKEY, rtypes.KEY
"""In the order of preference."""


class Found(NamedTuple):
    owner: bytes
    keys: list[Dnskey]
    usual_directory: Path
    is_legacy: bool = False
    is_requested: bool = True
    """Whether the user or the zone's own CDS has picked these keys."""
    asks_for_deletion: bool = False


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


def read(file: Path, origin: str | None) -> list[Found]:
    """One for each zone that has keys in the file. Raises Error and OSError."""
    apex = options.parsed(names.from_text, origin, "--origin")
    is_piped = file == zones.STANDARD_STREAM
    if not is_piped and _stands_for_public_half(file):
        file = pair_of(file).public
    with sys.stdin.buffer if is_piped else file.open("rb") as stream:
        return _from_stream(stream, file, apex)


def _from_stream(stream: BinaryIO, file: Path, apex: bytes | None) -> list[Found]:
    """A zone is left to the zone reader, which holds it to its limits as it reads."""
    is_piped = file == zones.STANDARD_STREAM
    source = "<stdin>" if is_piped else str(file)
    start = stream.read(decoding.BLOCK_SIZE + 1)
    text = text_files.read_stream(io.BytesIO(start), source)
    if len(start) <= decoding.BLOCK_SIZE and not _ZONE_LINE.search(text):
        if not text.strip():
            raise Error(files.NO_DNSKEY(path=source, detail=": it is empty"))
        return _from_records(pasted.read(text, source, apex), file, source, apex)
    whole = io.BufferedReader(_Rewound(start, stream))
    with output.workers(None) as workers:
        zone = reader.read_stream(whole, source, apex, workers, path=None if is_piped else file)
    return [_from_zone(zone, file.parent)]


def _stands_for_public_half(file: Path) -> bool:
    return file.suffix.lower() == ".private" or (not file.exists() and pair_of(file).public.exists())


def _from_records(rrsets: list[RRset], file: Path, source: str, apex: bytes | None) -> list[Found]:
    by_owner: dict[bytes, RRset] = {}
    for rtype in _KEY_TYPES:
        for rrset in rrsets:
            if rrset.rtype == rtype and rrset.rdatas:
                by_owner.setdefault(rrset.owner.lower(), rrset)
    if not by_owner:
        has_ds = any(rrset.rtype in (rtypes.DS, rtypes.CDS) for rrset in rrsets)
        raise Error(files.NO_DNSKEY(path=source, detail=", only DS records that were made from one" if has_ds else ""))
    chosen = list(by_owner.values())
    if apex and apex.lower() in by_owner:
        chosen = [by_owner[apex.lower()]]
    elif apex:
        ignored_flags.of_ds_for_key_file(names.to_text(apex))
    return [_from_rrset(rrset, _directory_of(file), source) for rrset in chosen]


def _directory_of(file: Path) -> Path:
    if file.suffix.lower() != ".key":
        return file.parent / "keys"
    return file.parent.parent if file.parent.name == keyfiles.ARCHIVE else file.parent


def _from_rrset(rrset: RRset, directory: Path, source: str) -> Found:
    """Its key-signing keys, as with `dnssec-dsfromkey -f`. If it has none, any zone key may be meant."""
    keys = [key for key in map(Dnskey.from_wire, rrset.rdatas) if key.is_zone_key]
    is_of_old_zone = rrset.rtype == rtypes.KEY and any(Dnskey.from_wire(data).flags & ZONE_KEY for data in rrset.rdatas)
    if not keys and is_of_old_zone:
        raise _has_no_ds(rrset.owner)
    if not keys:
        raise Error(files.NOT_A_ZONE_KEY(path=source))
    keys = [key for key in keys if not key.is_revoked] or keys
    keys = [key for key in keys if key.is_entry_point] or keys
    return Found(rrset.owner.lower(), keys, directory, is_legacy=rrset.rtype == rtypes.KEY)


def _from_zone(zone: Zone, beside: Path) -> Found:
    """Those that its CDS names, or else its key-signing keys, or else whichever sign its DNSKEY RRset."""
    if recognise(apex := zone.apex_node()) and (keys := [key for key in keys_in(apex) if key.is_zone_key]):
        found = Found(zone.apex.lower(), keys, beside, is_legacy=True)
    elif recognise(apex) is Dialect.RFC2065:
        raise _has_no_ds(zone.apex)
    else:
        keys = [key for key in zone_keys(zone) if not key.is_revoked]
        if not keys:
            raise Error(signing.ZONE_UNSIGNED(zone.origin, "DNSKEY"))
        requested = requested_keys(zone, keys)
        keys = requested or keys
        keys = [key for key in keys if key.is_entry_point] or key_set_signers(zone, keys) or keys
        found = Found(zone.apex.lower(), keys, beside / "keys", False, bool(requested), asks_for_deletion(zone))
    output.print_findings(first_key.about_origin(zone), sys.stderr)
    return found


def _has_no_ds(zone: bytes) -> Error:
    fix = "give the superzone the KEY record itself, which `rootward sign --dialect rfc2065` prints."
    return Error(legacy.NOT_IN_DIALECT(names.to_text(zone), "DS", dialect="rfc2065", cause="has no DS record", fix=fix))

"""Choose the DS records to give the parent zone, from the keys that `ds_input` has read."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import safe_ds
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.tasks import preconditions
from rootward.keymgr.tasks.ds_input import ZoneKeys
from rootward.keys.ds import SHA1, SHA256, ds_line, make_ds
from rootward.wire import names
from rootward.wire.records import Dnskey


class DsRecord(NamedTuple):
    """A DS record, with the key that it is made from. Some registrars ask for the DS, and some for the key."""

    owner: bytes
    key: Dnskey
    digest_type: int

    @property
    def digest(self) -> bytes:
        return make_ds(self.owner, self.key, self.digest_type).digest

    def to_line(self) -> str:
        return ds_line(self.owner, self.key, self.digest_type)


class DsResult(NamedTuple):
    """The DS records of one zone, with a warning for each key that was left out."""

    records: list[DsRecord]
    warnings: list[Finding]


def ds_records(
    zone: ZoneKeys,
    now: int,
    *,
    digest_types: Sequence[int] = (),
    directory: Path | None = None,
    include_unsafe: bool = False,
) -> DsResult:
    """The DS records that are safe to submit now, going by the zone's history in `directory` or the usual place.

    The digest is SHA-256 by default, and SHA-1 for a KEY. Raises Error if no key's DS is safe, and OSError.
    """
    if not digest_types:
        digest_types = [SHA1 if zone.is_legacy else SHA256]
    if include_unsafe or zone.is_legacy:  # The keys of a dialect have no history.
        selection = safe_ds.Selection(zone.keys, objections=[], cautions=[])
    else:
        selection = _select_safe(zone, directory, now)
    records = [DsRecord(zone.owner, key, digest_type) for key in selection.safe for digest_type in digest_types]
    warnings = [finding.as_warning() for finding in selection.objections] + selection.cautions
    return DsResult(records, warnings)


def _select_safe(zone: ZoneKeys, directory: Path | None, now: int) -> safe_ds.Selection:
    """Raises Error if no key is safe."""
    name = names.to_text(zone.owner)
    if zone.asks_for_deletion:
        cause = "the zone asks its parent to delete the DS"
        raise Error(*(faults.DS_NOT_SAFE(name, "DS", tag=key.tag, cause=cause) for key in zone.keys))
    if directory:
        preconditions.check_directory(directory)
    selection = safe_ds.select(zone.keys, KeyDirectory(directory or zone.usual_directory, zone.owner), now)
    if selection is None:  # There is no history to go by.
        selection = safe_ds.Selection(zone.keys, objections=[], cautions=[])
        if len(zone.keys) > 1 and not zone.is_requested:
            selection.cautions.append(faults.DS_UNCERTAIN(name, "DS"))
    elif not selection.safe:
        raise Error(*selection.objections)
    return selection

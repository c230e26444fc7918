"""Load a primary zone from its zone file."""

import logging
import os
import stat
import time
from pathlib import Path
from typing import NamedTuple

from rootward.findings import publishing
from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import FindingLog
from rootward.parallel import Workers, available_cores
from rootward.server.rules import ZoneRules
from rootward.server.zones import dynamic_updates
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.dynamic_updates import Merged
from rootward.server.zones.stored_zone import is_signed
from rootward.signer.sign import with_digest
from rootward.store.version import Version
from rootward.wire import times
from rootward.wire.rrset import serial_of
from rootward.zone import reader
from rootward.zone.zone import Zone

Stamp = tuple[bytes, int, int]
"""A file's path, the time of its last change in nanoseconds, and its size."""

_log = logging.getLogger(__name__)
_SETTLED_AFTER = 2_000_000_000
"""Nanoseconds. A file that changed more recently could change again and keep its stamp."""
_FAR_BEHIND = 2**30


class Loaded(NamedTuple):
    """A zone as read from its file, with the stamps of that file and its includes. They are empty if unreliable."""

    zone: Zone
    stamps: list[Stamp]


def _stamp(path: bytes) -> Stamp:
    """A file's stamp. Anything but a regular file, such as a pipe, always counts as just changed."""
    status = os.stat(path)
    changed_at = status.st_ctime_ns if stat.S_ISREG(status.st_mode) else time.time_ns()
    return path, changed_at, status.st_size


def is_as_stored(commit: ZoneCommit) -> bool:
    """Whether the stored version is what reading the file again would give."""
    metadata = commit.metadata()
    if metadata.path != commit.rules.path or not metadata.stamps:
        return False
    if commit.rules.config.verify and not metadata.is_verified:
        return False
    try:
        if commit.signs() != bool(metadata.signing):
            return False
        return all(_stamp(stamp[0]) == stamp for stamp in metadata.stamps)
    except OSError:
        return False


def read(rules: ZoneRules) -> Loaded:
    """Read a zone's file. This blocks. Raises Error and OSError."""
    started = time.time_ns()
    included: list[Path] = []
    with Workers(available_cores()) as workers:
        zone = reader.read_file(Path(os.fsdecode(rules.path)), rules.apex, workers, included)
    included_paths = [os.fsencode(path.absolute()) for path in included]
    stamps = [_stamp(path) for path in (rules.path, *included_paths)]
    if all(changed_at < started - _SETTLED_AFTER for _, changed_at, _ in stamps):
        return Loaded(zone, stamps)
    return Loaded(zone, [])


def load(commit: ZoneCommit, loaded: Loaded, earlier_serial: int | None = None) -> None:
    """Commit a zone file as the zone's new version, keeping the dynamic updates that the file lacks. This blocks.

    `earlier_serial` is the serial with which the zone was served from another store. Raises Error and OSError.
    """
    file = loaded.zone
    previous = commit.current()
    metadata = commit.metadata()
    with commit.store.view() as view:
        version = view.zone(commit.apex)
        updates = dynamic_updates.recorded_in(version) if version and previous else {}
    is_signed_elsewhere = is_signed(file.apex_node()) and not commit.signs(file)
    if metadata.taken_in is not None and times.serial_lt(file.serial, metadata.taken_in):
        raise ZoneError(publishing.FILE_OUTDATED(file.origin, "SOA", serial=file.serial, updates=metadata.taken_in))
    merged = Merged(file)
    if previous and updates:
        merged = dynamic_updates.merge_into_file(file, previous, updates)
    if merged.changed_names and is_signed_elsewhere:
        raise ZoneError(faults.UPDATES_UNSIGNED(file.origin))

    def record_file(version: Version) -> None:
        _record_file(version, commit.rules, loaded, merged)

    owns_serial = bool(updates or commit.rules.takes_updates or metadata.is_renumbered or commit.was_signed_here())
    if previous is None and earlier_serial is not None and (owns_serial or commit.signs(file)):
        commit.history.claim_serial(earlier_serial, 0, is_signed=False)
    zone = with_digest(merged.zone, None) if merged.changed_names else file
    commit.warn_before_first_key(file)
    commit.publish(zone, previous, record_file, owns_serial=owns_serial and not is_signed_elsewhere)
    commit.log.report(FindingLog(merged.warnings).folded())
    if merged.changed_names:
        template = "%s: kept the dynamic updates to %d of its names, which its file does not have"
        _log.info(template, file.origin, merged.changed_names)


def _record_file(version: Version, rules: ZoneRules, loaded: Loaded, merged: Merged) -> None:
    """Record in the store that this version came from a zone file."""
    metadata = version.metadata
    metadata.path = rules.path
    metadata.stamps = loaded.stamps
    metadata.is_active = True
    metadata.is_verified = bool(rules.config.verify)
    metadata.is_renumbered = serial_of(version.soa) != loaded.zone.serial
    metadata.refusal = ""
    metadata.refusal_cause = ""
    # The zone may have been a secondary until now.
    metadata.refreshed = None
    metadata.is_expired = False
    metadata.source_serial = None
    metadata.catalog = b""
    included_serial = times.highest_serial(metadata.taken_in, merged.included_serial)
    metadata.taken_in = _unless_far_behind(included_serial, loaded.zone.serial)
    dynamic_updates.replace_recorded(version, merged.updates)


def _unless_far_behind(serial: int | None, file_serial: int) -> int | None:
    """The serial, or None once it is so far behind the file's that it could soon seem to be ahead (RFC 1982)."""
    if serial is not None and times.to_serial(file_serial - serial) < _FAR_BEHIND:
        return serial
    return None


def check_stored(commit: ZoneCommit, *, may_withdraw: bool) -> None:
    """Check an unsigned stored version against the zone's history, since the store may be old or from a backup.

    With `may_withdraw`, a version that validators would find bogus is taken out of service. Raises Error and OSError.
    """
    served = commit.outline()
    metadata = commit.metadata()
    if served is None or is_signed(served.apex_node()) or metadata.is_expired:
        return
    try:
        if metadata.refusal:
            commit.sign_stored_version()
        if commit.metadata().signing:
            return
        commit.check_chain(served, served)
    except ZoneError as error:
        commit.record_rejection(error.findings[0])
        if may_withdraw and commit.needs_signatures():
            commit.edit_metadata(_withdraw)
        raise
    if metadata.is_renumbered or commit.rules.takes_updates:
        commit.history.record_first_serial(served.serial)
        commit.signer.catch_up_with_history()


def _withdraw(version: Version) -> None:
    version.metadata.is_expired = True

"""A zone that comes from a file, and the dynamic updates to it. Neither side's changes are ever dropped."""

import logging
import os
import stat
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from rootward.authoritative.search import apex_node
from rootward.authoritative.update import Grant, Rejected, apply_update
from rootward.dnssec.denial_chain import own_data
from rootward.findings import publishing
from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding, FindingLog
from rootward.parallel import Workers, available_cores
from rootward.server.settings import ZoneRules
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.stored_zone import is_signed
from rootward.server.zones.zone_keys import source_apex
from rootward.signer.sign import with_digest
from rootward.store.version import Version
from rootward.wire import names, times
from rootward.wire.message import Message, Rcode
from rootward.wire.rrset import serial_of
from rootward.zone import merge, reader
from rootward.zone.merge import NameUpdates
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone

Stamp = tuple[bytes, int, int]
_log = logging.getLogger(__name__)
_SETTLED_AFTER = 2_000_000_000
"""Nanoseconds. A file that changed more recently could change again and keep its stamp."""
_FAR_BEHIND = 2**30


class Loaded(NamedTuple):
    zone: Zone
    stamps: list[Stamp]


def _stamp(path: bytes) -> Stamp:
    status = os.stat(path)
    return path, status.st_ctime_ns if stat.S_ISREG(status.st_mode) else time.time_ns(), status.st_size


def is_as_stored(commit: ZoneCommit) -> bool:
    """Whether the stored version is what reading the file again would give."""
    metadata, rules = commit.metadata(), commit.rules
    if metadata.path != rules.path or not metadata.stamps or (rules.config.verify and not metadata.is_verified):
        return False
    try:
        return commit.signs() == bool(metadata.signing) and all(_stamp(stamp[0]) == stamp for stamp in metadata.stamps)
    except OSError:
        return False


def read(rules: ZoneRules) -> Loaded:
    started, included = time.time_ns(), list[Path]()
    with Workers(available_cores()) as workers:
        zone = reader.read_file(Path(os.fsdecode(rules.path)), rules.apex, workers, included)
    stamps = [_stamp(path) for path in (rules.path, *(os.fsencode(path.absolute()) for path in included))]
    return Loaded(zone, stamps if all(changed < started - _SETTLED_AFTER for _, changed, _ in stamps) else [])


def load(commit: ZoneCommit, loaded: Loaded, earlier_serial: int | None = None) -> None:
    """`earlier_serial` is what the zone was served with from another store."""
    file, previous, metadata = loaded.zone, commit.current(), commit.metadata()
    with commit.store.view() as view:
        version = view.zone(commit.apex)
        updates = _all_updates(version) if version and previous else {}
    is_signed_elsewhere = is_signed(file.apex_node()) and not commit.signs(file)
    if metadata.taken_in is not None and times.serial_lt(file.serial, metadata.taken_in):
        raise ZoneError(publishing.FILE_OUTDATED(file.origin, "SOA", serial=file.serial, updates=metadata.taken_in))
    merged = _with_updates(file, previous, updates) if previous and updates else _Merged(file)
    if merged.changed_names and is_signed_elsewhere:
        raise ZoneError(faults.UPDATES_UNSIGNED(file.origin))

    def note(version: Version) -> None:
        metadata = version.metadata
        metadata.path, metadata.stamps, metadata.is_active = commit.rules.path, loaded.stamps, True
        metadata.refreshed, metadata.is_expired, metadata.source_serial, metadata.catalog = None, False, None, b""
        metadata.refusal = metadata.refusal_cause = ""
        metadata.is_verified = bool(commit.rules.config.verify)
        metadata.is_renumbered = serial_of(version.soa) != file.serial
        metadata.taken_in = _recent(times.highest_serial(metadata.taken_in, merged.taken_in), file.serial)
        version.bases.clear()
        version.updates.clear()
        for key, remembered in merged.updates.items():
            version.updates.write(key, merge.encode(remembered))

    owns_serial = bool(updates or commit.rules.takes_updates or metadata.is_renumbered or commit.was_signed_here())
    if previous is None and earlier_serial is not None and (owns_serial or commit.signs(file)):
        commit.history.claim_serial(earlier_serial, 0, is_signed=False)
    zone = with_digest(merged.zone, None) if merged.changed_names else file
    commit.warn_before_first_key(file)
    commit.publish(zone, previous, note, owns_serial=owns_serial and not is_signed_elsewhere)
    commit.log.report(FindingLog(merged.warnings).folded())
    if merged.changed_names:
        words = "%s: kept the dynamic updates to %d of its names, which its file does not have"
        _log.info(words, file.origin, merged.changed_names)


def check_stored(commit: ZoneCommit, *, may_withdraw: bool) -> None:
    """Hold a stored version that is not signed here to the zone's history. The store may be old, or from a backup."""
    served, metadata = commit.outline(), commit.metadata()
    if served is None or is_signed(served.apex_node()) or metadata.is_expired:
        return
    try:
        if metadata.refusal:
            commit.sign_stored_version()
        if commit.metadata().signing:
            return
        commit.check_chain(served, served)
    except ZoneError as error:
        commit.note_refusal(error.findings[0])
        if may_withdraw and commit.needs_signatures():
            commit.note(_withdraw)
        raise
    if metadata.is_renumbered or commit.rules.takes_updates:
        commit.history.note_serial(served.serial)
        commit.signer.catch_up_with_history()


def _withdraw(version: Version) -> None:
    version.metadata.is_expired = True


def _recent(serial: int | None, file_serial: int) -> int | None:
    """A serial that falls far enough behind would seem to be ahead (RFC 1982)."""
    return serial if serial is not None and times.to_serial(file_serial - serial) < _FAR_BEHIND else None


@dataclass(slots=True)
class _Merged:
    zone: Zone
    updates: dict[bytes, NameUpdates] = field(default_factory=dict)
    """What is still to be remembered, by key."""
    changed_names: int = 0
    """How many differ from the file."""
    taken_in: int | None = None
    warnings: list[Finding] = field(default_factory=list)


def _with_updates(file: Zone, served: Zone, updates: dict[bytes, NameUpdates]) -> _Merged:
    nodes, result = dict(iter(file.nodes)), _Merged(file)
    is_whole = all(key in nodes or key in updates for key in served.nodes.keys)
    merging = merge.FileMerge(file.serial, is_whole)
    for key, known in updates.items():
        is_apex, whole = key == file.nodes.keys[0], own_data(file.nodes.get(key) or {})
        edited = _updatable(whole, is_apex)
        node, remembered = merging.merge(known, _updatable(served.nodes.get(key) or {}, is_apex), edited)
        if remembered:
            result.updates[key] = remembered
        if node != edited:
            result.changed_names += 1
            nodes[key] = pack(node | {rtype: whole[rtype] for rtype in whole.keys() - edited.keys()})
            if not node:
                del nodes[key]
    if is_whole and not result.changed_names and file.serial == served.serial:
        return _Merged(file, taken_in=file.serial)  # It is a dump that no update has overtaken.
    result.zone = Zone(file.apex, NodeTable.of(nodes), file.hashed, file.findings)
    result.zone.open_end = file.open_end
    result.taken_in, result.warnings = merging.taken_in, merging.warnings
    return result


def _all_updates(version: Version) -> dict[bytes, NameUpdates]:
    keys = [key for table in (version.updates, version.bases) for key, _ in table.items()]
    return {key: _updates_at(version, key) for key in keys}


def _updates_at(version: Version, key: bytes) -> NameUpdates:
    """As before the change that is under way. A store of format 1 has the file's node, from which they follow."""
    if packed := version.updates.raw(key):
        return merge.decode(packed)
    if (base := version.bases.raw(key)) is None:
        return {}
    is_apex = key == names.sort_key(version.apex)
    in_file, served = _updatable(unpack(base), is_apex), _updatable(version.nodes.before(key), is_apex)
    return merge.with_update({}, in_file, served, version.metadata.serial or 0)


def _remember_update(version: Version, keys: list[bytes]) -> None:
    serial, apex_key = serial_of(version.soa), names.sort_key(version.apex)
    for key in keys:
        before = _updatable(version.nodes.before(key), key == apex_key)
        after = _updatable(version.nodes.get(key) or {}, key == apex_key)
        version.updates.write(key, merge.encode(merge.with_update(_updates_at(version, key), before, after, serial)))
        version.bases.write(key, None)


def _updatable(node: Node, is_apex: bool) -> Node:
    return source_apex(node) if is_apex else own_data(node)


def update(commit: ZoneCommit, message: Message, grants: list[Grant], request: bytes) -> tuple[Rcode, str]:
    """A request that has come before gets its first outcome again, and changes nothing."""
    signing, now = commit.signer.signing(), int(commit.clock())
    try:
        with commit.store.change(now, must_last=True) as change:
            if outcome := change.outcome_of(request):
                return Rcode(outcome[0]), outcome[1]
            version = change.edit(commit.apex)
            if version.metadata.serial is None:
                return Rcode.SERVFAIL, "the zone has not loaded"
            if not signing and is_signed(apex_node(version)):
                raise Rejected(Rcode.REFUSED, "the zone is signed elsewhere, and a change would break its signatures")
            apply_update(version, message, grants)
            if updated := list(version.nodes.touched):
                commit.check_change(version)
                commit.signer.finish(version, signing)
                _remember_update(version, updated)
            change.note_outcome(request, Rcode.NOERROR, "", now)
        return Rcode.NOERROR, f"serial {version.metadata.serial}"
    except (Rejected, ZoneError) as error:
        rcode = error.rcode if isinstance(error, Rejected) else Rcode.REFUSED
        with commit.store.change(now) as change:
            change.note_outcome(request, rcode, str(error), now)
        return rcode, str(error)

"""Apply dynamic updates (RFC 2136) to a stored zone, and keep them when its zone file is loaded again.

The store records what updates have done to each name. A load merges that with the file, so neither the operator's edits
nor the updates are ever dropped.
"""

from dataclasses import dataclass, field

from rootward.authoritative.search import apex_node
from rootward.authoritative.update import Grant, Rejected, apply_update
from rootward.dnssec.denial_chain import without_dnssec_records
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.server.ipc import Outcome
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.stored_zone import is_signed
from rootward.server.zones.zone_keys import source_apex
from rootward.store.version import Version
from rootward.wire import names
from rootward.wire.message import Message, Rcode
from rootward.wire.rrset import serial_of
from rootward.zone import merge
from rootward.zone.merge import NameUpdates
from rootward.zone.nodes import Node, NodeTable, pack, unpack
from rootward.zone.zone import Zone


def apply(commit: ZoneCommit, message: Message, grants: list[Grant], request: bytes) -> Outcome:
    """Apply one UPDATE message, and sign the change if the zone is signed inline. This blocks.

    `request` identifies the message. A request that has come before gets its first outcome again, and changes nothing.
    """
    signing = commit.signer.signing()
    now = int(commit.clock())
    try:
        with commit.store.change(now, must_last=True) as change:
            if earlier := change.outcome_of(request):
                return Rcode(earlier.rcode), earlier.cause
            version = change.edit(commit.apex)
            if version.metadata.serial is None:
                return Rcode.SERVFAIL, "the zone has not loaded"
            if not signing and is_signed(apex_node(version)):
                raise Rejected(Rcode.REFUSED, "the zone is signed elsewhere, and a change would break its signatures")
            apply_update(version, message, grants)
            updated_keys = list(version.nodes.touched)
            if updated_keys:
                commit.check_change(version)
                commit.signer.finish(version, signing)
                _record_update(version, updated_keys)
            change.record_outcome(request, Rcode.NOERROR, "", now)
        return Rcode.NOERROR, f"serial {version.metadata.serial}"
    except (Rejected, ZoneError) as error:
        rcode = error.rcode if isinstance(error, Rejected) else Rcode.REFUSED
        with commit.store.change(now) as change:
            change.record_outcome(request, rcode, str(error), now)
        return rcode, str(error)


@dataclass(slots=True)
class Merged:
    """A zone file with the dynamic updates merged into it."""

    zone: Zone
    updates: dict[bytes, NameUpdates] = field(default_factory=dict)
    """The updates that must stay on record, by the sort key of the name."""
    changed_names: int = 0
    """How many names differ from the file."""
    included_serial: int | None = None
    """The serial of the latest update that the file itself now includes."""
    warnings: list[Finding] = field(default_factory=list)


def merge_into_file(file: Zone, served: Zone, updates: dict[bytes, NameUpdates]) -> Merged:
    """Merge the recorded updates, whose results are in the version that is served, into a newly read zone file."""
    nodes = dict(iter(file.nodes))
    merged = Merged(file)
    has_every_name = all(key in nodes or key in updates for key in served.nodes.keys)
    file_merge = merge.FileMerge(file.serial, has_every_name)
    for key, recorded in updates.items():
        is_apex = key == file.nodes.keys[0]
        file_node = without_dnssec_records(file.nodes.get(key) or {})
        in_file = _updatable(file_node, is_apex)
        in_served = _updatable(served.nodes.get(key) or {}, is_apex)
        node, still_recorded = file_merge.merge(recorded, in_served, in_file)
        if still_recorded:
            merged.updates[key] = still_recorded
        if node != in_file:
            merged.changed_names += 1
            not_updatable = {rtype: file_node[rtype] for rtype in file_node.keys() - in_file.keys()}
            nodes[key] = pack(node | not_updatable)
            if not node:
                del nodes[key]
    if has_every_name and not merged.changed_names and file.serial == served.serial:
        return Merged(file, included_serial=file.serial)  # The file is a dump that no update has overtaken.
    merged.zone = Zone(file.apex, NodeTable.of(nodes), file.hashed, file.findings)
    merged.zone.open_end = file.open_end
    merged.included_serial = file_merge.taken_in
    merged.warnings = file_merge.warnings
    return merged


def recorded_in(version: Version) -> dict[bytes, NameUpdates]:
    """All of a zone's recorded updates, by the sort key of the name."""
    keys = [key for table in (version.updates, version.bases) for key, _ in table.items()]
    return {key: _recorded_at(version, key) for key in keys}


def replace_recorded(version: Version, updates: dict[bytes, NameUpdates]) -> None:
    version.bases.clear()
    version.updates.clear()
    for key, recorded in updates.items():
        version.updates.write(key, merge.encode(recorded))


def _recorded_at(version: Version, key: bytes) -> NameUpdates:
    """The updates to one name, before the change that is under way."""
    if packed := version.updates.raw(key):
        return merge.decode(packed)
    # A store of format 1 has the file's node instead, and the updates are the difference from that.
    base = version.bases.raw(key)
    if base is None:
        return {}
    is_apex = key == names.sort_key(version.apex)
    in_file = _updatable(unpack(base), is_apex)
    in_served = _updatable(version.nodes.before(key), is_apex)
    return merge.with_update({}, in_file, in_served, version.metadata.serial or 0)


def _record_update(version: Version, keys: list[bytes]) -> None:
    """Add the change that is under way to the record of each name that it has updated."""
    serial = serial_of(version.soa)
    apex_key = names.sort_key(version.apex)
    for key in keys:
        is_apex = key == apex_key
        before = _updatable(version.nodes.before(key), is_apex)
        after = _updatable(version.nodes.get(key) or {}, is_apex)
        recorded = merge.with_update(_recorded_at(version, key), before, after, serial)
        version.updates.write(key, merge.encode(recorded))
        version.bases.write(key, None)


def _updatable(node: Node, is_apex: bool) -> Node:
    """The node without what signing makes, which no update can change."""
    return source_apex(node) if is_apex else without_dnssec_records(node)

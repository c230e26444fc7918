"""Remember what dynamic updates did to a name, and apply that to each new version of the zone's file.

A file that happens to agree with an update may be half-written, or a dump that later updates have overtaken. So a
removal is forgotten only once the file's serial shows that its author knew of it.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
from msgspec import Struct, structs

from rootward import limits
from rootward.findings import publishing
from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.wire import rdata, rtypes, times
from rootward.wire.rrset import RRset, distinct, subject, with_serial
from rootward.zone.nodes import Node

_MAX_REPLACED_TTLS = 16


class RecordUpdate(Struct, frozen=True, array_like=True):
    """The last thing that an update did to one record."""

    data: bytes
    is_added: bool
    serial: int
    """The serial of the version that the update made."""
    is_in_file: bool
    """Whether the file had the record when it was last loaded."""
    agreed: int | None = None
    """For a removal: the serial of a file that knew of it, and lacked the record too."""


class RRsetUpdates(Struct, frozen=True, array_like=True):
    """What updates have done to one RRset."""

    owner: bytes
    records: list[RecordUpdate]
    ttl: int
    replaced_ttls: list[int] | None = None
    """The TTLs that updates have replaced. None if the TTL is the file's."""


NameUpdates = dict[int, RRsetUpdates]
"""What updates have done to one name, by type."""

encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(NameUpdates).decode


def with_update(earlier: NameUpdates, before: Node, after: Node, serial: int) -> NameUpdates:
    """What is to be remembered of a name, once an update has changed it."""
    before = _without_serial(before)
    after = _without_serial(after)
    updates = dict(earlier)
    for rtype, rrset in (before | after).items():
        if before.get(rtype) != after.get(rtype):
            history = earlier.get(rtype) or RRsetUpdates(rrset.owner, [], rrset.ttl)
            updates[rtype] = _with_change(history, rtype, before.get(rtype), after.get(rtype), serial)
    return updates


def _with_change(history: RRsetUpdates, rtype: int, old: RRset | None, new: RRset | None, serial: int) -> RRsetUpdates:
    """An RRset's history, with the change from `old` to `new` added."""
    before = _by_canonical_form(old)
    after = _by_canonical_form(new)
    records = {rdata.canonical(rtype, record.data): record for record in history.records}
    for form in sorted(before.keys() ^ after.keys()):
        previous = records.pop(form, None)
        is_in_file = previous.is_in_file if previous else form in before
        is_added = form in after
        data = after[form] if is_added else before[form]
        records[form] = RecordUpdate(data, is_added, serial, is_in_file)
    # Records that updates both added and removed have no bound but this one.
    transient = [form for form, record in records.items() if not (record.is_added or record.is_in_file)]
    for form in transient[: -limits.REMEMBERED_REMOVALS.value]:
        del records[form]
    replaced_ttls = history.replaced_ttls
    new_ttl = new.ttl if new else history.ttl
    old_ttl = old.ttl if old else history.ttl
    if new_ttl != old_ttl:
        replaced_ttls = [*(replaced_ttls or ()), old_ttl][-_MAX_REPLACED_TTLS:]
    elif old is None:
        replaced_ttls = replaced_ttls or []
    return RRsetUpdates(history.owner, list(records.values()), new_ttl, replaced_ttls)


class MergedNode(NamedTuple):
    """The node to serve, and the updates that are still to be remembered."""

    node: Node
    remembered: NameUpdates


class _MergedRRset(NamedTuple):
    """The RRset to serve, if any record is left, and the updates that are still to be remembered."""

    rrset: RRset | None
    remembered: RRsetUpdates


class _MergedTtl(NamedTuple):
    """The TTL to serve, and the TTLs that stay replaced by updates."""

    ttl: int
    replaced_ttls: list[int] | None


@dataclass(slots=True)
class FileMerge:
    """The merging of one version of the file, name by name."""

    serial: int
    """The serial of the file's SOA."""
    is_whole: bool
    """Whether the file has every name that is served, apart from those that updates have changed."""
    warnings: list[Finding] = field(default_factory=list)
    taken_in: int | None = None
    """A file with a lower serial than this would undo an update that is now forgotten."""

    def merge(self, updates: NameUpdates, served: Node, edited: Node) -> MergedNode:
        """Apply a name's updates to its node in the file. Raises ZoneError if the two sides contradict."""
        served = _without_serial(served)
        merged = _without_serial(edited)
        remembered = {}
        for rtype, history in updates.items():
            rrset, remaining = self._merge_rrset(rtype, history, served.get(rtype), merged.pop(rtype, None))
            if rrset:
                merged[rtype] = rrset
            if remaining.records or (rrset and remaining.replaced_ttls is not None):
                remembered[rtype] = remaining
        if rtypes.SOA in merged:
            merged[rtypes.SOA] = with_serial(merged[rtypes.SOA], self.serial)
        return MergedNode(merged, remembered)

    def _merge_rrset(
        self, rtype: int, history: RRsetUpdates, served: RRset | None, edited: RRset | None
    ) -> _MergedRRset:
        in_file = _by_canonical_form(edited)
        updated = {rdata.canonical(rtype, record.data): record for record in history.records}
        name_and_type = subject(history.owner, rtype)
        if _is_conflict(updated, in_file, _by_canonical_form(served)):
            raise ZoneError(faults.EDIT_CONFLICT(*name_and_type))
        records = dict(in_file)
        remaining = []
        for form, record in updated.items():
            remembered = self._remembered(record, is_in_file=form in in_file)
            if remembered is None:
                self._note_taken_in(record)
                continue
            remaining.append(remembered)
            if record.is_added:
                records.setdefault(form, record.data)
            elif form in records:
                del records[form]
                if not record.is_in_file:
                    self.warnings.append(publishing.EDIT_OVERRULED(*name_and_type))
        ttl, replaced_ttls = _merged_ttl(history, edited)
        rrset = None
        if records:
            owner = edited.owner if edited else history.owner
            rrset = RRset(owner, rtype, ttl, distinct(rtype, records.values()))
        return _MergedRRset(rrset, RRsetUpdates(history.owner, remaining, ttl, replaced_ttls))

    def _remembered(self, record: RecordUpdate, *, is_in_file: bool) -> RecordUpdate | None:
        """What is still to be remembered of an update to a record. None once the record is the file's to decide."""
        file_knows_update = not times.serial_lt(self.serial, record.serial)
        if record.is_added:
            if is_in_file and (file_knows_update or not record.is_in_file):
                return None
            return structs.replace(record, is_in_file=is_in_file)
        if record.agreed is not None and times.serial_lt(record.agreed, self.serial):
            return None
        file_agrees = self.is_whole and file_knows_update and not is_in_file
        agreed = self.serial if file_agrees else None
        return structs.replace(record, is_in_file=is_in_file, agreed=agreed)

    def _note_taken_in(self, record: RecordUpdate) -> None:
        serial = self.serial if times.serial_lt(self.serial, record.serial) else record.serial
        self.taken_in = times.highest_serial(self.taken_in, serial)


def _is_conflict(updated: dict[bytes, RecordUpdate], in_file: dict[bytes, bytes], served: dict[bytes, bytes]) -> bool:
    """Whether the file and an update have each replaced the same record, with different ones."""
    removed_by_update = {form for form, record in updated.items() if record.is_in_file and not record.is_added}
    removed_by_both = removed_by_update - in_file.keys()
    added_by_update = {form for form, record in updated.items() if record.is_added and not record.is_in_file}
    added_by_edit = in_file.keys() - served.keys() - updated.keys()
    return bool(removed_by_both and added_by_update and added_by_edit)


def _merged_ttl(history: RRsetUpdates, edited: RRset | None) -> _MergedTtl:
    """Choose between the file's TTL and that of the updates. If both sides changed it, the lower one holds."""
    from_updates = _MergedTtl(history.ttl, history.replaced_ttls)
    if edited is None:
        return from_updates
    from_file = _MergedTtl(edited.ttl, None)
    if history.replaced_ttls is None or edited.ttl == history.ttl:
        return from_file
    if edited.ttl in history.replaced_ttls:
        return from_updates
    return from_file if edited.ttl < history.ttl else from_updates


def _by_canonical_form(rrset: RRset | None) -> dict[bytes, bytes]:
    if rrset is None:
        return {}
    return {rdata.canonical(rrset.rtype, data): data for data in rrset.rdatas}


def _without_serial(node: Node) -> Node:
    """A copy of a node with the serial set to 0, since the serial is no one's edit."""
    copy = dict(node)
    if rtypes.SOA in node:
        copy[rtypes.SOA] = with_serial(node[rtypes.SOA], 0)
    return copy

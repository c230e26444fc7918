"""Remember what dynamic updates did to a name, and apply that to each new version of the zone's file.

A file that happens to agree with an update may be half-written, or a dump that later updates have overtaken. So a
removal is forgotten only once the file's serial shows that its author knew of it.
"""

from dataclasses import dataclass, field

import msgspec
from msgspec import Struct, structs

from rootward import limits
from rootward.findings import publishing
from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.wire import rdata, rtypes, times
from rootward.wire.rrset import RRset, distinct, with_serial
from rootward.zone.nodes import Node

_MOST_TTLS = 16


class RecordUpdate(Struct, frozen=True, array_like=True):
    """The last thing that an update did to one record."""

    data: bytes
    is_added: bool
    serial: int
    """Of the version that it made."""
    is_in_file: bool
    """Whether the file had the record when it was last loaded."""
    agreed: int | None = None
    """For a removal: the serial of a file that knew of it, and lacked the record too."""


class RRsetUpdates(Struct, frozen=True, array_like=True):
    owner: bytes
    records: list[RecordUpdate]
    ttl: int
    replaced_ttls: list[int] | None = None
    """The TTLs that updates have replaced. None if the TTL is the file's."""


NameUpdates = dict[int, RRsetUpdates]
"""By type."""

encode = msgspec.msgpack.Encoder().encode
decode = msgspec.msgpack.Decoder(NameUpdates).decode


def with_update(earlier: NameUpdates, before: Node, after: Node, serial: int) -> NameUpdates:
    """What is to be remembered of a name, once an update has changed it."""
    before, after = _without_serial(before), _without_serial(after)
    updates = dict(earlier)
    for rtype, rrset in (before | after).items():
        if before.get(rtype) != after.get(rtype):
            known = earlier.get(rtype) or RRsetUpdates(rrset.owner, [], rrset.ttl)
            updates[rtype] = _with_change(known, rtype, before.get(rtype), after.get(rtype), serial)
    return updates


def _with_change(known: RRsetUpdates, rtype: int, old: RRset | None, new: RRset | None, serial: int) -> RRsetUpdates:
    before, after = _by_form(old), _by_form(new)
    records = {rdata.canonical(rtype, record.data): record for record in known.records}
    for form in sorted(before.keys() ^ after.keys()):
        last = records.pop(form, None)
        is_in_file = last.is_in_file if last else form in before
        records[form] = RecordUpdate((before | after)[form], form in after, serial, is_in_file)
    passing = [form for form, record in records.items() if not (record.is_added or record.is_in_file)]
    for form in passing[: -limits.REMEMBERED_REMOVALS.value]:
        del records[form]
    replaced = known.replaced_ttls
    ttl = new.ttl if new else known.ttl
    last_ttl = old.ttl if old else known.ttl
    if ttl != last_ttl:
        replaced = [*(replaced or ()), last_ttl][-_MOST_TTLS:]
    elif old is None:
        replaced = replaced or []
    return RRsetUpdates(known.owner, list(records.values()), ttl, replaced)


@dataclass(slots=True)
class FileMerge:
    """The merging of one version of the file, name by name."""

    serial: int
    """The file's."""
    is_whole: bool
    """Whether the file has every name that is served, apart from those that updates have changed."""
    warnings: list[Finding] = field(default_factory=list)
    taken_in: int | None = None
    """A file with a lower serial than this would undo an update that is now forgotten."""

    def merge(self, updates: NameUpdates, served: Node, edited: Node) -> tuple[Node, NameUpdates]:
        """The node to serve, and what is still to be remembered. Raises ZoneError if the two sides contradict."""
        served, merged = _without_serial(served), _without_serial(edited)
        remembered = {}
        for rtype, known in updates.items():
            rrset, left = self._merge_rrset(rtype, known, served.get(rtype), merged.pop(rtype, None))
            if rrset:
                merged[rtype] = rrset
            if left.records or (rrset and left.replaced_ttls is not None):
                remembered[rtype] = left
        if rtypes.SOA in merged:
            merged[rtypes.SOA] = with_serial(merged[rtypes.SOA], self.serial)
        return merged, remembered

    def _merge_rrset(
        self, rtype: int, known: RRsetUpdates, served: RRset | None, edited: RRset | None
    ) -> tuple[RRset | None, RRsetUpdates]:
        in_file = _by_form(edited)
        updated = {rdata.canonical(rtype, record.data): record for record in known.records}
        subject = RRset(known.owner, rtype, 0, ()).subject
        if _is_conflict(updated, in_file, _by_form(served)):
            raise ZoneError(faults.EDIT_CONFLICT(*subject))
        records, left = dict(in_file), []
        for form, record in updated.items():
            if (kept := self._remembered(record, is_in_file=form in in_file)) is None:
                self._note_taken_in(record)
                continue
            left.append(kept)
            if record.is_added:
                records.setdefault(form, record.data)
            elif records.pop(form, None) is not None and not record.is_in_file:
                self.warnings.append(publishing.EDIT_OVERRULED(*subject))
        ttl, replaced = _merged_ttl(known, edited)
        owner = edited.owner if edited else known.owner
        rrset = RRset(owner, rtype, ttl, distinct(rtype, records.values())) if records else None
        return rrset, RRsetUpdates(known.owner, left, ttl, replaced)

    def _remembered(self, record: RecordUpdate, *, is_in_file: bool) -> RecordUpdate | None:
        """None once the record is the file's to decide."""
        knew_of_it = not times.serial_lt(self.serial, record.serial)
        if record.is_added:
            is_taken_in = is_in_file and (knew_of_it or not record.is_in_file)
            return None if is_taken_in else structs.replace(record, is_in_file=is_in_file)
        if record.agreed is not None and times.serial_lt(record.agreed, self.serial):
            return None
        agrees = self.is_whole and knew_of_it and not is_in_file
        return structs.replace(record, is_in_file=is_in_file, agreed=self.serial if agrees else None)

    def _note_taken_in(self, record: RecordUpdate) -> None:
        serial = self.serial if times.serial_lt(self.serial, record.serial) else record.serial
        self.taken_in = times.highest_serial(self.taken_in, serial)


def _is_conflict(updated: dict[bytes, RecordUpdate], in_file: dict[bytes, bytes], served: dict[bytes, bytes]) -> bool:
    """Whether the file and an update have each replaced the same record, with different ones."""
    removed_by_both = any(r.is_in_file and not r.is_added and form not in in_file for form, r in updated.items())
    added_by_update = {form for form, record in updated.items() if record.is_added and not record.is_in_file}
    added_by_edit = in_file.keys() - served.keys() - updated.keys()
    return bool(removed_by_both and added_by_update and added_by_edit)


def _merged_ttl(known: RRsetUpdates, edited: RRset | None) -> tuple[int, list[int] | None]:
    """With those that stay replaced. If both sides chose a TTL, the lower one holds."""
    if edited is None:
        return known.ttl, known.replaced_ttls
    if known.replaced_ttls is None or edited.ttl == known.ttl:
        return edited.ttl, None
    if edited.ttl in known.replaced_ttls:
        return known.ttl, known.replaced_ttls
    return (edited.ttl, None) if edited.ttl < known.ttl else (known.ttl, known.replaced_ttls)


def _by_form(rrset: RRset | None) -> dict[bytes, bytes]:
    return {rdata.canonical(rrset.rtype, data): data for data in rrset.rdatas} if rrset else {}


def _without_serial(node: Node) -> Node:
    """A copy. The serial is no one's edit."""
    return node | {rtypes.SOA: with_serial(node[rtypes.SOA], 0)} if rtypes.SOA in node else dict(node)

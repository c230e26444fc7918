"""A zone as one transaction sees it, and what a change to it adds to its journal and its index of expiries."""

import hashlib
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import msgspec

from rootward.store.tables import StoredNodes, Table
from rootward.wire import names, rtypes, times
from rootward.wire.records import RRSIG_NUMBERS
from rootward.wire.rrset import RRset, serial_of
from rootward.zone.changes import Changeset, only_in
from rootward.zone.nodes import NodeTable, unpack
from rootward.zone.zone import Zone

if TYPE_CHECKING:
    from lmdb import Transaction

TABLES = b"nhjdbu"
_SMALLEST_JOURNAL = 1_000_000
_MOMENT_SIZE = 5
_MOST_AMBIGUOUS = 64
_decode_changeset = msgspec.msgpack.Decoder(Changeset).decode


class ZoneMetadata(msgspec.Struct, omit_defaults=True):
    """What is stored about a zone besides its records."""

    apex: bytes
    number: int
    serial: int | None = None
    """None until it has a version."""
    is_active: bool = True
    changes: int = 0
    size: int = 0
    journal_size: int = 0
    ambiguous: list[int] = []
    """Serials that a secondary may hold with other records than the journal assumes. The latest are first."""
    is_renumbered: bool = False
    """Whether it was given another serial than its file's."""
    path: bytes = b""
    stamps: list[tuple[bytes, int, int]] = []
    """Each file that was read, with the time of its last change and its size."""
    signing: bytes = b""
    """A digest of the keys and settings with which it was signed here. It is empty if it was not."""
    longest_ttl: int = 0
    """Of what has been signed with those keys."""
    refusal: str = ""
    """The code of the finding for which the last version from its file or its primaries was rejected."""
    refusal_cause: str = ""
    key_fault: str = ""
    """The code of the finding for which its keys stand still."""
    is_verified: bool = False
    taken_in: int | None = None
    """The serial of the latest update that the file has taken in. A file with a lower one would undo it."""
    given: list[RRset] = []
    """Those of the source's apex RRsets that signing replaces."""
    source_serial: int | None = None
    refreshed: float | None = None
    """When a primary last confirmed it."""
    is_expired: bool = False
    catalog: bytes = b""
    label: bytes = b""


class Version:
    """It meets `ZoneView`, and in a writing transaction `Editable`."""

    def __init__(self, transaction: "Transaction[bytes]", metadata: ZoneMetadata) -> None:
        self.metadata, self.apex = metadata, metadata.apex
        nodes, hashed, *others = (b"z" + metadata.number.to_bytes(3) + bytes([letter]) for letter in TABLES)
        self.nodes, self.hashed = StoredNodes(transaction, nodes), StoredNodes(transaction, hashed)
        self._journal, self._expiries, self.bases, self.updates = (Table(transaction, prefix) for prefix in others)
        """`updates` has what dynamic updates did to each name. Format 1 had `bases`: those names as in the file."""

    @property
    def has_updates(self) -> bool:
        return any(self.updates.items()) or any(self.bases.items())

    @property
    def soa(self) -> RRset:
        return (self.nodes.get(names.sort_key(self.apex)) or {})[rtypes.SOA]

    def snapshot(self) -> Zone:
        return Zone(self.soa.owner, self.nodes.in_memory(), self.hashed.in_memory())

    def outline(self) -> Zone:
        """Only the apex and the first NSEC3 record, for the checks that read no more."""
        first = dict(islice(self.hashed.items(), 1))
        apex = Zone.of_apex(self.nodes.get(names.sort_key(self.apex)) or {})
        return Zone(apex.apex, apex.nodes, NodeTable.of(first))

    def rrsets(self) -> Iterator[RRset]:
        return (
            rrset
            for table in (self.nodes, self.hashed)
            for _, node in table.forwards_from(b"")
            for rrset in node.values()
        )

    def changes_since(self, serial: int) -> Iterator[Changeset] | None:
        """Oldest first. None if the journal does not reach back so far."""
        if serial in self.metadata.ambiguous:
            return None
        for age, entry in enumerate(self._journal.values_backwards()):
            if int.from_bytes(entry[:4]) == serial:
                return (
                    _decode_changeset(entry[4:])
                    for _, entry in self._journal.items((self.metadata.changes - age).to_bytes(8))
                )
        return None

    def expiries(self) -> Iterator[tuple[int, StoredNodes, bytes]]:
        """Each signed node's table and key, by the moment at which its first signature expires."""
        for entry, place in self._expiries.items():
            yield int.from_bytes(entry[:_MOMENT_SIZE]), self.hashed if place[0] else self.nodes, place[1:]

    def first_expiration(self) -> int | None:
        return next((moment for moment, _, _ in self.expiries()), None)

    def last_expiration(self) -> int | None:
        """Of the node whose first signature expires last."""
        entry = self._expiries.last_key()
        return int.from_bytes(entry[:_MOMENT_SIZE]) if entry else None

    def replace_with(self, zone: Zone) -> None:
        for table, new in ((self.nodes, zone.nodes), (self.hashed, zone.hashed)):
            old = dict(table.items())
            for key, packed in new:
                if old.pop(key, None) != packed:
                    table.put_packed(key, packed)
            for key in old:
                table.put_packed(key, None)

    def clear(self) -> None:
        for table in (self.nodes, self.hashed, self._journal, self._expiries, self.bases, self.updates):
            table.clear()

    def conclude(self, now: int) -> None:
        """Once, when all of a change is in place."""
        changed = [
            (bytes([table is self.hashed]) + key, before, after)
            for table in (self.nodes, self.hashed)
            for key, before in table.touched.items()
            if (after := table.raw(key)) != before
        ]
        if not changed:
            return
        index: dict[bytes, bytes | None] = {}
        for place, before, after in changed:
            self.metadata.size += len(after or b"") - len(before or b"")
            for packed, value in ((before, None), (after, place)):
                if packed and (moment := _first_expiration(packed, now)) is not None:
                    index[moment.to_bytes(_MOMENT_SIZE) + hashlib.blake2s(place, digest_size=10).digest()] = value
        for key in sorted(index):
            self._expiries.write(key, index[key])
        self.metadata.changes += 1
        self._record([(before, after) for _, before, after in changed])
        self.metadata.serial = serial_of(self.soa)

    def _record(self, changed: list[tuple[bytes | None, bytes | None]]) -> None:
        """RFC 1995 §5: the journal is never much larger than the zone. A serial that did not rise ends it."""
        metadata, old = self.metadata, self.nodes.before(names.sort_key(self.apex)).get(rtypes.SOA)
        if old is None or not times.serial_lt(serial_of(old), serial_of(self.soa)):
            earlier = [int.from_bytes(entry[:4]) for entry in islice(self._journal.values_backwards(), _MOST_AMBIGUOUS)]
            serials = [serial_of(old), *earlier, *metadata.ambiguous] if old else []
            metadata.ambiguous = list(dict.fromkeys(serials))[:_MOST_AMBIGUOUS]
            self._journal.clear()
            metadata.journal_size = 0
            return
        pairs = [(unpack(before) if before else {}, unpack(after) if after else {}) for before, after in changed]
        removed = [rrset for before, after in pairs for rrset in only_in(before, after)]
        added = [rrset for before, after in pairs for rrset in only_in(after, before)]
        changeset = Changeset(old.signed_by(()), self._bare(removed), self.soa.signed_by(()), self._bare(added))
        entry = serial_of(old).to_bytes(4) + msgspec.msgpack.encode(changeset)
        self._journal.write(metadata.changes.to_bytes(8), entry)
        metadata.journal_size += len(entry)
        while metadata.journal_size > max(metadata.size, _SMALLEST_JOURNAL):
            key, oldest = next(self._journal.items())
            self._journal.write(key, None)
            metadata.journal_size -= len(oldest)

    def _bare(self, rrsets: list[RRset]) -> list[RRset]:
        """Of the SOA RRset, only the signatures."""
        return [msgspec.structs.replace(r, rdatas=()) if r.rtype == rtypes.SOA else r for r in rrsets]


def _first_expiration(packed: bytes, now: int) -> int | None:
    serials = {RRSIG_NUMBERS.unpack_from(data)[4] for rrset in unpack(packed).values() for data in rrset.signatures}
    return min([max(times.unwrap(serial, now), 0) for serial in serials], default=None)

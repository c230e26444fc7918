"""A zone as one transaction sees it: its records, its metadata, its journal, and an index of its signatures' expiry.

Each key of a zone starts with "z", three bytes for the zone's number, and the letter of one of its tables:

    n   the nodes, by the sort key of the name
    h   the NSEC3 nodes, likewise
    j   the journal for IXFR. The key is the change's number, and the value is the old serial and the changeset
    d   the expiry index. The key is a time and a hash of the value, and the value is a node's location
    u   what dynamic updates did to each name
    b   from format 1, in place of "u": each updated name as it is in the zone file

A node's location is a byte that is 1 for an NSEC3 node and otherwise 0, and then the node's key.
"""

import hashlib
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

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

ZONE_PREFIX = b"z"
TABLE_LETTER = slice(4, 5)
NODES_TABLE = b"n"
HASHED_TABLE = b"h"
JOURNAL_TABLE = b"j"
_EXPIRIES_TABLE = b"d"
_UPDATES_TABLE = b"u"
_BASES_TABLE = b"b"

SERIAL_SIZE = 4
_ZONE_NUMBER_SIZE = 3
_CHANGE_NUMBER_SIZE = 8
_TIME_SIZE = 5
_LOCATION_HASH_SIZE = 10
_EXPIRATION_FIELD = 4
"""The place of the expiration among an RRSIG's fixed fields."""

_SMALLEST_JOURNAL = 1_000_000
"""The bytes to which even a small zone's journal may grow."""
_MOST_AMBIGUOUS = 64
_decode_changeset = msgspec.msgpack.Decoder(Changeset).decode


class ZoneMetadata(msgspec.Struct, omit_defaults=True):
    """What is stored about a zone besides its records. The names of the fields are part of the stored format."""

    apex: bytes
    number: int
    """The zone's part of the keys of its tables."""
    serial: int | None = None
    """The serial that is served. None until the zone has a version."""
    is_active: bool = True
    """False for a zone that is no longer configured. Its data is kept in case it comes back."""
    changes: int = 0
    """How many transactions have changed the zone's records."""
    size: int = 0
    """The bytes of the zone's packed nodes."""
    journal_size: int = 0
    ambiguous: list[int] = []
    """Serials that a secondary may hold with other records than the journal assumes. The latest are first."""
    is_renumbered: bool = False
    """Whether the zone was given another serial than its file's."""
    path: bytes = b""
    """The zone file. Empty for a secondary zone."""
    stamps: list[tuple[bytes, int, int]] = []
    """Each file that was read, with the time of its last change and its size. If empty, the next load reads again."""
    signing: bytes = b""
    """A digest of the keys and settings with which the zone was signed inline. Empty if it was not."""
    longest_ttl: int = 0
    """The longest TTL that has been signed with those keys."""
    refusal: str = ""
    """The code of the finding for which the last version from the file or the primaries was rejected."""
    refusal_cause: str = ""
    """The text of that finding."""
    key_fault: str = ""
    """The code of the finding for which the zone's keys cannot take their next rollover step."""
    is_verified: bool = False
    """Whether the setting `verify` was on when the file was loaded."""
    taken_in: int | None = None
    """The serial of the latest dynamic update that the file includes. A file with a lower serial would undo it."""
    given: list[RRset] = []
    """The apex RRsets of the unsigned source that inline signing has replaced."""
    source_serial: int | None = None
    """For a secondary zone, the primary's serial. With inline signing, the serial that is served may differ."""
    refreshed: float | None = None
    """When a primary last confirmed that the zone is current."""
    is_expired: bool = False
    """Whether the zone is out of service: its SOA's EXPIRE has passed, or it was withdrawn for being unsigned."""
    catalog: bytes = b""
    """The apex of the catalog zone that lists this zone, if any."""
    label: bytes = b""
    """The zone's unique label in that catalog (RFC 9432 §4.1)."""


class Expiry(NamedTuple):
    """An entry of the expiry index: when a node's first signature expires, and where the node is."""

    expiration: int
    table: StoredNodes
    key: bytes


_ChangedNode = tuple[bytes, bytes | None, bytes | None]
"""A node's location, and its packed form before and after. A plain tuple, since a load makes one for each name."""


class Version:
    """One zone in a transaction. It implements `ZoneView`, and in a write transaction `Editable`."""

    def __init__(self, transaction: "Transaction[bytes]", metadata: ZoneMetadata) -> None:
        self.metadata = metadata
        self.apex = metadata.apex
        prefix = ZONE_PREFIX + metadata.number.to_bytes(_ZONE_NUMBER_SIZE)
        self.nodes = StoredNodes(transaction, prefix + NODES_TABLE)
        self.hashed = StoredNodes(transaction, prefix + HASHED_TABLE)
        self.updates = Table(transaction, prefix + _UPDATES_TABLE)
        self.bases = Table(transaction, prefix + _BASES_TABLE)
        self._journal = Table(transaction, prefix + JOURNAL_TABLE)
        self._expiries = Table(transaction, prefix + _EXPIRIES_TABLE)

    @property
    def has_updates(self) -> bool:
        """Whether any dynamic updates are on record."""
        return any(self.updates.items()) or any(self.bases.items())

    @property
    def soa(self) -> RRset:
        apex = self.nodes.get(names.sort_key(self.apex)) or {}
        return apex[rtypes.SOA]

    def snapshot(self) -> Zone:
        """A copy of the whole zone in memory."""
        return Zone(self.soa.owner, self.nodes.in_memory(), self.hashed.in_memory())

    def outline(self) -> Zone:
        """A copy of only the apex and the first NSEC3 record, for the checks that read no more."""
        first_nsec3 = dict(islice(self.hashed.items(), 1))
        apex_only = Zone.of_apex(self.nodes.get(names.sort_key(self.apex)) or {})
        return Zone(apex_only.apex, apex_only.nodes, NodeTable.of(first_nsec3))

    def rrsets(self) -> Iterator[RRset]:
        for table in (self.nodes, self.hashed):
            for _, node in table.forwards_from(b""):
                yield from node.values()

    def changes_since(self, serial: int) -> Iterator[Changeset] | None:
        """The changesets for an IXFR from that serial, oldest first. None if the journal cannot give them."""
        if serial in self.metadata.ambiguous:
            return None
        for age, entry in enumerate(self._journal.values_backwards()):
            if int.from_bytes(entry[:SERIAL_SIZE]) == serial:
                first_key = (self.metadata.changes - age).to_bytes(_CHANGE_NUMBER_SIZE)
                return (_decode_changeset(later[SERIAL_SIZE:]) for _, later in self._journal.items(first_key))
        return None

    def expiries(self) -> Iterator[Expiry]:
        """The signed nodes, in the order in which their first signatures expire."""
        for index_key, location in self._expiries.items():
            table = self.hashed if location[0] else self.nodes
            yield Expiry(int.from_bytes(index_key[:_TIME_SIZE]), table, location[1:])

    def first_expiration(self) -> int | None:
        """When the zone's first RRSIG expires. None if there are no RRSIGs."""
        return next((expiry.expiration for expiry in self.expiries()), None)

    def last_expiration(self) -> int | None:
        """The latest time in the expiry index, which has only the first expiration of each node."""
        index_key = self._expiries.last_key()
        if not index_key:
            return None
        return int.from_bytes(index_key[:_TIME_SIZE])

    def replace_with(self, zone: Zone) -> None:
        """Replace all of the records, writing only the nodes that differ."""
        for table, new_nodes in ((self.nodes, zone.nodes), (self.hashed, zone.hashed)):
            old_nodes = dict(table.items())
            for key, packed in new_nodes:
                if old_nodes.pop(key, None) != packed:
                    table.put_packed(key, packed)
            for key in old_nodes:
                table.put_packed(key, None)

    def clear(self) -> None:
        for table in (self.nodes, self.hashed, self._journal, self._expiries, self.bases, self.updates):
            table.clear()

    def finish_change(self, now: int) -> None:
        """Update the expiry index, the journal and the metadata. Call this once, when all of a change is in place."""
        changed = self._changed_nodes()
        if not changed:
            return
        for _, before, after in changed:
            self.metadata.size += len(after or b"") - len(before or b"")
        self._update_expiry_index(changed, now)
        self.metadata.changes += 1
        old_soa = self.nodes.before(names.sort_key(self.apex)).get(rtypes.SOA)
        if old_soa is not None and times.serial_lt(serial_of(old_soa), serial_of(self.soa)):
            self._append_to_journal(old_soa, changed)
            self._trim_journal()
        else:
            self._discard_journal(old_soa)
        self.metadata.serial = serial_of(self.soa)

    def _changed_nodes(self) -> list[_ChangedNode]:
        changed = []
        for table_byte, table in ((b"\0", self.nodes), (b"\1", self.hashed)):
            for key, before in table.touched.items():
                after = table.raw(key)
                if after != before:
                    changed.append((table_byte + key, before, after))
        return changed

    def _update_expiry_index(self, changed: list[_ChangedNode], now: int) -> None:
        writes: dict[bytes, bytes | None] = {}
        for location, before, after in changed:
            # The old node's entry is deleted, and then the new node's is written, which may have the same key.
            for packed, value in ((before, None), (after, location)):
                if not packed:
                    continue
                expiration = _first_expiration(packed, now)
                if expiration is not None:
                    location_hash = hashlib.blake2s(location, digest_size=_LOCATION_HASH_SIZE).digest()
                    writes[expiration.to_bytes(_TIME_SIZE) + location_hash] = value
        for index_key in sorted(writes):
            self._expiries.write(index_key, writes[index_key])

    def _append_to_journal(self, old_soa: RRset, changed: list[_ChangedNode]) -> None:
        removed: list[RRset] = []
        added: list[RRset] = []
        for _, before, after in changed:
            old_node = unpack(before) if before else {}
            new_node = unpack(after) if after else {}
            removed += only_in(old_node, new_node)
            added += only_in(new_node, old_node)
        changeset = Changeset(
            old_soa.signed_by(()), _without_soa_record(removed), self.soa.signed_by(()), _without_soa_record(added)
        )
        entry = serial_of(old_soa).to_bytes(SERIAL_SIZE) + msgspec.msgpack.encode(changeset)
        self._journal.write(self.metadata.changes.to_bytes(_CHANGE_NUMBER_SIZE), entry)
        self.metadata.journal_size += len(entry)

    def _trim_journal(self) -> None:
        """Drop the oldest changes, so that the journal is never much larger than the zone (RFC 1995 §5)."""
        metadata = self.metadata
        while metadata.journal_size > max(metadata.size, _SMALLEST_JOURNAL):
            key, oldest = next(self._journal.items())
            self._journal.write(key, None)
            metadata.journal_size -= len(oldest)

    def _discard_journal(self, old_soa: RRset | None) -> None:
        """Empty the journal after a change that did not raise the serial.

        The serials that were in the journal may now come again with other records, so they are marked as ambiguous.
        """
        serials = []
        if old_soa:
            latest_entries = islice(self._journal.values_backwards(), _MOST_AMBIGUOUS)
            in_journal = [int.from_bytes(entry[:SERIAL_SIZE]) for entry in latest_entries]
            serials = [serial_of(old_soa), *in_journal, *self.metadata.ambiguous]
        self.metadata.ambiguous = list(dict.fromkeys(serials))[:_MOST_AMBIGUOUS]
        self._journal.clear()
        self.metadata.journal_size = 0


def _without_soa_record(rrsets: list[RRset]) -> list[RRset]:
    """The RRsets, with only the signatures left of the SOA's. A changeset holds the SOA records apart."""
    return [msgspec.structs.replace(rrset, rdatas=()) if rrset.rtype == rtypes.SOA else rrset for rrset in rrsets]


def _first_expiration(packed: bytes, now: int) -> int | None:
    """When the first of a node's RRSIGs expires. This runs for every name, so it does not parse whole RRSIGs."""
    expirations = {
        RRSIG_NUMBERS.unpack_from(rdata)[_EXPIRATION_FIELD]
        for rrset in unpack(packed).values()
        for rdata in rrset.signatures
    }
    return min([max(times.unwrap(expiration, now), 0) for expiration in expirations], default=None)

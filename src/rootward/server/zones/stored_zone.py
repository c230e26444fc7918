"""One zone's place in the store: its present version, and the writing of a whole new one."""

from collections.abc import Callable

from rootward.dnssec.denial_chain import own_data
from rootward.legacy.dialects import has_old_signing
from rootward.server.zones.zone_keys import REPLACED
from rootward.signer.sign import with_digest
from rootward.store.store import Store
from rootward.store.version import Version, ZoneMetadata
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset, with_serial
from rootward.zone.nodes import Node
from rootward.zone.zone import Zone

Note = Callable[[Version], None]
"""Writes down, in the same transaction, where a version came from."""


class StoredZone:
    def __init__(self, store: Store, apex: bytes, clock: Clock) -> None:
        self.store = store
        self.apex = apex
        self.clock = clock
        self.name = names.to_text(apex)

    def metadata(self) -> ZoneMetadata:
        with self.store.view() as view:
            return version.metadata if (version := view.zone(self.apex)) else ZoneMetadata(self.apex, 0)

    def current(self) -> Zone | None:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return version.snapshot() if version and version.metadata.serial is not None else None

    def outline(self) -> Zone | None:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return version.outline() if version and version.metadata.serial is not None else None

    def note(self, note: Note) -> None:
        with self.store.change(self.clock()) as change:
            note(change.edit(self.apex))

    def replace_with(self, zone: Zone, source: Zone, digest: bytes, note: Note) -> None:
        with self.store.change(self.clock()) as change:
            version = change.edit(self.apex)
            version.replace_with(zone)
            note_source(version, source, digest, note)


def is_signed(apex: Node) -> bool:
    return bool(apex[rtypes.SOA].signatures) or has_old_signing(apex)


def no_note(_: Version) -> None:
    """For a version that comes from no new source."""


def given_in(source: Zone) -> list[RRset]:
    """Those of its apex RRsets that signing replaces."""
    apex = own_data(source.apex_node())
    return [apex[rtype] for rtype in REPLACED if rtype in apex]


def note_source(version: Version, source: Zone, digest: bytes, note: Note) -> None:
    version.metadata.signing = digest
    version.metadata.given = given_in(source) if digest else []
    if not digest:
        version.metadata.key_fault = ""
    note(version)


def renumbered(zone: Zone, serial: int) -> Zone:
    return with_digest(zone.with_apex_rrset(with_serial(zone.apex_node()[rtypes.SOA], serial)), None)


def has_same_records(old: Zone, new: Zone) -> bool:
    return old.nodes.packed == new.nodes.packed and old.hashed.packed == new.hashed.packed

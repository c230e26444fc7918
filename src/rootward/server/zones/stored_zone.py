"""One zone's place in the store: its present version, and the writing of a whole new one."""

from collections.abc import Callable

from rootward.dnssec.denial_chain import without_dnssec_records
from rootward.legacy.dialects import has_legacy_signing
from rootward.server.zones.zone_keys import REPLACED_BY_SIGNING
from rootward.signer.sign import with_digest
from rootward.store.store import Store
from rootward.store.version import Version, ZoneMetadata
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset, with_serial
from rootward.zone.nodes import Node, rrsets_of
from rootward.zone.zone import Zone

MetadataEdit = Callable[[Version], None]
"""Edits a zone's metadata within a write transaction, usually to record where a new version came from."""


class StoredZone:
    """One zone in the store. Each method has a transaction of its own."""

    def __init__(self, store: Store, apex: bytes, clock: Clock) -> None:
        self.store = store
        self.apex = apex
        self.clock = clock
        self.name = names.to_text(apex)

    def metadata(self) -> ZoneMetadata:
        """The zone's metadata, which has only defaults if the zone is not in the store yet."""
        with self.store.view() as view:
            version = view.zone(self.apex)
            if version is None:
                return ZoneMetadata(self.apex, 0)
            return version.metadata

    def current(self) -> Zone | None:
        """A copy in memory of the whole stored version, if there is one."""
        with self.store.view() as view:
            version = view.zone(self.apex)
            if version is None or version.metadata.serial is None:
                return None
            return version.snapshot()

    def outline(self) -> Zone | None:
        """Only the apex and the first NSEC3 record of the stored version, if there is one."""
        with self.store.view() as view:
            version = view.zone(self.apex)
            if version is None or version.metadata.serial is None:
                return None
            return version.outline()

    def edit_metadata(self, edit: MetadataEdit) -> None:
        with self.store.change(self.clock()) as change:
            edit(change.edit(self.apex))

    def replace_with(self, zone: Zone, source: Zone, digest: bytes, edit: MetadataEdit) -> None:
        """Store `zone` as the new version. The other arguments are as for `record_source`."""
        with self.store.change(self.clock()) as change:
            version = change.edit(self.apex)
            version.replace_with(zone)
            record_source(version, source, digest, edit)


def all_metadata(store: Store) -> list[ZoneMetadata]:
    """The metadata of every zone in the store, active or not."""
    with store.view() as view:
        return [version.metadata for version in view.zones()]


def is_signed(apex: Node) -> bool:
    """Whether the zone with this apex is signed, in any generation of DNSSEC."""
    return bool(apex[rtypes.SOA].signatures) or has_legacy_signing(apex)


def no_metadata_edit(_: Version) -> None:
    """The MetadataEdit for a version that comes from no new file or transfer."""


def replaced_rrsets(source: Zone) -> list[RRset]:
    """The apex RRsets of an unsigned source that inline signing replaces."""
    apex = without_dnssec_records(source.apex_node())
    return [apex[rtype] for rtype in REPLACED_BY_SIGNING if rtype in apex]


def record_source(version: Version, source: Zone, digest: bytes, edit: MetadataEdit) -> None:
    """Record how a version was made from `source`, the zone as it came.

    `digest` identifies the keys and settings of inline signing, and is empty if the version was not signed here.
    """
    version.metadata.signing = digest
    if digest:
        version.metadata.given = replaced_rrsets(source)
    else:
        version.metadata.given = []
        version.metadata.key_fault = ""
    edit(version)


def renumbered(zone: Zone, serial: int) -> Zone:
    """An unsigned zone with another serial, and with any ZONEMD computed again."""
    soa = with_serial(zone.apex_node()[rtypes.SOA], serial)
    return with_digest(zone.with_apex_rrset(soa), None)


def has_same_records(old: Zone, new: Zone) -> bool:
    return old.nodes.packed == new.nodes.packed and old.hashed.packed == new.hashed.packed


def longest_ttl_in(zone: Zone) -> int:
    return max(rrset.ttl for rrset in rrsets_of(zone.nodes.packed))

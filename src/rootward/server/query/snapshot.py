"""The zones as a worker sees them between two changes, with all that it has worked out from them."""

from typing import TYPE_CHECKING

from rootward.authoritative import responder
from rootward.authoritative.fast_nxdomain import FastNxdomain
from rootward.legacy.answers import LegacyZone
from rootward.legacy.serving import as_served
from rootward.store.store import View
from rootward.store.version import Version
from rootward.wire import names, rtypes
from rootward.wire.message import Question
from rootward.wire.prebuilt import PlainQuery
from rootward.zone.nodes import NodeTable
from rootward.zone.zone import Zone, ZoneView

if TYPE_CHECKING:
    from rootward.server.settings import Rules

_MOST_NAMES = 20_000
_PACKET_OVERHEAD = 130


class ZoneSnapshot:
    def __init__(self, view: View, cache_size: int, rules: "Rules") -> None:
        self.view = view
        self._capacity = cache_size
        self._rules = rules
        self.catalogs: set[bytes] = set()
        """The apexes of the catalogs that `find` has come across."""
        self.packets: dict[bytes, bytes] = {}
        """By the query without its ID: the response, whose ID is its kind for rate limiting."""
        self._size = 0
        self._zones: dict[bytes, ZoneView | None] = {}
        self._deniers: dict[bytes, FastNxdomain] = {}

    def version(self, apex: bytes) -> Version | None:
        version = self.view.zone(apex)
        return version if version and version.metadata.is_active else None

    def find(self, apex: bytes) -> ZoneView | None:
        """A zone that has expired, or has not loaded, is there but empty."""
        if apex not in self._zones:
            if len(self._zones) >= _MOST_NAMES:
                self._zones.clear()
                self._deniers.clear()
            version = self.version(apex)
            if version and self._is_catalog(version):
                self.catalogs.add(apex)
            is_empty = version is not None and version.metadata.is_expired
            self._zones[apex] = (
                Zone(apex, NodeTable([], []), NodeTable([], [])) if is_empty else version and as_served(version)
            )
        return self._zones[apex]

    def catalog_asked_about(self, question: Question) -> Version | None:
        """The catalog that would answer the question, if the answer is not public (RFC 9432 §6).

        The SOA is public. It names no member, and secondaries may ask for it without their key.
        """
        zone = responder.zone_for(question, self.find)
        if zone is None or zone.apex.lower() not in self.catalogs:
            return None
        if question.rtype == rtypes.SOA and question.name.lower() == zone.apex.lower():
            return None
        return self.version(zone.apex)

    def _is_catalog(self, version: Version) -> bool:
        if zone_rules := self._rules.of(version.metadata):
            return bool(zone_rules.config.catalog) and zone_rules.apex == version.apex
        # During a reload the store can hold a zone that this worker's rules do not. RFC 9432 §4.2.1 marks a catalog.
        marker = version.nodes.get(names.sort_key(names.child(b"version", version.apex)))
        return marker is not None and rtypes.TXT in marker

    def deny_quickly(self, query: PlainQuery) -> tuple[bytes, bytes] | None:
        """The response, and the apex of its zone."""
        name = query.name
        if self.view.has_zone(name):
            return None
        while not (zone := self.find(name := names.parent(name))):
            if name == names.ROOT:
                return None
        if isinstance(zone, LegacyZone) or name in self.catalogs:
            return None
        denier = self._deniers.get(name) or self._deniers.setdefault(name, FastNxdomain(zone))
        response = denier.deny(query)
        return (response, name) if response else None

    def keep(self, query: bytes, response: bytes) -> None:
        self._size += len(query) + len(response) + _PACKET_OVERHEAD
        if self._size > self._capacity:
            self.packets.clear()
            self._size = 0
        self.packets[query] = response

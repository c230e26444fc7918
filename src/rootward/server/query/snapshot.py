"""The zones as a worker sees them between two commits, with the caches that are valid for just that long."""

from rootward.api.served_zones import Responder, ServedZone
from rootward.authoritative.fast_nxdomain import FastNxdomain
from rootward.server.query.rate_limit import rrl_key
from rootward.server.rules import Rules
from rootward.store.store import View
from rootward.store.version import Version
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes
from rootward.wire.message import Question, Rcode
from rootward.wire.prebuilt import PlainQuery
from rootward.zone.nodes import NodeTable
from rootward.zone.zone import Zone, ZoneView

_MAX_REMEMBERED_NAMES = 20_000
_PACKET_OVERHEAD = 130
"""The bytes that Python needs for an entry of the packet cache, besides the query and the response."""


class ZoneSnapshot:
    """One read transaction on the store. It finds the zone for a name, and holds the packet cache."""

    def __init__(self, view: View, cache_size: int, rules: Rules, clock: Clock) -> None:
        self.view = view
        self._rules = rules
        self.catalogs: set[bytes] = set()
        """The apexes of the catalogs among the zones that have been looked up so far."""
        self.packet_cache: dict[bytes, bytes] = {}
        """Responses, by the query without its ID. In place of its own ID, each response starts with its RRL key."""
        self._capacity = cache_size
        self._cache_used = 0
        self._zones: dict[bytes, ServedZone | None] = {}
        """For each name that has been looked up, the zone whose apex it is."""
        self._fast_nxdomain: dict[bytes, FastNxdomain] = {}
        signer_zones = filter(None, map(self._zone_at, rules.certificates.signers))
        self.responder = Responder(rules.certificates, signer_zones, clock)

    def version(self, apex: bytes) -> Version | None:
        """The stored zone with this apex, unless it has been taken out of service."""
        version = self.view.zone(apex)
        if version and version.metadata.is_active:
            return version
        return None

    def zone_for(self, question: Question) -> ServedZone | None:
        """The zone that answers a question."""
        closest = self.closest_zone(question.name.lower())
        if closest is None:
            return None
        return closest.zone_for(question)

    def closest_zone(self, name: bytes) -> ServedZone | None:
        """The closest zone that encloses a name, which must be in lower case."""
        for ancestor in names.ancestry(name):
            if zone := self._zone_at(ancestor):
                return zone
        return None

    def _zone_at(self, apex: bytes) -> ServedZone | None:
        if apex not in self._zones:
            if len(self._zones) >= _MAX_REMEMBERED_NAMES:
                self._zones.clear()
                self._fast_nxdomain.clear()
            version = self.version(apex)
            self._zones[apex] = self._open_zone(apex, version) if version else None
        return self._zones[apex]

    def _open_zone(self, apex: bytes, version: Version) -> ServedZone:
        """Prepare a zone for answering. A zone that has expired, or has not loaded, is there but empty."""
        if self._is_catalog(version):
            self.catalogs.add(apex)
        zone: ZoneView = version
        if version.metadata.is_expired:
            zone = Zone(apex, NodeTable([], []), NodeTable([], []))
        parent = None
        if apex != names.ROOT:
            parent = self.closest_zone(names.parent(apex))
        return ServedZone(zone, parent)

    def _is_catalog(self, version: Version) -> bool:
        if zone_rules := self._rules.of(version.metadata):
            return bool(zone_rules.config.catalog) and zone_rules.apex == version.apex
        # During a reload the store can hold a zone that this worker's rules do not. RFC 9432 §4.2.1 marks a catalog.
        marker = version.nodes.get(names.sort_key(names.child(b"version", version.apex)))
        return marker is not None and rtypes.TXT in marker

    def restricted_catalog(self, zone: ServedZone | None, question: Question) -> Version | None:
        """The zone that answers a question, if it is a catalog and the answer is not public (RFC 9432 §6).

        The SOA is public. It names no member, and secondaries may ask for it without their key.
        """
        if zone is None or zone.apex not in self.catalogs:
            return None
        if question.rtype == rtypes.SOA and question.name.lower() == zone.apex:
            return None
        return self.version(zone.apex)

    def fast_nxdomain(self, query: PlainQuery) -> bytes | None:
        """The response in the packet cache's form, if it is a plain NXDOMAIN from a zone that is public and not legacy.

        The query's own name is kept out of `_zones`, which a flood of random names would keep emptying.
        """
        name = query.name
        if self.view.has_zone(name):
            return None
        zone = None
        while zone is None:
            if name == names.ROOT:
                return None
            name = names.parent(name)
            zone = self._zone_at(name)
        if zone.legacy or name in self.catalogs:
            return None
        builder = self._fast_nxdomain.get(name)
        if builder is None:
            builder = FastNxdomain(zone.view)
            self._fast_nxdomain[name] = builder
        response = builder.deny(query)
        if not response:
            return None
        return rrl_key(Rcode.NXDOMAIN, name, 0) + response[2:]

    def cache_packet(self, query: bytes, packet: bytes) -> None:
        """Add a response to the packet cache, which is emptied when it is full."""
        self._cache_used += len(query) + len(packet) + _PACKET_OVERHEAD
        if self._cache_used > self._capacity:
            self.packet_cache.clear()
            self._cache_used = 0
        self.packet_cache[query] = packet

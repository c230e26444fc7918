"""Build the zones of a lab, children first, and assign them to its servers."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from rootward.keys.key import Key, generate
from rootward.lab.faults import FAULTS
from rootward.lab.site import ADDRESSES, ECDSAP256SHA256, FIRST, ROOT, SECOND, TOP_LEVEL, Site
from rootward.wire import names
from rootward.zone.zone import Zone

_SOA = "@ SOA lab-ns1 hostmaster 1 7200 3600 1209600 60\n"
_HAS_SOA = re.compile(r"^[^\s;]*(?:[ \t]+(?:\d\w*|IN))*[ \t]+SOA\b", re.IGNORECASE | re.MULTILINE)
_DEFAULT_RECORDS = "@ A 192.0.2.1\nwww A 192.0.2.80\nwww AAAA 2001:db8::80\n"


class BuiltTree(NamedTuple):
    """The signed zones of a lab."""

    zones_by_address: dict[str, list[Zone]]
    anchor: str
    """The DS record of the root's key."""


def default_faults() -> dict[str, str]:
    """The zones of a lab that is given none, each with its fault: FAULT.lab for every fault."""
    return {f"{name}.lab": name for name in FAULTS}


def default_zones() -> dict[str, str]:
    """The zones of `default_faults`, each with its records."""
    return dict.fromkeys(default_faults(), _DEFAULT_RECORDS)


class Tree:
    """The lab's zones and their faults. The root and the top-level domains are added if they are not given.

    A zone keeps its first key from build to build, so that a fault can be set and lifted under one trust anchor.
    """

    def __init__(self, zones: Mapping[str, str | Zone]) -> None:
        contents = {names.from_text(name).lower(): content for name, content in zones.items()}
        top_levels = {names.suffix(apex, 1) for apex in contents if apex != names.ROOT}
        children_first = sorted({names.ROOT, *top_levels, *contents}, key=len, reverse=True)
        self._zones = {apex: _read(apex, contents.get(apex, "")) for apex in children_first}
        self._keys: dict[bytes, Key] = {}
        self._faults: dict[bytes, str] = {}

    def set_fault(self, zone: str, fault: str | None) -> None:
        """Set a zone's fault for the next build. None makes the zone healthy. Raises ValueError."""
        apex = names.from_text(zone).lower()
        if apex not in self._zones or apex == names.ROOT:
            raise ValueError(f"{zone} is not a zone of this lab below its root")
        if fault is not None and fault not in FAULTS:
            raise ValueError(f'"{fault}" is not a fault; they are {", ".join(FAULTS)}')
        self._faults[apex] = fault or "healthy"

    def build(self, now: int) -> BuiltTree:
        """Sign every zone, with its fault and its children's delegations."""
        served: dict[str, list[Zone]] = {address: [] for address in ADDRESSES}
        delegations = dict.fromkeys(self._zones, "")
        for apex, zone in self._zones.items():
            if apex not in self._keys:
                self._keys[apex] = generate(apex, ECDSAP256SHA256, "csk", now)
            fault = self._faults.get(apex, "healthy")
            site = Site(apex, zone, self._keys[apex], _addresses_for(apex, fault), now)
            site.extra = delegations[apex]
            FAULTS[fault].make(site)
            if not site.served:
                site.serve(site.signed())
            for address, version in zip(site.addresses, site.served, strict=True):
                if version:
                    served[address].append(version)
            if apex != names.ROOT:
                parent = next(above for above in names.ancestry(names.parent(apex)) if above in self._zones)
                delegations[parent] += site.delegation
        return BuiltTree(served, self._keys[names.ROOT].ds())


def _addresses_for(apex: bytes, fault: str) -> list[str]:
    """The servers of a zone. A faulty zone always has two, since some faults make them disagree."""
    if apex == names.ROOT:
        return [ROOT]
    if names.label_count(apex) == 1 and fault == "healthy":
        return [TOP_LEVEL]
    return [FIRST, SECOND]


def _read(apex: bytes, content: str | Zone) -> Zone:
    """Make a zone of what the user gave. Text needs no SOA, NS or $TTL."""
    if isinstance(content, Zone):
        return content
    origin = names.to_text(apex)
    soa = "" if _HAS_SOA.search(content) else f"$ORIGIN {origin}\n{_SOA}"
    return Zone.from_text(f"$TTL 300\n{content}\n{soa}", origin)

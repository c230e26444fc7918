"""Make the zones of a lab, children first, and share them out among its servers."""

import re
from collections.abc import Mapping

from rootward.keys.key import Key, generate
from rootward.lab.faults import FAULTS
from rootward.lab.site import ADDRESSES, FIRST, ROOT, SECOND, TOP_LEVEL, Site
from rootward.wire import names
from rootward.zone.zone import Zone

_SOA = "@ SOA lab-ns1 hostmaster 1 7200 3600 1209600 60\n"
_HAS_SOA = re.compile(r"^[^\s;]*(?:[ \t]+(?:\d\w*|IN))*[ \t]+SOA\b", re.IGNORECASE | re.MULTILINE)
_USUAL = "@ A 192.0.2.1\nwww A 192.0.2.80\nwww AAAA 2001:db8::80\n"


def usual_zones() -> tuple[dict[str, str], dict[str, str]]:
    """A child of lab. for each fault, and each one's fault."""
    return {f"{name}.lab": _USUAL for name in FAULTS}, {f"{name}.lab": name for name in FAULTS}


class Tree:
    """A zone's first key lasts, so that a fault can be set and lifted under one trust anchor."""

    def __init__(self, zones: Mapping[str, str | Zone]) -> None:
        given = {names.from_text(name).lower(): content for name, content in zones.items()}
        tops = {names.suffix(apex, 1) for apex in given if apex != names.ROOT}
        self._zones = {
            apex: _read(apex, given.get(apex, ""))
            for apex in sorted({names.ROOT, *tops, *given}, key=len, reverse=True)
        }
        self._keys: dict[bytes, Key] = {}
        self._faults: dict[bytes, str] = {}

    def set_fault(self, zone: str, fault: str | None) -> None:
        """Raises ValueError."""
        if (apex := names.from_text(zone).lower()) not in self._zones or apex == names.ROOT:
            raise ValueError(f"{zone} is not a zone of this lab below its root")
        if fault is not None and fault not in FAULTS:
            raise ValueError(f'"{fault}" is not a fault; they are {", ".join(FAULTS)}')
        self._faults[apex] = fault or "healthy"

    def build(self, now: int) -> tuple[dict[str, list[Zone]], str]:
        """The zones of each address, and the trust anchor."""
        served: dict[str, list[Zone]] = {address: [] for address in ADDRESSES}
        delegations = dict.fromkeys(self._zones, "")
        for apex, zone in self._zones.items():
            key = self._keys.get(apex) or self._keys.setdefault(apex, generate(apex, 13, "csk", now))
            fault, is_top = self._faults.get(apex, "healthy"), names.label_count(apex) == 1
            addresses = (
                [ROOT] if apex == names.ROOT else [TOP_LEVEL] if is_top and fault == "healthy" else [FIRST, SECOND]
            )
            site = Site(apex, zone, key, addresses, now)
            site.extra = delegations[apex]
            FAULTS[fault].make(site)
            if not site.served:
                site.serve(site.signed())
            for address, version in zip(site.addresses, site.served, strict=True):
                served[address] += [version] if version else []
            if apex != names.ROOT:
                parent = next(above for above in names.ancestry(names.parent(apex)) if above in self._zones)
                delegations[parent] += site.delegation
        return served, self._keys[names.ROOT].ds()


def _read(apex: bytes, content: str | Zone) -> Zone:
    """Text needs no SOA, NS or $TTL."""
    if isinstance(content, Zone):
        return content
    origin = names.to_text(apex)
    soa = "" if _HAS_SOA.search(content) else f"$ORIGIN {origin}\n{_SOA}"
    return Zone.from_text(f"$TTL 300\n{content}\n{soa}", origin)

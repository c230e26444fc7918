"""One zone of the lab while it is being built: its keys, what each server gets, and its delegation."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySigner
from rootward.keys import policy
from rootward.keys.key import Key, generate
from rootward.parallel import Workers
from rootward.signer.settings import Settings, Timing
from rootward.signer.sign import sign_zone
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3Param, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.nodes import NodeTable, pack, unpack
from rootward.zone.zone import Zone

ROOT = "127.53.0.1"
TOP_LEVEL = "127.53.0.2"
FIRST = "127.53.0.3"
SECOND = "127.53.0.4"
NO_TCP = "127.53.0.5"
NO_EDNS = "127.53.0.6"
ADDRESSES = [ROOT, TOP_LEVEL, FIRST, SECOND, NO_TCP, NO_EDNS]
"""The lab's authoritative servers. FIRST and SECOND serve most zones, and the last two have the defect named."""
ECDSAP256SHA256 = 13


class Site:
    """A zone that is being built. A fault breaks the zone by changing these attributes."""

    def __init__(self, apex: bytes, zone: Zone, key: Key, addresses: Sequence[str], now: int) -> None:
        self.apex = apex
        self.now = now
        self._zone = zone
        self.keys = [key]
        self.addresses = list(addresses)
        self.ds: list[str] | None = None
        """The DS records in the parent. None means a DS for each active KSK or CSK."""
        self.extra = ""
        """More records for the zone, as text."""
        self.unlisted = 0
        """How many of its servers the parent leaves out."""
        self.served: list[Zone | None] = []
        """The version of the zone at each of `addresses`. With None, that server refuses queries for the zone."""

    def new_key(self, role: str = "zsk", algorithm: int = ECDSAP256SHA256, *, is_idle: bool = False) -> Key:
        """Generate a key for the zone. An idle key is published, but signs nothing."""
        key = generate(self.apex, algorithm, role, self.now, others=[key.dnskey for key in self.keys])
        if is_idle:
            return replace(key, timing={"Created": self.now, "Publish": self.now})
        return key

    def _ns_records(self, addresses: list[str]) -> str:
        owner = names.to_text(self.apex)
        text = ""
        for number, address in enumerate(addresses, 1):
            host = f"lab-ns{number}.{owner.lstrip('.')}"
            text += f"{owner} 300 NS {host}\n{host} 300 A {address}\n"
        return text

    @property
    def delegation(self) -> str:
        """The NS, glue and DS records for the parent zone, as text."""
        ds_records = self.ds
        if ds_records is None:
            ds_records = [key.ds() for key in self.keys if key.dnskey.is_entry_point and key.is_active(self.now)]
        listed_count = len(self.addresses) - self.unlisted
        text = self._ns_records(self.addresses[:listed_count])
        for record in ds_records:
            text += record.replace(" IN ", " 300 IN ", 1) + "\n"
        return text

    def unsigned(self) -> Zone:
        """The zone's content, with the lab's name servers in the place of its own."""
        apex = {rtype: rrset for rtype, rrset in self._zone.apex_node().items() if rtype != rtypes.NS}
        text = self._zone.with_apex_node(apex).to_text() + self._ns_records(self.addresses) + self.extra
        return Zone.from_text(text, names.to_text(self.apex))

    def signed(
        self,
        keys: Sequence[Key] | None = None,
        *,
        shift: int = 0,
        nsec3: Nsec3Param | None = None,
        serial: str = "keep",
    ) -> Zone:
        """The zone, signed as if it were `shift` seconds from now."""
        timing = Timing.choose(self.now + shift)
        settings = Settings(
            timing, bool(nsec3), serial=serial, algorithm_policy=policy.HISTORIC, nsec3_parameters=nsec3 or Nsec3Param()
        )
        return sign_zone(self.unsigned(), keys or self.keys, settings, Workers(), verify=False).zone

    def serve(self, zone: Zone) -> None:
        """Give every server this version of the zone."""
        self.served = [zone] * len(self.addresses)

    def signed_again(self, rrset: RRset) -> RRset:
        """Sign a changed RRset with the first key, for the same validity period as before."""
        old = Rrsig.from_wire(rrset.signatures[0])
        signer = KeySigner(self.keys[0])
        head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), old.inception, old.expiration)
        return rrset.signed_by((head + signer.sign(data),))


def edited(zone: Zone, change: Callable[[RRset], RRset | None]) -> Zone:
    """A copy of a zone with `change` applied to every RRset. An RRset for which it gives None is left out."""
    nodes = {}
    for key, packed in zone.nodes:
        changed = map(change, unpack(packed).values())
        node = {rrset.rtype: rrset for rrset in changed if rrset}
        if node:
            nodes[key] = pack(node)
    return Zone(zone.apex, NodeTable.of(nodes), zone.hashed)

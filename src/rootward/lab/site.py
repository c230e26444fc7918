"""One zone of the lab while it is being made: its keys, what each server gets, and what its parent says."""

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

ROOT, TOP_LEVEL, FIRST, SECOND, NO_TCP, NO_EDNS = ADDRESSES = [f"127.53.0.{number}" for number in range(1, 7)]


class Site:
    def __init__(self, apex: bytes, zone: Zone, key: Key, addresses: Sequence[str], now: int) -> None:
        self.apex, self.now, self._zone = apex, now, zone
        self.keys, self.addresses = [key], list(addresses)
        self.ds: list[str] | None = None
        """None is that of each entry key."""
        self.extra = ""
        """More records."""
        self.unlisted = 0
        """How many of its servers the parent leaves out."""
        self.served: list[Zone | None] = []
        """By each server. None refuses."""

    def new_key(self, role: str = "zsk", algorithm: int = 13, *, is_idle: bool = False) -> Key:
        key = generate(self.apex, algorithm, role, self.now, others=[key.dnskey for key in self.keys])
        return replace(key, timing={"Created": self.now, "Publish": self.now}) if is_idle else key

    def _hosts(self, addresses: list[str]) -> str:
        owner = names.to_text(self.apex)
        hosts = [(f"lab-ns{number}.{owner.lstrip('.')}", address) for number, address in enumerate(addresses, 1)]
        return "".join(f"{owner} 300 NS {host}\n{host} 300 A {address}\n" for host, address in hosts)

    @property
    def delegation(self) -> str:
        entry_keys = [key for key in self.keys if key.dnskey.is_entry_point and key.is_active(self.now)]
        records = [key.ds() for key in entry_keys] if self.ds is None else self.ds
        listed = self._hosts(self.addresses[: len(self.addresses) - self.unlisted])
        return listed + "".join(f"{record.replace(' IN ', ' 300 IN ', 1)}\n" for record in records)

    def unsigned(self) -> Zone:
        """With the lab's name servers in the place of its own."""
        apex = {rtype: rrset for rtype, rrset in self._zone.apex_node().items() if rtype != rtypes.NS}
        text = self._zone.with_apex_node(apex).to_text() + self._hosts(self.addresses) + self.extra
        return Zone.from_text(text, names.to_text(self.apex))

    def signed(
        self,
        keys: Sequence[Key] | None = None,
        *,
        shift: int = 0,
        nsec3: Nsec3Param | None = None,
        serial: str = "keep",
    ) -> Zone:
        timing = Timing.choose(self.now + shift)
        settings = Settings(
            timing, bool(nsec3), serial=serial, algorithm_policy=policy.HISTORIC, nsec3_parameters=nsec3 or Nsec3Param()
        )
        return sign_zone(self.unsigned(), keys or self.keys, settings, Workers(), verify=False).zone

    def serve(self, zone: Zone) -> None:
        self.served = [zone] * len(self.addresses)

    def signed_again(self, rrset: RRset) -> RRset:
        old, signer = Rrsig.from_wire(rrset.signatures[0]), KeySigner(self.keys[0])
        head, data = signer.prepare(rrset, signatures.label_count(rrset.owner), old.inception, old.expiration)
        return rrset.signed_by((head + signer.sign(data),))


def edited(zone: Zone, change: Callable[[RRset], RRset | None]) -> Zone:
    """An RRset for which `change` gives None is left out."""
    nodes = {key: {r.rtype: r for r in map(change, unpack(packed).values()) if r} for key, packed in zone.nodes}
    return Zone(zone.apex, NodeTable.of({key: pack(node) for key, node in nodes.items() if node}), zone.hashed)

"""Pick the NSEC or NSEC3 records that prove an absence (RFC 4035 §3.1.3, RFC 5155 §7.2)."""

from rootward.dnssec import nsec3
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3, Nsec3Param
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView


class CannotProve(Exception):
    """RFC 5155 §7.2.9 and §7.4: a hash collides, or its algorithm is unknown."""


class Proofs:
    """For an unsigned zone, or a client that did not ask for DNSSEC: none."""

    def no_data(self, name: bytes) -> list[RRset]:
        """Also for a delegation without a DS."""
        return []

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        return []

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        return []

    def wildcard_no_data(self, name: bytes, encloser: bytes) -> list[RRset]:
        return []

    def for_any_name_below(self, encloser: bytes) -> list[RRset] | None:
        """What `no_name` has besides `wildcard_answer`. None if that depends on the name."""
        return []


class NsecProofs(Proofs):
    def __init__(self, zone: ZoneView, rtype: int = rtypes.NSEC) -> None:
        self._zone, self._rtype = zone, rtype

    def _at_or_before(self, name: bytes) -> list[RRset]:
        """RFC 4035 §3.1.3.5. Glue has no NSEC, and is passed over."""
        for node in self._zone.nodes.backwards_from(names.sort_key(name)):
            if (rrset := node.get(self._rtype)) and rrset.rdatas:
                return [rrset]
        return []

    def no_data(self, name: bytes) -> list[RRset]:
        return self._at_or_before(name)

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        return self._at_or_before(name) + self._at_or_before(names.wildcard(encloser))

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        return self._at_or_before(name)

    def for_any_name_below(self, encloser: bytes) -> list[RRset] | None:
        return self._at_or_before(names.wildcard(encloser))

    wildcard_no_data = no_name


class Nsec3Proofs(Proofs):
    def __init__(self, zone: ZoneView, parameters: Nsec3Param) -> None:
        self._zone, self._parameters = zone, parameters

    def _find(self, name: bytes) -> tuple[list[RRset], bool]:
        """The record that matches or covers the name, and whether it matches."""
        if self._parameters.hash_algorithm != nsec3.SHA1 or len(self._zone.apex) > nsec3.LONGEST_APEX:
            raise CannotProve
        owner = nsec3.hashed_owner(nsec3.hash_name(name, self._parameters), self._zone.apex)
        for node in self._zone.hashed.backwards_from(names.sort_key(owner)):
            rrset = node[rtypes.NSEC3]
            if any(Nsec3.from_wire(data).parameters == self._parameters for data in rrset.rdatas):
                return [rrset], rrset.owner.lower() == owner.lower()
        return [], False

    def _covering(self, name: bytes) -> list[RRset]:
        rrsets, matches = self._find(name)
        if matches:
            raise CannotProve
        return rrsets

    def _closest_provable(self, name: bytes, start: bytes) -> tuple[bytes, list[RRset]]:
        """RFC 5155 §7.2.1: the nearest ancestor from `start` up that has a record, and the proof of that."""
        encloser = start
        while not (found := self._find(encloser))[1] and len(encloser) > len(self._zone.apex):
            encloser = names.parent(encloser)
        next_closer = names.descent(encloser, name)[:1]
        return encloser, found[0] + (self._covering(next_closer[0]) if next_closer else [])

    def no_data(self, name: bytes) -> list[RRset]:
        """RFC 5155 §7.2.3, §7.2.4 and §7.2.7: under opt-out, the name may have no record of its own."""
        return self._closest_provable(name, name)[1]

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        encloser, rrsets = self._closest_provable(name, encloser)
        return rrsets + self._find(names.wildcard(encloser))[0]

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        return self._covering(names.descent(encloser, name)[0])

    def for_any_name_below(self, encloser: bytes) -> list[RRset] | None:
        rrsets, matches = self._find(encloser)
        return rrsets + self._find(names.wildcard(encloser))[0] if matches else None

    wildcard_no_data = no_name


def proofs_for(zone: ZoneView, apex: Node) -> Proofs:
    """RFC 5155 §7.3: an NSEC3PARAM without flags names the chain to use."""
    listed = map(Nsec3Param.from_wire, apex[rtypes.NSEC3PARAM].rdatas if rtypes.NSEC3PARAM in apex else ())
    chains = sorted(
        (chain for chain in listed if chain.flags == 0), key=lambda chain: chain.hash_algorithm != nsec3.SHA1
    )
    if chains:
        return Nsec3Proofs(zone, chains[0])
    return NsecProofs(zone) if rtypes.NSEC in apex else Proofs()

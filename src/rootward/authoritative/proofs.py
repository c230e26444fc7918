"""Pick the NSEC or NSEC3 records that prove denial of existence (RFC 4035 §3.1.3, RFC 5155 §7.2)."""

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3, Nsec3Param
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView


class CannotProve(Exception):
    """The NSEC3 chain cannot give a proof: a hash collides, or its algorithm is unknown (RFC 5155 §7.2.9 and §7.4)."""


class Proofs:
    """The proofs that a response can need. `encloser` is always the closest encloser of `name`.

    This base class gives none, as is right for an unsigned zone or a query without the DO bit.
    """

    def no_data(self, name: bytes) -> list[RRset]:
        """The proof for NODATA, and for a delegation without a DS."""
        return []

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        """The proof for NXDOMAIN: neither the name nor a wildcard for it exists."""
        return []

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        """The proof that goes with an answer from a wildcard: the name itself does not exist."""
        return []

    def wildcard_no_data(self, name: bytes, encloser: bytes) -> list[RRset]:
        """The proof for NODATA from a wildcard."""
        return []

    def for_any_name_below(self, encloser: bytes) -> list[RRset] | None:
        """The records that `no_name` gives besides those of `wildcard_answer`. None if they depend on the name."""
        return []


class NsecProofs(Proofs):
    """Proofs from an NSEC chain, or from an NXT chain if `rtype` says so."""

    def __init__(self, zone: ZoneView, rtype: int = rtypes.NSEC) -> None:
        self._zone = zone
        self._rtype = rtype

    def _at_or_before(self, name: bytes) -> list[RRset]:
        """The NSEC that matches or covers a name (RFC 4035 §3.1.3.5). Glue has no NSEC, and is passed over."""
        for node in self._zone.nodes.backwards_from(names.sort_key(name)):
            rrset = node.get(self._rtype)
            if rrset and rrset.rdatas:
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


class _Nsec3Lookup(Struct, frozen=True):
    """The NSEC3 record that matches or covers a name. `rrsets` is empty if the chain has no records."""

    rrsets: list[RRset]
    is_match: bool


class _EncloserProof(Struct, frozen=True):
    """A name's closest provable encloser, and the records that prove it (RFC 5155 §7.2.1)."""

    encloser: bytes
    rrsets: list[RRset]


class Nsec3Proofs(Proofs):
    """Proofs from the NSEC3 chain that has these parameters. Each method raises CannotProve."""

    def __init__(self, zone: ZoneView, parameters: Nsec3Param) -> None:
        self._zone = zone
        self._parameters = parameters

    def _find(self, name: bytes) -> _Nsec3Lookup:
        if self._parameters.hash_algorithm != nsec3.SHA1 or len(self._zone.apex) > nsec3.LONGEST_APEX:
            raise CannotProve
        owner = nsec3.hashed_owner(nsec3.hash_name(name, self._parameters), self._zone.apex)
        for node in self._zone.hashed.backwards_from(names.sort_key(owner)):
            rrset = node[rtypes.NSEC3]
            for data in rrset.rdatas:
                if Nsec3.from_wire(data).parameters == self._parameters:
                    return _Nsec3Lookup([rrset], rrset.owner.lower() == owner.lower())
        return _Nsec3Lookup([], False)

    def _covering(self, name: bytes) -> list[RRset]:
        """The record that covers a name which does not exist. A record that matches it is a hash collision."""
        lookup = self._find(name)
        if lookup.is_match:
            raise CannotProve
        return lookup.rrsets

    def _closest_provable(self, name: bytes, start: bytes) -> _EncloserProof:
        """Find the nearest ancestor of `name`, from `start` upwards, that has an NSEC3 record."""
        encloser = start
        lookup = self._find(encloser)
        while not lookup.is_match and len(encloser) > len(self._zone.apex):
            encloser = names.parent(encloser)
            lookup = self._find(encloser)
        path = names.descent(encloser, name)
        if not path:
            return _EncloserProof(encloser, lookup.rrsets)
        next_closer = path[0]
        return _EncloserProof(encloser, lookup.rrsets + self._covering(next_closer))

    def no_data(self, name: bytes) -> list[RRset]:
        """The proof for NODATA (RFC 5155 §7.2.3, §7.2.4 and §7.2.7). Under opt-out the name may have no NSEC3."""
        return self._closest_provable(name, name).rrsets

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        proof = self._closest_provable(name, encloser)
        return proof.rrsets + self._find(names.wildcard(proof.encloser)).rrsets

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        next_closer = names.descent(encloser, name)[0]
        return self._covering(next_closer)

    def for_any_name_below(self, encloser: bytes) -> list[RRset] | None:
        lookup = self._find(encloser)
        if not lookup.is_match:
            return None
        return lookup.rrsets + self._find(names.wildcard(encloser)).rrsets

    wildcard_no_data = no_name


def proofs_for(zone: ZoneView, apex: Node) -> Proofs:
    """Choose the kind of proof that a zone gives, from the records at its apex.

    RFC 5155 §7.3: an NSEC3PARAM without flags names the chain to use. A chain with a known hash is preferred.
    """
    if rtypes.NSEC3PARAM in apex:
        listed = map(Nsec3Param.from_wire, apex[rtypes.NSEC3PARAM].rdatas)
        chains = [chain for chain in listed if chain.flags == 0]
        for chain in chains:
            if chain.hash_algorithm == nsec3.SHA1:
                return Nsec3Proofs(zone, chain)
        if chains:
            return Nsec3Proofs(zone, chains[0])
    if rtypes.NSEC in apex:
        return NsecProofs(zone)
    return Proofs()

"""Proofs of absence by NSEC (RFC 4035 §5.4, RFC 6840 §4)."""

from collections.abc import Iterable

from rootward.dnssec.nsec3 import covers
from rootward.validator.proof import NotProven, Proven, check_type_absent, hides_descendants
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec
from rootward.wire.rrset import RRset

_ALWAYS_PRESENT = frozenset({rtypes.NSEC, rtypes.RRSIG})


class NsecProver:
    """A `Prover` for NSEC records."""

    def __init__(self, zone: bytes, rrsets: Iterable[RRset]) -> None:
        records = ((rrset.owner, Nsec.from_wire(data)) for rrset in rrsets for data in rrset.rdatas)
        self._records = {owner: record for owner, record in records if _stays_in_zone(zone, owner, record)}

    def no_name(self, name: bytes) -> Proven:
        """Neither the name exists, nor the wildcard at its closest encloser."""
        if name in self._records and rtypes.NXNAME in self._records[name].types:
            return Proven(self._records[name].types)
        if name not in self._records and self._closest_encloser(name) == name:
            return Proven(is_empty_non_terminal=True)
        wildcard = names.wildcard(self._encloser_of_missing(name))
        self._encloser_of_missing(wildcard)
        return Proven()

    def no_data(self, name: bytes, rtype: int) -> Proven:
        """The type is absent at the name or at the wildcard that matches it, or that is an empty non-terminal."""
        source = name
        if name not in self._records:
            encloser = self._closest_encloser(name)
            if len(encloser) < len(name):
                source = names.wildcard(encloser)
        if record := self._records.get(source):
            check_type_absent(source, _ALWAYS_PRESENT, rtype)
            check_type_absent(source, record.types, rtype)
            return Proven(record.types if source == name else frozenset())
        if self._closest_encloser(source) != source:
            raise NotProven("it shows that the name does not exist at all")
        return Proven()

    def no_closer_match(self, name: bytes, encloser: bytes) -> Proven:
        """The name does not exist, and `encloser` is its closest encloser (RFC 4035 §5.3.4)."""
        closest = self._encloser_of_missing(name)
        if closest != encloser:
            raise NotProven(f"the closest name that exists is {names.to_text(closest)}, not {names.to_text(encloser)}")
        return Proven()

    def _encloser_of_missing(self, name: bytes) -> bytes:
        """Prove that the name does not exist, and return its closest encloser."""
        if name not in self._records:
            encloser = self._closest_encloser(name)
            if encloser != name:
                return encloser
        raise NotProven(f"an NSEC record shows that {names.to_text(name)} exists")

    def _closest_encloser(self, name: bytes) -> bytes:
        """The closest encloser, as the covering record shows it. For an empty non-terminal, the name itself."""
        key = names.sort_key(name)
        for owner, record in self._records.items():
            if covers(names.sort_key(owner), names.sort_key(record.next_name), key):
                if names.is_within(name, owner) and hides_descendants(record.types):
                    raise NotProven(
                        f"{names.to_text(owner)} is a delegation or a DNAME, and cannot deny names below it"
                    )
                return max(names.common_ancestor(name, owner), names.common_ancestor(name, record.next_name), key=len)
        raise NotProven(f"no NSEC record covers {names.to_text(name)}")


def _stays_in_zone(zone: bytes, owner: bytes, record: Nsec) -> bool:
    """Whether the record's next name is a later name of the zone, or else its apex (RFC 4034 §4.1.1)."""
    following = record.next_name.lower()
    if following == zone:
        return True
    return names.is_within(following, zone) and names.sort_key(owner) < names.sort_key(following)

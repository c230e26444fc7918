"""Proofs of absence by NSEC3 (RFC 5155 §8)."""

from collections.abc import Iterable

from rootward import limits
from rootward.dnssec import nsec3
from rootward.findings import resolving as faults
from rootward.validator.budget import Budget
from rootward.validator.proof import NotProven, Proven, check_type_absent, hides_descendants
from rootward.wire import names, rtypes
from rootward.wire.records import OPT_OUT, Nsec3
from rootward.wire.rrset import RRset

_ITERATIONS_PER_HASH = 51
"""A name that is hashed with more iterations counts as several, against the limit."""


def usable_records(zone: bytes, rrsets: Iterable[RRset]) -> dict[bytes, Nsec3]:
    """The NSEC3 records that a proof may use, by their owners' hashes. Raises NotProven.

    RFC 5155 §8.1 and §8.2: unknown hashes and flags are ignored, and the rest must be of one chain.
    """
    records: list[tuple[bytes, Nsec3]] = []
    for rrset in rrsets:
        digest = nsec3.hash_in_owner(rrset.owner, zone)
        if not digest:
            continue
        for record in map(Nsec3.from_wire, rrset.rdatas):
            is_understood = record.parameters.hash_algorithm == nsec3.SHA1 and not record.flags & ~OPT_OUT
            if is_understood and len(digest) == len(record.next_hash) == nsec3.HASH_SIZE:
                records.append((digest, record))
    if not records:
        raise NotProven("its NSEC3 records have an unknown hash algorithm, unknown flags or a wrong owner")
    if len({record.parameters for _, record in records}) > 1:
        raise NotProven("its NSEC3 records are from chains with different parameters")
    return dict(records)


class Nsec3Prover:
    """A `Prover` for NSEC3 records. Each hash that it computes is charged to the budget."""

    def __init__(self, zone: bytes, records: dict[bytes, Nsec3], budget: Budget) -> None:
        self._zone = zone
        self._records = records
        self._budget = budget
        self.parameters = next(iter(records.values())).parameters
        self._hashes: dict[bytes, bytes] = {}

    def no_name(self, name: bytes) -> Proven:
        """Neither the name exists, nor the wildcard at its closest encloser (RFC 5155 §8.4)."""
        record = self.matching(name)
        if record and rtypes.NXNAME in record.types:
            return Proven(record.types)
        encloser, next_closer = self._closest_encloser(name)
        self._covering(names.wildcard(encloser))
        return self._unless_opted_out(name, next_closer)

    def no_data(self, name: bytes, rtype: int) -> Proven:
        """The type is absent at the name, or at the wildcard that matches it (RFC 5155 §8.5 to §8.7).

        Opt-out may leave out an empty non-terminal as well as a delegation.
        """
        if record := self.matching(name):
            check_type_absent(name, record.types, rtype)
            return Proven(record.types)
        encloser, next_closer = self._closest_encloser(name)
        if rtype == rtypes.DS and next_closer.opts_out:
            return self._unless_opted_out(name, next_closer)
        if wildcard := self.matching(names.wildcard(encloser)):
            check_type_absent(names.wildcard(encloser), wildcard.types, rtype)
        elif not next_closer.opts_out:
            raise NotProven("no NSEC3 record matches the name or a wildcard for it")
        return self._unless_opted_out(name, next_closer)

    def no_closer_match(self, name: bytes, encloser: bytes) -> Proven:
        """The next closer name below `encloser` does not exist (RFC 5155 §8.8)."""
        next_closer_name = names.descent(encloser, name)[0]
        return self._unless_opted_out(name, self._covering(next_closer_name))

    def _closest_encloser(self, name: bytes) -> tuple[bytes, Nsec3]:
        """The closest provable encloser, and the record that covers the next closer name (RFC 5155 §8.3)."""
        below = None
        for candidate in reversed([self._zone, *names.descent(self._zone, name)]):
            if record := self.matching(candidate):
                if below is None:
                    raise NotProven(f"an NSEC3 record shows that {names.to_text(name)} exists")
                if hides_descendants(record.types):
                    raise NotProven(
                        f"{names.to_text(candidate)} is a delegation or a DNAME, and cannot deny names below it"
                    )
                return candidate, self._covering(below)
            below = candidate
        raise NotProven(f"no NSEC3 record matches an ancestor of {names.to_text(name)}")

    def _unless_opted_out(self, name: bytes, next_closer: Nsec3) -> Proven:
        """A finished proof, which is only insecure if it rests on an opt-out span (RFC 5155 §9.2)."""
        if next_closer.opts_out:
            return Proven(
                insecure_reason=faults.OPT_OUT(names.to_text(name), zone=names.to_text(self._zone)), is_opted_out=True
            )
        return Proven()

    def matching(self, name: bytes) -> Nsec3 | None:
        """The record whose owner is the name's hash, if any."""
        return self._records.get(self._hash(name))

    def _covering(self, name: bytes) -> Nsec3:
        """The record whose span holds the name's hash. Raises NotProven."""
        digest = self._hash(name)
        if digest in self._records:
            raise NotProven(f"an NSEC3 record shows that {names.to_text(name)} exists")
        for start, record in self._records.items():
            if nsec3.covers(start, record.next_hash, digest):
                return record
        raise NotProven(f"no NSEC3 record covers {names.to_text(name)}")

    def _hash(self, name: bytes) -> bytes:
        if name not in self._hashes:
            self._budget.spend(limits.NSEC3_HASHES, 1 + self.parameters.iterations // _ITERATIONS_PER_HASH)
            self._hashes[name] = nsec3.hash_name(name, self.parameters)
        return self._hashes[name]

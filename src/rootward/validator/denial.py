"""Authenticate a response's NSEC or NSEC3 records, and say what they prove."""

from collections.abc import Callable, Iterable

from msgspec import structs

from rootward import limits
from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError
from rootward.validator.budget import Budget
from rootward.validator.nsec import NsecProver
from rootward.validator.nsec3 import Nsec3Prover, usable_records
from rootward.validator.proof import NotProven, Proven, Prover
from rootward.validator.rrsets import Authenticator
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Rrsig
from rootward.wire.rrset import RRset, subject


class Denial:
    """The denial records that one zone signed. Those of any other zone play no part. Methods raise BogusError."""

    def __init__(
        self, authority: Iterable[RRset], keys: KeySet, authenticator: Authenticator, now: int, budget: Budget
    ) -> None:
        self._zone = keys.zone
        self._budget = budget
        self._policy = authenticator.policy
        authentic = []
        for rrset in authority:
            if rrset.rtype in (rtypes.NSEC, rtypes.NSEC3) and keys.zone in signers(rrset):
                authentic.append(authenticator.authenticate_exactly(_own_side(rrset, keys.zone), keys, now, budget))
        self.rrsets = tuple(item.rrset for item in authentic)
        self._weakness = next((item.weakness for item in authentic if item.weakness), None)

    def no_name(self, name: bytes, rtype: int) -> Proven:
        return self._prove(name, rtype, "the name does not exist", lambda prover: prover.no_name(name))

    def no_data(self, name: bytes, rtype: int) -> Proven:
        claim = f"the name has no {rtypes.to_text(rtype)} record"
        return self._prove(name, rtype, claim, lambda prover: prover.no_data(name, rtype))

    def no_closer_match(self, name: bytes, rtype: int, encloser: bytes) -> Proven:
        claim = f"the wildcard {names.to_text(names.wildcard(encloser))} applies"
        return self._prove(name, rtype, claim, lambda prover: prover.no_closer_match(name, encloser))

    def _prove(self, name: bytes, rtype: int, claim: str, proof: Callable[[Prover], Proven]) -> Proven:
        """Try `proof` on the NSEC records, and then on the NSEC3 records. `claim` says in words what it is to show."""
        if not self.rrsets:
            raise BogusError(faults.PROOF_MISSING(*subject(name, rtype), zone=names.to_text(self._zone), claim=claim))
        cause = None
        for proof_type in sorted({rrset.rtype for rrset in self.rrsets}):
            try:
                proven = self._prove_by(proof_type, name, proof)
            except NotProven as error:
                cause = cause or str(error).rstrip(".")
                continue
            if self._weakness and not proven.insecure_reason:
                return structs.replace(proven, insecure_reason=self._weakness)
            return proven
        raise BogusError(faults.PROOF_INVALID(*subject(name, rtype), claim=claim, cause=cause))

    def _prove_by(self, proof_type: int, name: bytes, proof: Callable[[Prover], Proven]) -> Proven:
        """Run `proof` on the records of one type. More NSEC3 iterations than the policy allows make it insecure."""
        rrsets = [rrset for rrset in self.rrsets if rrset.rtype == proof_type]
        if proof_type == rtypes.NSEC:
            return proof(NsecProver(self._zone, rrsets))
        prover = Nsec3Prover(self._zone, usable_records(self._zone, rrsets), self._budget)
        iterations = prover.parameters.iterations
        most = self._policy.max_iterations
        if iterations <= most:
            return proof(prover)
        # The proof is checked as long as that can be afforded, or any one record of the zone would deny any name.
        is_affordable = iterations <= limits.NSEC3_ITERATIONS.value
        proven = proof(prover) if is_affordable else Proven()
        zone = names.to_text(self._zone)
        reason = faults.NSEC3_ITERATIONS(names.to_text(name), zone=zone, iterations=iterations, most=most)
        return structs.replace(proven, insecure_reason=reason)


def _own_side(rrset: RRset, zone: bytes) -> RRset:
    """The part of an NSEC RRset that belongs to this zone.

    RFC 4035 §5.3.2: the NSEC records of both sides of a zone cut share an owner, but are two RRsets.
    """
    if rrset.rtype != rtypes.NSEC or len(rrset.rdatas) == 1:
        return rrset
    is_apex = rrset.owner == zone
    rdatas = tuple(data for data in rrset.rdatas if (rtypes.SOA in Nsec.from_wire(data).types) == is_apex)
    signatures = tuple(data for data in rrset.signatures if Rrsig.from_wire(data).signer.lower() == zone)
    return structs.replace(rrset, rdatas=rdatas or rrset.rdatas, signatures=signatures)


def signers(rrset: RRset) -> set[bytes]:
    """The zones that the RRset's signatures claim to be from."""
    return {Rrsig.from_wire(data).signer.lower() for data in rrset.signatures}

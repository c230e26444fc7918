"""An answer with its whole chain of trust, in the form of RFC 9102 §2.3."""

import contextlib
from collections import defaultdict
from collections.abc import Hashable, Iterable

from msgspec import structs

from rootward import limits
from rootward.dnssec.anchors import Anchors
from rootward.dnssec.signatures import label_count
from rootward.findings import diagnosis as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.keys.policy import AlgorithmPolicy
from rootward.resolver.offline_validation import OfflineValidator
from rootward.resolver.resolution import Resolution
from rootward.resolver.scrub import PROOFS, find_answer
from rootward.validator.budget import Budget
from rootward.validator.denial import signers
from rootward.validator.nsec3 import Nsec3Prover, usable_records
from rootward.validator.proof import NotProven, is_parent_side
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import holder_of
from rootward.validator.verdict import Security
from rootward.wire import message, names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import MAX_SIZE
from rootward.wire.records import Nsec, Rrsig
from rootward.wire.rrset import IN, RECORD_HEADER, RRset

_NO_PINNING = bytes(2)
"""The ExtSupportLifetime that goes before the records."""


def decode(proof: bytes) -> list[RRset]:
    """The RRsets of a proof, which may lack its first two bytes. Raises BogusError."""
    if len(proof) > MAX_SIZE + len(_NO_PINNING):
        raise BogusError(faults.PROOF_MALFORMED(cause=f"it is longer than {MAX_SIZE:,} bytes"))
    for start in (len(_NO_PINNING), 0):
        try:
            records = message.read_series(proof[start:])
            if records and all(record.rclass == IN for record in records):
                return message.group(records)
            cause = "it has no records, or some of another class"
        except WireError as error:
            cause = str(error)
    raise BogusError(faults.PROOF_MALFORMED(cause=cause))


def encode(rrsets: Iterable[RRset]) -> bytes:
    """A proof of these RRsets and their signatures. Raises BogusError if it is too long for the format."""
    pieces = [_NO_PINNING]
    for rrset in rrsets:
        for part in (rrset, rrset.signature_records()):
            for data in part.rdatas:
                pieces.append(part.owner + RECORD_HEADER.pack(part.rtype, IN, part.ttl, len(data)) + data)
    proof = b"".join(pieces)
    decode(proof)
    return proof


class Proof(OfflineValidator):
    """Validates answers from signed RRsets in any order. `used` has the RRsets that validation has asked for."""

    def __init__(self, rrsets: Iterable[RRset], anchors: Anchors, policy: AlgorithmPolicy, now: int) -> None:
        super().__init__(anchors, policy, now)
        signed = (rrset for rrset in rrsets if rrset.rdatas and rrset.signatures)
        distinct = {(rrset.owner, rrset.rtype, *sorted(signers(rrset))): rrset for rrset in signed}.values()
        self._zones = {rrset.owner for rrset in distinct if rrset.rtype == rtypes.DNSKEY}
        self._signed_by: dict[bytes, list[RRset]] = defaultdict(list)
        for rrset in distinct:
            for signer in signers(rrset):
                self._signed_by[signer].append(rrset)
        self._delegations: dict[bytes, _Delegations] = {}
        self.used: dict[RRset, None] = {}

    def resolve(self, name: bytes, rtype: int) -> Resolution:
        """What the proof shows. Records that are not authenticated are left out: anyone could have put them in."""
        resolution = super().resolve(name, rtype)
        if resolution.verdict.security is Security.SECURE:
            return resolution
        return structs.replace(resolution, answer=())

    def reply(self, name: bytes, rtype: int, avoid: tuple[Hashable, ...]) -> Reply:
        """The reply that the records of the closest zone make up.

        A proof has no response code, so a denial is tried as NODATA and then as NXDOMAIN. The kind serves as the
        reply's source, by which a kind that was refused comes back in `avoid`.
        """
        ancestors = names.ancestry(holder_of(name, rtype))
        zone = next((ancestor for ancestor in ancestors if ancestor in self._zones), names.ROOT)
        rrsets = self._signed_by[zone]
        denials = tuple(rrset for rrset in rrsets if rrset.rtype in PROOFS)
        if answer := find_answer(rrsets, name, rtype):
            if answer.kind in avoid:
                raise IndeterminateError()
            self.used |= dict.fromkeys(answer.rrsets)
            if any(map(_is_expanded, answer.rrsets)):
                self.used |= dict.fromkeys(denials)
            return Reply(name, rtype, answer.kind, answer.rrsets, denials, zone, answer.target, source=answer.kind)
        for kind in (Kind.NODATA, Kind.NXDOMAIN):
            if kind not in avoid:
                self.used |= dict.fromkeys(denials)
                return Reply(name, rtype, kind, (), denials, zone, source=kind)
        raise IndeterminateError()

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        if signer not in self._delegations:
            self._delegations[signer] = _Delegations(signer, self._signed_by[signer], budget)
        return name in self._delegations[signer]


class _Delegations:
    """The names at which a zone's records show a delegation, whether those are authentic or not."""

    def __init__(self, zone: bytes, rrsets: list[RRset], budget: Budget) -> None:
        self._owners = {rrset.owner for rrset in rrsets if _is_of_delegation(rrset)}
        self._hashed: Nsec3Prover | None = None
        with contextlib.suppress(NotProven):
            records = usable_records(zone, (rrset for rrset in rrsets if rrset.rtype == rtypes.NSEC3))
            iterations = max(record.parameters.iterations for record in records.values())
            is_affordable = iterations <= limits.NSEC3_ITERATIONS.value
            if is_affordable and any(is_parent_side(record.types) for record in records.values()):
                self._hashed = Nsec3Prover(zone, records, budget)

    def __contains__(self, name: bytes) -> bool:
        record = self._hashed.matching(name) if self._hashed else None
        return name in self._owners or (record is not None and is_parent_side(record.types))


def _is_of_delegation(rrset: RRset) -> bool:
    if rrset.rtype == rtypes.NSEC:
        return is_parent_side(Nsec.from_wire(rrset.rdatas[0]).types)
    return rrset.rtype == rtypes.DS


def _is_expanded(rrset: RRset) -> bool:
    """Whether a signature shows that the RRset was expanded from a wildcard."""
    return any(Rrsig.from_wire(data).labels < label_count(rrset.owner) for data in rrset.signatures)

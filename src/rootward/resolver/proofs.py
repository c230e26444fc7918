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
from rootward.resolver.scrub import PROOFS, positive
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
    """With or without its first two bytes. Raises BogusError."""
    cause = f"it is longer than {MAX_SIZE:,} bytes"
    for start in (len(_NO_PINNING), 0) if len(proof) <= MAX_SIZE + len(_NO_PINNING) else ():
        try:
            records = message.read_series(proof[start:])
            if records and all(record.rclass == IN for record in records):
                return message.group(records)
            cause = "it has no records, or some of another class"
        except WireError as error:
            cause = str(error)
    raise BogusError(faults.PROOF_MALFORMED(cause=cause))


def encode(rrsets: Iterable[RRset]) -> bytes:
    """Raises BogusError if it is too long for the format."""
    proof = _NO_PINNING + b"".join(
        part.owner + RECORD_HEADER.pack(part.rtype, IN, part.ttl, len(data)) + data
        for rrset in rrsets
        for part in (rrset, rrset.signature_records())
        for data in part.rdatas
    )
    decode(proof)
    return proof


class Proof(OfflineValidator):
    """Signed RRsets in any order. `used` has those that validation has asked for."""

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
        """Records that are not authenticated are left out, since anyone could have put them in."""
        resolution = super().resolve(name, rtype)
        is_secure = resolution.verdict.security is Security.SECURE
        return resolution if is_secure else structs.replace(resolution, answer=())

    def reply(self, name: bytes, rtype: int, avoid: tuple[Hashable, ...]) -> Reply:
        """A proof has no response code, so a denial is tried as each kind in turn."""
        zone = next((zone for zone in names.ancestry(holder_of(name, rtype)) if zone in self._zones), names.ROOT)
        own = self._signed_by[zone]
        denials, found = tuple(rrset for rrset in own if rrset.rtype in PROOFS), positive(own, name, rtype)
        for kind, answer, target in [found] if found else [(Kind.NO_DATA, (), None), (Kind.NO_NAME, (), None)]:
            if kind not in avoid:
                is_exact = answer and not any(map(_is_expanded, answer))
                self.used |= dict.fromkeys(answer if is_exact else answer + denials)
                return Reply(name, rtype, kind, answer, denials, zone, target, kind)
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
            is_affordable = all(one.parameters.iterations <= limits.NSEC3_ITERATIONS.value for one in records.values())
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
    return any(Rrsig.from_wire(data).labels < label_count(rrset.owner) for data in rrset.signatures)

"""Authenticate one RRset with keys that are already trusted (RFC 4035 §5.3)."""

import hashlib
from functools import partial

from msgspec import Struct

from rootward import limits
from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving, signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.keys.algorithms import Verify
from rootward.keys.policy import AlgorithmPolicy, describe_algorithm
from rootward.validator.budget import Budget
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset, subject

CLOCK_SKEW = 60
"""By default, a signature is accepted this many seconds before its inception."""
_MATCHES_REMEMBERED = 4096


class Authentic(Struct, frozen=True):
    """An RRset whose signature has been verified."""

    rrset: RRset
    """With its TTL capped as RFC 4035 §5.3.3 says."""
    key_tag: int
    encloser: bytes | None
    """If the RRset was expanded from a wildcard, the wildcard's parent. That no name is closer is still unproved."""
    weakness: Finding | None
    """Set if the signature is right, but its key is too small to rely on."""


class Authenticator:
    """Verifies the signatures of RRsets, within an algorithm policy and a budget."""

    def __init__(self, policy: AlgorithmPolicy, clock_skew: int = CLOCK_SKEW) -> None:
        self.policy = policy
        self._clock_skew = clock_skew
        self._matches: set[tuple[Verify, bytes]] = set()

    def authenticate(self, rrset: RRset, keys: KeySet, now: int, budget: Budget) -> Authentic:
        """Verify the RRset. One good signature is enough (RFC 6840 §5.4).

        Raises BogusError with what was wrong with each signature.
        """
        budget.spend(limits.VALIDATED_RRSETS)
        rrsigs = [Rrsig.from_wire(data) for data in rrset.signatures]
        if not rrsigs:
            raise BogusError(signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(keys.zone)))
        candidates = [rrsig for rrsig in rrsigs if keys.named_by(rrsig)]
        if not candidates:
            # RFC 6840 §5.12: a signature by an unknown key counts only as an explanation, if there is no other.
            candidates = rrsigs[:1]
        findings: list[Finding] = []
        weakly_signed = None
        for rrsig in candidates[: limits.SIGNATURES_PER_RRSET.value]:
            try:
                key = self._check(rrset, rrsig, keys, now, budget)
            except BogusError as error:
                findings += error.findings
                continue
            if self.policy.allows(key):
                return _accept(rrset, rrsig, now, None)
            weakness = resolving.ALGORITHM_UNSUPPORTED(
                *rrset.subject, algorithms=describe_algorithm(key), policy=self.policy.name
            )
            weakly_signed = _accept(rrset, rrsig, now, weakness)
        if weakly_signed:
            return weakly_signed
        if len(candidates) > limits.SIGNATURES_PER_RRSET.value:
            findings.append(resolving.VALIDATION_LIMIT(*rrset.subject, limit=limits.SIGNATURES_PER_RRSET))
        raise BogusError(*dict.fromkeys(findings))

    def authenticate_exactly(self, rrset: RRset, keys: KeySet, now: int, budget: Budget) -> Authentic:
        """Verify an RRset of a type that must not be expanded from a wildcard."""
        authentic = self.authenticate(rrset, keys, now, budget)
        if authentic.encloser:
            raise BogusError(resolving.WILDCARD_MISUSED(*subject(rrset.owner, rrset.rtype)))
        return authentic

    def authenticate_answer(self, rrset: RRset, keys: KeySet, now: int, budget: Budget) -> Authentic:
        """Verify an answer, which may come from a wildcard unless it is a DNAME (RFC 4592 §4.4, RFC 6672 §3.3)."""
        if rrset.rtype == rtypes.DNAME:
            return self.authenticate_exactly(rrset, keys, now, budget)
        return self.authenticate(rrset, keys, now, budget)

    def _check(self, rrset: RRset, rrsig: Rrsig, keys: KeySet, now: int, budget: Budget) -> Dnskey:
        """Verify one signature, and return the key that made it.

        Trying a key that merely shares the signer's tag is no failure, once the signer's own has matched.
        """
        limit = limits.FAILED_SIGNATURE_CHECKS
        failures_before = budget.spent(limit)
        key = keys.check(rrset, rrsig, now, partial(self._attempt, budget), self._clock_skew)
        budget.refund(limit, budget.spent(limit) - failures_before)
        return key

    def _attempt(self, budget: Budget, verify: Verify, signature: bytes, data: bytes) -> bool:
        """Whether the signature matches the data, under one key.

        Matches are remembered: a zone's SOA and NSEC records come again with every denial.
        """
        entry = verify, hashlib.sha256(len(signature).to_bytes(2) + signature + data).digest()
        if entry in self._matches:
            return True
        budget.spend(limits.SIGNATURE_CHECKS)
        if not signatures.matches(verify, signature, data):
            budget.spend(limits.FAILED_SIGNATURE_CHECKS)
            return False
        if len(self._matches) >= _MATCHES_REMEMBERED:
            self._matches.clear()
        self._matches.add(entry)
        return True


def _accept(rrset: RRset, rrsig: Rrsig, now: int, weakness: Finding | None) -> Authentic:
    """The result for an RRset whose signature has verified, with its TTL capped (RFC 4035 §5.3.3)."""
    until_expiration = times.unwrap(rrsig.expiration, now) - now
    ttl = min(rrset.ttl, rrset.signature_ttl, rrsig.original_ttl, until_expiration)
    is_expanded = rrsig.labels < signatures.label_count(rrset.owner)
    encloser = names.suffix(rrset.owner, rrsig.labels) if is_expanded else None
    return Authentic(rrset.with_ttl(ttl), rrsig.key_tag, encloser, weakness)

"""Check each RRset of a zone against RFC 4035 §2.2, which asks more of a zone's signer than a validator does."""

from collections.abc import Iterator

from rootward.dnssec import signatures
from rootward.dnssec.signatures import KeySet
from rootward.findings import signing as faults
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.keys.algorithms import ALGORITHMS
from rootward.wire import algorithm_numbers, names, rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zonecheck.fast_verify import pass_valid

_SOON = 3 * times.DAY


class SignatureChecker:
    """Checks the signatures of a zone's RRsets, counts the valid signatures, and notes their first expiration.

    Each of `algorithms` must sign every RRset. A signature that expires within `expires_within` seconds is an error.
    """

    def __init__(self, keys: KeySet, algorithms: frozenset[int], now: int, expires_within: int | None) -> None:
        self._keys = keys
        self._algorithms = algorithms
        self._now = now
        self._error_margin = expires_within or 0
        self._margin = max(_SOON, self._error_margin)
        """A signature that lasts this long earns neither an error nor a warning."""
        self.checked = 0
        self.first_expiration: int | None = None

    def fast_check(self, rrsets: list[RRset]) -> list[RRset]:
        """Count the authoritative RRsets that are plainly valid, and return the rest, which need `check`."""
        undecided, expirations = pass_valid(rrsets, self._keys, self._algorithms, self._now, self._margin)
        self.checked += len(expirations)
        if expirations:
            self._note_expiration(min(expirations))
        return undecided

    def check(self, rrset: RRset, *, is_own: bool) -> Iterator[Finding]:
        """Check one RRset in full. `is_own` says whether it is authoritative: if not, it must be unsigned."""
        if not is_own or not rrset.rdatas or rrset.rtype == rtypes.RRSIG:
            if rrset.signatures:
                what = "data that is not the zone's own" if rrset.rdatas else "records that do not exist"
                yield faults.SIGNATURE_UNEXPECTED(*rrset.subject, what=what)
            return
        if not rrset.signatures:
            yield faults.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(self._keys.zone))
            return

        rrsigs = [Rrsig.from_wire(data) for data in rrset.signatures]
        signing_algorithms = {rrsig.algorithm for rrsig in rrsigs if self._names_unrevoked_key(rrsig)}
        has_every_algorithm = self._algorithms <= signing_algorithms
        for rrsig in rrsigs:
            if rrsig.algorithm in ALGORITHMS:
                yield from self._check_signature(rrset, rrsig, has_every_algorithm=has_every_algorithm)

        # A signature of a known algorithm whose key is gone has been reported above.
        by_unknown_key = {rrsig.algorithm for rrsig in rrsigs if not self._keys.named_by(rrsig)}
        for algorithm in sorted(self._algorithms - signing_algorithms):
            if algorithm not in by_unknown_key:
                yield faults.ALGORITHM_MISSING(*rrset.subject, algorithm=algorithm_numbers.to_text(algorithm))
            elif algorithm not in ALGORITHMS:
                yield faults.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(self._keys.zone))

    def _names_unrevoked_key(self, rrsig: Rrsig) -> bool:
        """Whether the signature may count. A revoked key's proves nothing but the revocation (RFC 5011 §2.1)."""
        return any(not key.is_revoked for key in self._keys.named_by(rrsig))

    def _check_signature(self, rrset: RRset, rrsig: Rrsig, *, has_every_algorithm: bool) -> Iterator[Finding]:
        try:
            key = self._keys.check(rrset, rrsig, self._now)
        except BogusError as error:
            # RFC 6840 §5.12: validators pass over a signature whose key is gone.
            is_harmless = has_every_algorithm and not self._keys.named_by(rrsig)
            for finding in error.findings:
                yield finding.as_warning() if is_harmless else finding
            return
        if key.is_revoked and rrset.rtype != rtypes.DNSKEY and self._names_unrevoked_key(rrsig):
            yield _unusable(rrset, key, "it is revoked")
        yield from self.count_verified(rrset, rrsig)

    def count_verified(self, rrset: RRset, rrsig: Rrsig) -> Iterator[Finding]:
        """Count a signature that has verified, and check what a validator would not: labels, TTLs and time left."""
        tag = rrsig.key_tag
        self.checked += 1
        if rrsig.labels != signatures.label_count(rrset.owner):
            yield faults.SIGNATURE_LABELS(*rrset.subject, tag=tag, labels=rrsig.labels)
        if rrsig.original_ttl != rrset.ttl:
            yield faults.SIGNATURE_TTL(
                *rrset.subject, tag=tag, ttl=rrset.ttl, field="Original TTL", other=rrsig.original_ttl
            )
        elif rrset.signature_ttl != rrset.ttl:
            # The RRSIG's own TTL is not signed, so the signature is still valid.
            finding = faults.SIGNATURE_TTL(
                *rrset.subject, tag=tag, ttl=rrset.ttl, field="TTL", other=rrset.signature_ttl
            )
            yield finding.as_warning()
        expiration = times.unwrap(rrsig.expiration, self._now)
        self._note_expiration(expiration)
        if expiration - self._now < self._margin:
            yield from self._check_time_left(rrset, rrsig, expiration)

    def _note_expiration(self, expiration: int) -> None:
        if self.first_expiration is None or expiration < self.first_expiration:
            self.first_expiration = expiration

    def _check_time_left(self, rrset: RRset, rrsig: Rrsig, expiration: int) -> Iterator[Finding]:
        time_left = expiration - self._now
        lifetime = expiration - times.unwrap(rrsig.inception, self._now)
        is_error = time_left < self._error_margin
        if is_error or time_left < notice_before_expiry(lifetime):
            span = times.describe_duration(time_left)
            when = times.describe_moment(expiration)
            finding = faults.SIGNATURE_EXPIRES_SOON(*rrset.subject, tag=rrsig.key_tag, span=span, when=when)
            yield finding.as_error() if is_error else finding


def notice_before_expiry(lifetime: int) -> int:
    """How long before its expiration a signature earns a warning: three days, or a quarter of a short lifetime."""
    return min(_SOON, lifetime // 4)


def _unusable(rrset: RRset, key: Dnskey, cause: str) -> Finding:
    algorithm = algorithm_numbers.to_text(key.algorithm)
    return faults.KEY_UNUSABLE(*rrset.subject, tag=key.tag, algorithm=algorithm, cause=cause)

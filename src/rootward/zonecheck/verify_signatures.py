"""Hold each RRset of a zone to RFC 4035 §2.2. A zone's author is held to more than a validator asks."""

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
from rootward.zonecheck.fast_verify import sift

_SOON = 3 * times.DAY


class SignatureAudit:
    """Besides its findings, it tallies what it saw."""

    def __init__(self, keys: KeySet, algorithms: frozenset[int], now: int, expires_within: int | None) -> None:
        self._keys, self._algorithms, self._now, self._expires_within = keys, algorithms, now, expires_within
        self.checked = 0
        self.first_expiration: int | None = None

    def sift(self, rrsets: list[RRset]) -> list[RRset]:
        """Of the zone's own RRsets, tally those that are plainly right, and give the rest, which need `check`."""
        margin = max(_SOON, self._expires_within or 0)
        doubtful, expirations = sift(rrsets, self._keys, self._algorithms, self._now, margin)
        self.checked += len(expirations)
        earlier = [] if self.first_expiration is None else [self.first_expiration]
        self.first_expiration = min(expirations + earlier, default=None)
        return doubtful

    def check(self, rrset: RRset, *, is_own: bool) -> Iterator[Finding]:
        if not is_own or not rrset.rdatas or rrset.rtype == rtypes.RRSIG:
            if rrset.signatures:
                what = "data that is not the zone's own" if rrset.rdatas else "records that do not exist"
                yield faults.SIGNATURE_UNEXPECTED(*rrset.subject, what=what)
            return
        if not rrset.signatures:
            yield faults.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(self._keys.zone))
            return
        rrsigs = [Rrsig.from_wire(data) for data in rrset.signatures]
        present = {rrsig.algorithm for rrsig in rrsigs if self._may_count(rrsig)}
        for rrsig in rrsigs:
            if rrsig.algorithm in ALGORITHMS:
                yield from self._check_signature(rrset, rrsig, is_spare=self._algorithms <= present)
        for algorithm in sorted(self._algorithms - present):
            if not any(rrsig.algorithm == algorithm and not self._keys.named_by(rrsig) for rrsig in rrsigs):
                yield faults.ALGORITHM_MISSING(*rrset.subject, algorithm=algorithm_numbers.to_text(algorithm))
            elif algorithm not in ALGORITHMS:
                yield faults.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(self._keys.zone))

    def _may_count(self, rrsig: Rrsig) -> bool:
        """RFC 5011 §2.1: a revoked key's signature proves nothing but its revocation."""
        return any(not key.is_revoked for key in self._keys.named_by(rrsig))

    def _check_signature(self, rrset: RRset, rrsig: Rrsig, *, is_spare: bool) -> Iterator[Finding]:
        try:
            key = self._keys.check(rrset, rrsig, self._now)
        except BogusError as error:
            # RFC 6840 §5.12: validators pass over a signature whose key is gone.
            is_harmless = is_spare and not self._keys.named_by(rrsig)
            yield from (finding.as_warning() if is_harmless else finding for finding in error.findings)
            return
        if key.is_revoked and rrset.rtype != rtypes.DNSKEY and self._may_count(rrsig):
            yield _unusable(rrset, key, "it is revoked")
        yield from self.tally(rrset, rrsig)

    def tally(self, rrset: RRset, rrsig: Rrsig) -> Iterator[Finding]:
        """Count a signature that matches, and check what a validator would not."""
        tag, now = rrsig.key_tag, self._now
        self.checked += 1
        if rrsig.labels != signatures.label_count(rrset.owner):
            yield faults.SIGNATURE_LABELS(*rrset.subject, tag=tag, labels=rrsig.labels)
        if rrsig.original_ttl != rrset.ttl:
            yield faults.SIGNATURE_TTL(
                *rrset.subject, tag=tag, ttl=rrset.ttl, field="Original TTL", other=rrsig.original_ttl
            )
        elif rrset.signature_ttl != rrset.ttl:
            own_ttl = rrset.signature_ttl  # It is not signed, so the signature is still valid.
            yield faults.SIGNATURE_TTL(*rrset.subject, tag=tag, ttl=rrset.ttl, field="TTL", other=own_ttl).as_warning()
        expiration = times.unwrap(rrsig.expiration, now)
        if self.first_expiration is None or expiration < self.first_expiration:
            self.first_expiration = expiration
        if expiration - now < max(_SOON, self._expires_within or 0):
            yield from self._check_margin(rrset, rrsig, expiration)

    def _check_margin(self, rrset: RRset, rrsig: Rrsig, expiration: int) -> Iterator[Finding]:
        left, life = expiration - self._now, expiration - times.unwrap(rrsig.inception, self._now)
        is_error = left < (self._expires_within or 0)
        if is_error or left < notice_before_expiry(life):
            span, when = times.describe_duration(left), times.describe_moment(expiration)
            finding = faults.SIGNATURE_EXPIRES_SOON(*rrset.subject, tag=rrsig.key_tag, span=span, when=when)
            yield finding.as_error() if is_error else finding


def notice_before_expiry(life: int) -> int:
    """Soon is within three days, or within the last quarter of a short signature's life."""
    return min(_SOON, life // 4)


def _unusable(rrset: RRset, key: Dnskey, cause: str) -> Finding:
    algorithm = algorithm_numbers.to_text(key.algorithm)
    return faults.KEY_UNUSABLE(*rrset.subject, tag=key.tag, algorithm=algorithm, cause=cause)

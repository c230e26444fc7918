"""Make and check the signature of one RRset (RFC 4034 §3.1.8, RFC 4035 §5.3)."""

from collections.abc import Callable, Iterable
from functools import lru_cache

from cryptography.exceptions import InvalidSignature

from rootward import limits
from rootward.findings import signing as faults
from rootward.findings.errors import BogusError
from rootward.findings.model import Fault
from rootward.keys.algorithms import ALGORITHMS, UnusableKey, Verify
from rootward.keys.key import Key
from rootward.wire import algorithm_numbers, names, times
from rootward.wire.records import RRSIG_NUMBERS, Dnskey, Rrsig
from rootward.wire.rrset import RRset


def label_count(owner: bytes) -> int:
    """The Labels field of an RRSIG. Neither the root nor a leading wildcard counts (RFC 4034 §3.1.3)."""
    if names.is_wildcard(owner):
        return names.label_count(owner) - 1
    return names.label_count(owner)


def signed_data(rrset: RRset, rrsig: Rrsig) -> bytes:
    """The bytes that a signature covers. Fewer labels than the owner has mean a wildcard (RFC 4035 §5.3.2)."""
    owner = rrset.owner
    if rrsig.labels < names.label_count(owner):
        owner = names.wildcard(names.suffix(owner, rrsig.labels))
    return rrsig.signed_fields() + rrset.canonical_form(owner, rrsig.original_ttl)


class KeySigner:
    """Makes signatures with one private key, in two steps: `prepare`, then `sign`.

    The steps are apart because a run of private-key operations is faster than the same operations between other work.
    """

    def __init__(self, key: Key) -> None:
        self.key = key
        self.sign = key.private_key().sign
        self._algorithm = key.algorithm
        self._tag = key.tag
        self._zone = key.owner.lower()

    def prepare(self, rrset: RRset, labels: int, inception: int, expiration: int) -> tuple[bytes, bytes]:
        """Return the RDATA of an RRSIG up to its signature, and the data to `sign` (RFC 4034 §3.1.8.1).

        Every signature passes through here, so the pair is a plain tuple.
        """
        ttl = rrset.ttl
        head = RRSIG_NUMBERS.pack(rrset.rtype, self._algorithm, labels, ttl, expiration, inception, self._tag)
        head += self._zone
        return head, head + rrset.canonical_form(rrset.owner, ttl)


@lru_cache(maxsize=1024)
def verifier_for(key: Dnskey) -> Verify:
    """The function that verifies a key's signatures. Raises UnusableKey."""
    if key.algorithm not in ALGORITHMS:
        raise UnusableKey("its algorithm is unknown")
    return ALGORITHMS[key.algorithm].verifier(key.public_key)


class KeySet:
    """The keys that may sign for a zone, by the algorithm and tag with which a signature names them."""

    def __init__(self, zone: bytes, keys: Iterable[Dnskey]) -> None:
        self.zone = zone.lower()
        self.by_name: dict[tuple[int, int], list[Dnskey]] = {}
        for key in filter(self._may_sign, keys):
            self.by_name.setdefault((key.algorithm, key.tag), []).append(key)

    def _may_sign(self, key: Dnskey) -> bool:
        return key.is_zone_key

    def _verifier(self, key: Dnskey) -> Verify:
        return verifier_for(key)

    def named_by(self, rrsig: Rrsig) -> list[Dnskey]:
        """The keys that have the signature's algorithm and key tag."""
        return self.by_name.get((rrsig.algorithm, rrsig.key_tag), [])

    def check(self, rrset: RRset, rrsig: Rrsig, now: int, attempt: "Attempt | None" = None, skew: int = 0) -> Dnskey:
        """Validate a signature by every rule of RFC 4035 §5.3.1 to §5.3.3, and return its key. Raises BogusError."""
        _check_signer(rrset, rrsig, self.zone)
        _check_labels(rrset, rrsig)
        check_validity_period(rrset, rrsig, now, skew)
        return self._check_signature(rrset, rrsig, attempt or matches)

    def signers_of(self, rrset: RRset) -> list[Dnskey]:
        """The key of each signature over the RRset that was valid at its own inception, even if it has expired."""
        signers = []
        for rrsig in map(Rrsig.from_wire, rrset.signatures):
            try:
                signers.append(self.check(rrset, rrsig, rrsig.inception))
            except BogusError:
                continue
        return signers

    def _check_signature(self, rrset: RRset, rrsig: Rrsig, attempt: "Attempt") -> Dnskey:
        """Find the key that made the signature, among the first few with its tag. Raises BogusError."""
        candidates = self.named_by(rrsig)
        data = signed_data(rrset, rrsig)
        cause = None
        for key in candidates[: limits.KEYS_PER_TAG.value]:
            try:
                if attempt(self._verifier(key), rrsig.signature, data):
                    self._try_first_from_now_on(key, candidates)
                    return key
            except UnusableKey as error:
                cause = str(error)
        if len(candidates) > limits.KEYS_PER_TAG.value:
            cause = f"the number of keys with that tag is past {limits.KEYS_PER_TAG}"
        tag = rrsig.key_tag
        algorithm = algorithm_numbers.to_text(rrsig.algorithm)
        if not candidates:
            zone = names.to_text(self.zone)
            raise BogusError(faults.SIGNATURE_KEY_UNKNOWN(*rrset.subject, tag=tag, algorithm=algorithm, zone=zone))
        if cause:
            raise BogusError(faults.KEY_UNUSABLE(*rrset.subject, tag=tag, algorithm=algorithm, cause=cause))
        raise BogusError(faults.SIGNATURE_INVALID(*rrset.subject, tag=tag))

    def _try_first_from_now_on(self, key: Dnskey, with_same_tag: list[Dnskey]) -> None:
        """Move the key to the front, so that a key tag collision costs one check for a zone, and not for each RRset."""
        if key is not with_same_tag[0]:
            self.by_name[key.algorithm, key.tag] = [key, *(other for other in with_same_tag if other is not key)]


Attempt = Callable[[Verify, bytes, bytes], bool]
"""Runs one public-key operation, as `matches` does. A validator passes its own, which counts the operations."""


def matches(verify: Verify, signature: bytes, data: bytes) -> bool:
    """Whether the signature is cryptographically valid for the data."""
    try:
        verify(signature, data)
    except (InvalidSignature, ValueError):
        return False
    return True


def _check_signer(rrset: RRset, rrsig: Rrsig, zone: bytes) -> None:
    """Check that the signer is the zone that holds the RRset (RFC 4035 §5.3.1)."""
    if rrsig.signer.lower() != zone or not names.is_within(rrset.owner, zone):
        raise BogusError(faults.SIGNER_WRONG(*rrset.subject, tag=rrsig.key_tag, signer=names.to_text(rrsig.signer)))


def _check_labels(rrset: RRset, rrsig: Rrsig) -> None:
    """Check the Labels field (RFC 4035 §5.3.1). Fewer than the signer has would mean a wildcard outside its zone."""
    if not names.label_count(rrsig.signer) <= rrsig.labels <= names.label_count(rrset.owner):
        raise BogusError(faults.SIGNATURE_LABELS(*rrset.subject, tag=rrsig.key_tag, labels=rrsig.labels))


def check_validity_period(rrset: RRset, rrsig: Rrsig, now: int, skew: int = 0) -> None:
    """Raise BogusError if the signature has expired or is not yet valid (RFC 4035 §5.3.1).

    Times wrap every 136 years, so they compare as serial numbers (RFC 4034 §3.1.5).
    `skew` is how many seconds the signer's clock may be ahead of ours.
    """
    expiration = times.unwrap(rrsig.expiration, now)
    if expiration < now:
        raise _outside_validity(faults.SIGNATURE_EXPIRED, rrset, rrsig, expiration, now)
    inception = times.unwrap(rrsig.inception, now)
    if inception > now + skew:
        raise _outside_validity(faults.SIGNATURE_NOT_YET_VALID, rrset, rrsig, inception, now)


def _outside_validity(fault: Fault, rrset: RRset, rrsig: Rrsig, moment: int, now: int) -> BogusError:
    span = times.describe_duration(abs(now - moment))
    when = times.describe_moment(moment)
    return BogusError(fault(*rrset.subject, tag=rrsig.key_tag, span=span, when=when))

"""The hot path of `verify`: pass the RRsets whose signatures are plainly valid, with little work besides the maths.

This path can only pass an RRset, never report a fault. Whatever is unusual goes to `SignatureAudit.check`, and a
property test holds the two paths together. It saves an object and a dozen calls for each signature.
"""

from typing import NamedTuple

from rootward.dnssec.signatures import KeySet, label_count, matches, verifier_for
from rootward.keys.algorithms import UnusableKey, Verify
from rootward.wire import rtypes
from rootward.wire.records import RRSIG_NUMBERS
from rootward.wire.rrset import RRset

_MAX_SERIAL_DISTANCE = 2**31 - 1
"""Within this distance of now, a signature's times compare as plain numbers (RFC 4034 §3.1.5)."""


class FastResult(NamedTuple):
    """The RRsets that need the full check, and the expiration of each signature of the RRsets that passed."""

    undecided: list[RRset]
    expirations: list[int]


def pass_valid(rrsets: list[RRset], keys: KeySet, algorithms: frozenset[int], now: int, margin: int) -> FastResult:
    """Pass each RRset that all the algorithms sign, if all its signatures are valid for `margin` more seconds."""
    verifiers = _plain_verifiers(keys)
    zone = keys.zone
    signer_start = RRSIG_NUMBERS.size
    signer_end = signer_start + len(zone)
    undecided = []

    # First check the fields, and prepare the data, so that the public-key operations can run together.
    candidates = []
    owner = b""
    owner_labels = 0
    for rrset in rrsets:
        if rrset.owner != owner:
            owner = rrset.owner
            owner_labels = label_count(owner)
        ttl = rrset.ttl
        checks = []
        signing_algorithms = set()
        records = rrset.canonical_form(owner, ttl)
        for rrsig in rrset.signatures:
            _, algorithm, labels, original_ttl, expiration, inception, tag = RRSIG_NUMBERS.unpack_from(rrsig)
            verify = verifiers.get((algorithm, tag))
            if (
                verify
                and labels == owner_labels
                and original_ttl == ttl == rrset.signature_ttl
                and now - _MAX_SERIAL_DISTANCE < inception <= now
                and now + margin <= expiration < now + _MAX_SERIAL_DISTANCE
                and rrsig.startswith(zone, signer_start)
            ):
                signature = rrsig[signer_end:]
                signed_data = rrsig[:signer_end] + records
                checks.append((verify, signature, signed_data, expiration))
                signing_algorithms.add(algorithm)
        if (
            records
            and checks
            and len(checks) == len(rrset.signatures)
            and signing_algorithms >= algorithms
            and rrset.rtype != rtypes.RRSIG
        ):
            candidates.append((rrset, checks))
        else:
            undecided.append(rrset)

    # Then verify.
    expirations: list[int] = []
    for rrset, checks in candidates:
        for verify, signature, signed_data, _ in checks:
            if not matches(verify, signature, signed_data):
                undecided.append(rrset)
                break
        else:
            expirations += [expiration for _, _, _, expiration in checks]
    return FastResult(undecided, expirations)


def _plain_verifiers(keys: KeySet) -> dict[tuple[int, int], Verify]:
    """By algorithm and tag, a verifier for each usable key that is not revoked and has a tag of its own."""
    verifiers = {}
    for algorithm_and_tag, (key, *others) in keys.by_name.items():
        if not others and not key.is_revoked:
            try:
                verifiers[algorithm_and_tag] = verifier_for(key)
            except UnusableKey:
                continue
    return verifiers

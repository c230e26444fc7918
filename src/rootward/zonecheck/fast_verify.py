"""The hot path of `verify`: pass the RRsets whose signatures are plainly right, with little work besides the maths.

It can only pass an RRset, never fault one. Whatever is unusual goes to `SignatureAudit.check`, and a property test
holds the two together. It spares an object and a dozen calls for each signature.
"""

from rootward.dnssec.signatures import KeySet, label_count, matches, verifier_for
from rootward.keys.algorithms import UnusableKey, Verify
from rootward.wire import rtypes
from rootward.wire.records import RRSIG_NUMBERS
from rootward.wire.rrset import RRset

_SERIAL_REACH = 2**31 - 1


def sift(
    rrsets: list[RRset], keys: KeySet, algorithms: frozenset[int], now: int, margin: int
) -> tuple[list[RRset], list[int]]:
    """The RRsets that it cannot pass, and the expiration of each signature of those that it can."""
    verifiers, zone = _plain_verifiers(keys), keys.zone
    start, end = RRSIG_NUMBERS.size, RRSIG_NUMBERS.size + len(zone)
    doubtful, candidates = [], []
    owner, labels = b"", 0
    for rrset in rrsets:
        if rrset.owner != owner:
            owner, labels = rrset.owner, label_count(rrset.owner)
        ttl, checks, seen = rrset.ttl, [], set()
        records = rrset.canonical_form(owner, ttl)
        for data in rrset.signatures:
            _, algorithm, its_labels, its_ttl, expiration, inception, tag = RRSIG_NUMBERS.unpack_from(data)
            if (
                (verify := verifiers.get((algorithm, tag)))
                and its_labels == labels
                and its_ttl == ttl == rrset.signature_ttl
                and now - _SERIAL_REACH < inception <= now
                and now + margin <= expiration < now + _SERIAL_REACH
                and data.startswith(zone, start)
            ):
                checks.append((verify, data[end:], data[:end] + records, expiration))
                seen.add(algorithm)
        if (
            records
            and checks
            and len(checks) == len(rrset.signatures)
            and seen >= algorithms
            and rrset.rtype != rtypes.RRSIG
        ):
            candidates.append((rrset, checks))
        else:
            doubtful.append(rrset)
    expirations: list[int] = []
    for rrset, checks in candidates:
        for verify, signature, data, _ in checks:
            if not matches(verify, signature, data):
                doubtful.append(rrset)
                break
        else:
            expirations += [check[3] for check in checks]
    return doubtful, expirations


def _plain_verifiers(keys: KeySet) -> dict[tuple[int, int], Verify]:
    verifiers = {}
    for name, (key, *others) in keys.by_name.items():
        if not others and not key.is_revoked:
            try:
                verifiers[name] = verifier_for(key)
            except UnusableKey:
                continue
    return verifiers

"""Decide which keys a zone publishes, and which of them sign what."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rootward.findings import signing as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.keys import policy
from rootward.keys.algorithms import BEFORE_NSEC3
from rootward.keys.key import Key
from rootward.signer.settings import DNSKEY_TTL
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset, distinct
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import check_policy, zone_keys
from rootward.zonecheck.verify import key_set_signers


@dataclass(frozen=True, slots=True)
class Keyring:
    """The keys of one version of a zone: the DNSKEY RRset, and which keys sign what."""

    dnskeys: RRset
    key_signers: list[Key]
    """The keys that sign DNSKEY, CDS and CDNSKEY at the apex."""
    zone_signers: list[Key]
    """The keys that sign every other RRset."""
    requests: tuple[RRset, ...] = ()
    """The CDS and CDNSKEY RRsets. Each replaces the input's RRset of its type, and an empty RRset removes it."""
    presigned: Mapping[int, tuple[bytes, ...]] = field(default_factory=dict)
    """An offline KSK's signatures over DNSKEY, CDS and CDNSKEY, by type."""

    @property
    def entry_points(self) -> list[Key]:
        """The keys that a DS record may name."""
        return [key for key in self.key_signers if not key.dnskey.is_revoked]


def missing_private_keys(zone: Zone, previous: Zone | None, keys: Sequence[Key], directory: str) -> Iterator[Finding]:
    """Report each version of the zone whose trusted keys have no private key among `keys`.

    A zone that others already trust must go on being signed by the keys that they trust.
    """
    private_keys = [key.dnskey for key in keys if key.secret is not None]
    can_sign_as = {key.public_key for key in private_keys}
    has_private_ksk = any(key.is_entry_point for key in private_keys)
    sources = (
        ("The zone file", zone, "delete the file's DNSKEY records"),
        ("The previous output", previous, "delete the previous output"),
    )
    for source, version, how_to_start_afresh in sources:
        if not version:
            continue
        published = zone_keys(version)
        if not published:
            continue
        signers = key_set_signers(version, published)
        trusted = _likely_trusted(signers or published)
        lacks_ksk = trusted[0].is_entry_point and not has_private_ksk
        is_at_risk = signers or not private_keys or lacks_ksk
        if is_at_risk and not any(key.public_key in can_sign_as for key in trusted):
            tags = ", ".join(str(key.tag) for key in trusted)
            yield faults.PRIVATE_KEY_MISSING(
                zone.origin, "DNSKEY", source=source, tags=tags, directory=directory, afresh=how_to_start_afresh
            )


def _likely_trusted(keys: list[Dnskey]) -> list[Dnskey]:
    """The keys that a DS most likely names: not revoked, and with the SEP flag, as far as there are such keys."""
    unrevoked = [key for key in keys if not key.is_revoked] or keys
    return [key for key in unrevoked if key.is_entry_point] or unrevoked


def choose(zone: Zone, keys: Sequence[Key], now: int, allowed: policy.AlgorithmPolicy, *, nsec3: bool) -> Keyring:
    """Build the keyring that the keys' timing fields call for now.

    Each algorithm's KSKs sign the DNSKEY RRset and its ZSKs the rest. If an algorithm has only one kind of key, that
    kind signs everything. Raises ZoneError if the keys cannot sign the zone.
    """
    current = _without_stale_copies(keys, now)
    published = [key for key in current if key.is_published(now)]
    active = [key for key in published if key.is_active(now) and not key.dnskey.is_revoked]
    dnskeys = _dnskey_rrset(zone, current, published)
    problems = [*_check_keys(zone, current, active, dnskeys), *_check_algorithms(zone, active, allowed, nsec3)]
    if problems:
        raise ZoneError(*problems)

    key_signers = [key for key in published if key.dnskey.is_revoked and key.secret is not None]
    zone_signers = []
    for algorithm in sorted({key.algorithm for key in active}):
        ksks = [key for key in active if key.algorithm == algorithm and key.dnskey.is_entry_point]
        zsks = [key for key in active if key.algorithm == algorithm and not key.dnskey.is_entry_point]
        key_signers += ksks or zsks
        zone_signers += zsks or ksks
    return Keyring(dnskeys, key_signers, zone_signers)


def _without_stale_copies(keys: Sequence[Key], now: int) -> list[Key]:
    """Each key once, as it is now.

    `dnssec-revoke` leaves a key's old files beside its new ones. Revocation is permanent, so the revoked copy wins.
    """
    revoked_last = sorted((key.as_of(now) for key in keys), key=lambda key: key.dnskey.is_revoked)
    by_public_key = {key.dnskey.public_key: key for key in revoked_last}
    return list(by_public_key.values())


def _dnskey_rrset(zone: Zone, keys: list[Key], published: list[Key]) -> RRset:
    """The DNSKEY RRset to publish. The input's own records stay, except those of a key whose timing says otherwise."""
    managed = {key.dnskey.public_key for key in keys}
    in_input = zone.apex_rdatas(rtypes.DNSKEY)
    unmanaged = [data for data in in_input if Dnskey.from_wire(data).public_key not in managed]
    if in_input:
        ttl = zone.apex_node()[rtypes.DNSKEY].ttl
    else:
        ttl = min((key.ttl for key in published if key.ttl is not None), default=DNSKEY_TTL)
    ours = [key.dnskey.to_wire() for key in published]
    return RRset(zone.apex, rtypes.DNSKEY, ttl, distinct(rtypes.DNSKEY, unmanaged + ours))


def _check_keys(zone: Zone, keys: list[Key], active: list[Key], dnskeys: RRset) -> Iterator[Finding]:
    """Report keys that are unfit for the zone, and roles or algorithms that have no active key."""

    def cannot_sign(cause: str, fix: str) -> Finding:
        return faults.NO_SIGNING_KEY(zone.origin, "DNSKEY", cause=cause, fix=fix)

    for key in keys:
        if key.owner != zone.apex.lower():
            owner = names.to_text(key.owner)[:-1] or "."
            yield cannot_sign(f"Key {key.tag} belongs to {owner}", "give keys of this zone.")
        elif not key.dnskey.is_zone_key:
            yield cannot_sign(f"Key {key.tag} is not a zone key", "make one with `rootward keygen`.")
    for key in active:
        if key.secret is None:
            yield faults.PRIVATE_KEY_MISSING(
                zone.origin,
                "DNSKEY",
                source="A .key file",
                tags=key.tag,
                directory="its directory",
                afresh="move that file away",
            )
    if not active:
        yield cannot_sign("No key is active now", "check the keys' Activate and Inactive times, or make a key.")
        return

    published = map(Dnskey.from_wire, dnskeys.rdatas)
    published_algorithms = {key.algorithm for key in published if key.is_zone_key and not key.is_revoked}
    active_algorithms = {key.algorithm for key in active}
    for algorithm in sorted(published_algorithms - active_algorithms):
        name = algorithm_numbers.to_text(algorithm)
        yield cannot_sign(
            f"A key of {name} is published, but none can sign", f"add an active {name} key, or withdraw that one."
        )

    has_ksk = any(key.dnskey.is_entry_point for key in keys)
    has_active_ksk = any(key.dnskey.is_entry_point for key in active)
    if has_ksk and not has_active_ksk:
        yield cannot_sign("No key-signing key is active now, so no DS could match", "activate one, or make one.")


def _check_algorithms(zone: Zone, active: list[Key], allowed: policy.AlgorithmPolicy, nsec3: bool) -> Iterator[Finding]:
    """Report algorithms that the policy refuses, or that cannot be used with NSEC3."""
    yield from check_policy(zone, [key.dnskey for key in active], allowed)
    if not nsec3:
        return
    for algorithm in sorted(BEFORE_NSEC3 & {key.algorithm for key in active}):
        yield faults.ALGORITHM_WITHOUT_NSEC3(zone.origin, "DNSKEY", algorithm=algorithm_numbers.to_text(algorithm))

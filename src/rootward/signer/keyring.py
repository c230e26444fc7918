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
    dnskeys: RRset
    key_signers: list[Key]
    """They sign DNSKEY, CDS and CDNSKEY at the apex."""
    zone_signers: list[Key]
    requests: tuple[RRset, ...] = ()
    """CDS and CDNSKEY. Each replaces the input's, and an empty one removes it."""
    presigned: Mapping[int, tuple[bytes, ...]] = field(default_factory=dict)
    """By type: an offline key's signatures over those RRsets."""

    @property
    def entry_points(self) -> list[Key]:
        return [key for key in self.key_signers if not key.dnskey.is_revoked]


def missing_private_keys(zone: Zone, previous: Zone | None, keys: Sequence[Key], directory: str) -> Iterator[Finding]:
    """A zone that others already trust must go on being signed by the keys that they trust."""
    held = {key.dnskey.public_key for key in keys if key.secret is not None}
    holds_entry_point = any(key.dnskey.is_entry_point for key in keys if key.secret is not None)
    sources = (
        ("The zone file", zone, "delete the file's DNSKEY records"),
        ("The previous output", previous, "delete that file"),
    )
    for source, version, afresh in sources:
        if version and (shown := zone_keys(version)):
            signers = key_set_signers(version, shown)
            trusted = _entry_points(signers or shown)
            is_at_risk = signers or not held or (trusted[0].is_entry_point and not holds_entry_point)
            if is_at_risk and not any(key.public_key in held for key in trusted):
                tags = ", ".join(str(key.tag) for key in trusted)
                yield faults.PRIVATE_KEY_MISSING(
                    zone.origin, "DNSKEY", source=source, tags=tags, directory=directory, afresh=afresh
                )


def _entry_points(keys: list[Dnskey]) -> list[Dnskey]:
    unrevoked = [key for key in keys if not key.is_revoked] or keys
    return [key for key in unrevoked if key.is_entry_point] or unrevoked


def choose(zone: Zone, keys: Sequence[Key], now: int, allowed: policy.AlgorithmPolicy, *, nsec3: bool) -> Keyring:
    """Each algorithm's KSKs sign the key set and its ZSKs the rest. Where it has one kind only, that signs all."""
    # `dnssec-revoke` leaves a key's old files beside its new ones. Revocation is for good, so that copy wins.
    copies = sorted((key.as_of(now) for key in keys), key=lambda key: key.dnskey.is_revoked)
    current = list({key.dnskey.public_key: key for key in copies}.values())
    published = [key for key in current if key.is_published(now)]
    active = [key for key in published if key.is_active(now) and not key.dnskey.is_revoked]
    dnskeys = _dnskey_rrset(zone, current, published)
    if problems := [*_check_keys(zone, current, active, dnskeys), *_check_algorithms(zone, active, allowed, nsec3)]:
        raise ZoneError(*problems)
    key_signers = [key for key in published if key.dnskey.is_revoked and key.secret is not None]
    zone_signers = []
    for algorithm in sorted({key.algorithm for key in active}):
        ksks = [key for key in active if key.algorithm == algorithm and key.dnskey.is_entry_point]
        zsks = [key for key in active if key.algorithm == algorithm and not key.dnskey.is_entry_point]
        key_signers += ksks or zsks
        zone_signers += zsks or ksks
    return Keyring(dnskeys, key_signers, zone_signers)


def _dnskey_rrset(zone: Zone, keys: list[Key], published: list[Key]) -> RRset:
    """The input's own DNSKEY records stay, unless they are of a key whose timing says otherwise."""
    managed = {key.dnskey.public_key for key in keys}
    given = zone.apex_rdatas(rtypes.DNSKEY)
    others = [data for data in given if Dnskey.from_wire(data).public_key not in managed]
    ttls = [zone.apex_node()[rtypes.DNSKEY].ttl] if given else [key.ttl for key in published if key.ttl is not None]
    rdatas = distinct(rtypes.DNSKEY, [*others, *(key.dnskey.to_wire() for key in published)])
    return RRset(zone.apex, rtypes.DNSKEY, min(ttls, default=DNSKEY_TTL), rdatas)


def _check_keys(zone: Zone, keys: list[Key], active: list[Key], dnskeys: RRset) -> Iterator[Finding]:
    def fault(cause: str, fix: str) -> Finding:
        return faults.NO_SIGNING_KEY(zone.origin, "DNSKEY", cause=cause, fix=fix)

    for key in keys:
        if key.owner != zone.apex.lower():
            yield fault(f"Key {key.tag} belongs to {names.to_text(key.owner)[:-1] or '.'}", "give keys of this zone.")
        elif not key.dnskey.is_zone_key:
            yield fault(f"Key {key.tag} is not a zone key", "make one with `rootward keygen`.")
    for key in active:
        if key.secret is None:
            source, afresh = "A .key file", "move that file away"
            yield faults.PRIVATE_KEY_MISSING(
                zone.origin, "DNSKEY", source=source, tags=key.tag, directory="its directory", afresh=afresh
            )
    if not active:
        yield fault("No key is active now", "check the keys' Activate and Inactive times, or make a key.")
        return
    listed = [key for key in map(Dnskey.from_wire, dnskeys.rdatas) if key.is_zone_key and not key.is_revoked]
    for algorithm in sorted({key.algorithm for key in listed} - {key.algorithm for key in active}):
        name = algorithm_numbers.to_text(algorithm)
        yield fault(
            f"A key of {name} is published, but none can sign", f"add an active {name} key, or withdraw that one."
        )
    if any(key.dnskey.is_entry_point for key in keys) and not any(key.dnskey.is_entry_point for key in active):
        yield fault("No key-signing key is active now, so no DS could match", "activate one, or make one.")


def _check_algorithms(zone: Zone, active: list[Key], allowed: policy.AlgorithmPolicy, nsec3: bool) -> Iterator[Finding]:
    yield from check_policy(zone, [key.dnskey for key in active], allowed)
    for algorithm in sorted(BEFORE_NSEC3 & {key.algorithm for key in active}) if nsec3 else ():
        yield faults.ALGORITHM_WITHOUT_NSEC3(zone.origin, "DNSKEY", algorithm=algorithm_numbers.to_text(algorithm))

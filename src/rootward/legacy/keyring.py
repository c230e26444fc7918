"""The keys with which a zone is signed in a legacy dialect: read them, make them, and find what is wrong with them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from rootward.findings import legacy
from rootward.findings import signing as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keys import keyfiles, legacy_keys
from rootward.keys.algorithms import ALGORITHMS
from rootward.keys.key import Key, generate_legacy
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect, keys_in
from rootward.wire import rtypes, times
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY, Dnskey
from rootward.wire.rrset import subject
from rootward.zone.nodes import owner_of, unpack
from rootward.zone.zone import Zone

_RSAMD5 = 1
LEGACY_ALGORITHMS = frozenset({1, 3, 5, 253, 254})
"""The signing algorithms that the legacy dialects know (draft §2.1.3)."""
_LONGEST_LIFE = 4 * 365 * times.DAY
"""The longest time for which a key should be used (RFC 2065 §7.4)."""


def create_key(
    directory: Path,
    owner: bytes,
    algorithm: int | str,
    role: str,
    now: int,
    dialect: Dialect,
    *,
    bits: int | None = None,
    signatory: int = 0,
) -> Key:
    """Generate a KEY, not yet saved, whose tag differs from those in the directory. Raises ValueError."""
    taken = {keyfiles.read_public_key(path).tag for path in keyfiles.key_paths(directory, owner)}
    return generate_legacy(dialect, owner, algorithm, role, now, bits=bits, signatory=signatory, taken_tags=taken)


def read_keys(directory: Path, zone: Zone) -> list[Key]:
    """Read the KEY files of the zone and of its signatories. A DNSKEY's private file is not even opened."""
    below_apex = map(unpack, zone.nodes.packed[1:])
    entities = [owner_of(node) for node in below_apex if any(map(key_records.is_signatory, keys_in(node)))]
    keys = []
    for owner in (zone.apex, *entities):
        for path in keyfiles.key_paths(directory, owner):
            public = keyfiles.read_public_key(path)
            if public.is_key_record and public.owner == owner.lower():
                keys.append(keyfiles.read_key(path))
    return keys


def read_dnskeys(directory: Path, apex: bytes) -> list[Dnskey]:
    """The zone's modern keys, with those that have been retired."""
    paths = keyfiles.key_paths(directory, apex) + keyfiles.key_paths(directory / keyfiles.ARCHIVE, apex)
    return [key.dnskey for key in map(keyfiles.read_public_key, paths) if not key.is_key_record]


def has_only_legacy_keys(directory: Path, apex: bytes) -> bool:
    """Whether the zone is signed from this directory in a dialect, and has never been signed from it the modern way."""
    try:
        keys = [keyfiles.read_public_key(path) for path in keyfiles.key_paths(directory, apex)]
        return any(key.dnskey.flags & ZONE_KEY for key in keys) and not read_dnskeys(directory, apex)
    except (Error, OSError):  # The command that asks will report that file itself.
        return False


def modern_keys(keys: Sequence[Key], dnskeys: Iterable[Dnskey]) -> Iterator[Finding]:
    """A finding for each key that may make no SIG, because it is a modern key.

    A SIG and an RRSIG are made over the same bytes, so a key that makes either has also made the other.
    """
    in_modern_use = {dnskey.public_key for dnskey in dnskeys}
    for key in keys:
        is_too_new = key.record_type == rtypes.DNSKEY and key.algorithm not in LEGACY_ALGORITHMS
        if is_too_new or rtypes.DNSKEY in key.used_as or key.dnskey.public_key in in_modern_use:
            yield legacy.KEY_IS_MODERN(*subject(key.owner, rtypes.KEY), tag=key.tag)


def legacy_keys_among(keys: Sequence[Key]) -> Iterator[Finding]:
    """A finding for each zone key that may make no RRSIG, because it is a legacy key. See `modern_keys`."""
    for key in keys:
        if key.dnskey.flags & ZONE_KEY and (key.is_key_record or rtypes.KEY in key.used_as):
            yield legacy.KEY_IS_OLD(*subject(key.owner, rtypes.DNSKEY), tag=key.tag)


def aged_keys(keys: Sequence[Key], now: int) -> Iterator[Finding]:
    """A finding for each key that is older than RFC 2065 recommends."""
    for key in keys:
        age = now - key.timing.get("Created", now)
        if age > _LONGEST_LIFE:
            yield legacy.KEY_AGED(*subject(key.owner, rtypes.KEY), tag=key.tag, age=times.describe_duration(age))


def as_published(key: Key, dialect: Dialect) -> Key:
    """A zone's key as it is published: with no flag or protocol that the dialect lacks (draft §2.1.1 and §2.1.2)."""
    if key.is_key_record and dialect is Dialect.RFC2065:
        return key
    return replace(key, dnskey=structs.replace(key.dnskey, flags=ZONE_KEY, protocol=DNSSEC_PROTOCOL))


def oversized_keys(keys: Sequence[Key], dialect: Dialect) -> Iterator[Finding]:
    """A finding for each RSA/MD5 key that is larger than RFC 2065 allows."""
    if dialect is not Dialect.RFC2065:
        return
    for key in keys:
        if key.algorithm != _RSAMD5:
            continue
        bits = ALGORITHMS[_RSAMD5].modulus_bits(key.dnskey.public_key) or 0
        if bits > legacy_keys.MAX_BITS:
            cause = f"allows at most {legacy_keys.MAX_BITS:,} bits, and key {key.tag} has more"
            where = subject(key.owner, rtypes.KEY)
            yield legacy.NOT_IN_DIALECT(*where, dialect=dialect, cause=cause, fix="use a smaller key.")


def missing_private_keys(zone: Zone, previous: Zone | None, keys: Sequence[Key], directory: str) -> Iterator[Finding]:
    """A finding if the zone file, or the previous output, publishes zone keys of which none has its private half."""
    can_sign = {key.dnskey.public_key for key in keys if key.secret is not None}
    sources = [
        ("The zone file", zone, "delete the apex's KEY"),
        ("The previous output", previous, "delete the previous output"),
    ]
    for source, version, how_to_restart in sources:
        if not version:
            continue
        published = [key for key in keys_in(version.apex_node()) if key.flags & ZONE_KEY and key.public_key]
        if published and not any(key.public_key in can_sign for key in published):
            tags = ", ".join(str(key.tag) for key in published)
            yield faults.PRIVATE_KEY_MISSING(
                zone.origin, "KEY", source=source, tags=tags, directory=directory, afresh=how_to_restart
            )

"""The keys with which a zone is signed in a legacy dialect."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from msgspec import structs

from rootward.findings import legacy
from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.keys import keyfiles
from rootward.keys.algorithms import ALGORITHMS, UnusableKey
from rootward.keys.key import Key
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect, keys_in
from rootward.wire import rtypes
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY
from rootward.wire.rrset import subject
from rootward.zone.nodes import owner_of, unpack
from rootward.zone.zone import Zone

DEFAULT_ALGORITHMS = {Dialect.RFC2065: 1, Dialect.RFC2535: 5}
_MOST_BITS = 2552
"""RFC 2065 §4.1.2."""


def create_key(
    folder: Path,
    owner: bytes,
    algorithm: int,
    role: str,
    now: int,
    dialect: Dialect,
    *,
    bits: int | None = None,
    signatory: int = 0,
) -> Key:
    """A KEY with that generation's flags, not yet saved. Raises ValueError."""
    is_early = dialect is Dialect.RFC2065
    if is_early and (bits or 0) > _MOST_BITS:
        raise UnusableKey(f"RFC 2065 allows at most {_MOST_BITS:,} bits")
    if signatory and not is_early:
        raise ValueError("only rfc2065 has signatory keys")
    flags = {"host": key_records.ENTITY, "user": key_records.USER * is_early}.get(role, ZONE_KEY)
    protocol = 0 if is_early and flags == ZONE_KEY else DNSSEC_PROTOCOL
    taken = {keyfiles.read_public_key(path).tag for path in keyfiles.key_paths(folder, owner)}
    while True:
        key = keyfiles.create_key(folder, owner, algorithm, role, now, bits=bits)
        dnskey = structs.replace(key.dnskey, flags=flags | signatory, protocol=protocol)
        if dnskey.tag not in taken:
            return replace(key, dnskey=dnskey, is_key_record=True)


def read_keys(folder: Path, zone: Zone) -> list[Key]:
    """The zone's KEYs, or else its DNSKEYs; and the keys of its signatories."""
    own = [key for key in keyfiles.read_keys_of(folder, zone.apex) if key.dnskey.flags & ZONE_KEY]
    nodes = map(unpack, zone.nodes.packed[1:])
    entities = [owner_of(node) for node in nodes if any(map(key_records.is_signatory, keys_in(node)))]
    others = [key for owner in entities for key in keyfiles.read_keys_of(folder, owner)]
    return ([key for key in own if key.is_key_record] or own) + others


def as_published(key: Key, dialect: Dialect) -> Key:
    """A zone's key, with no flag or protocol that the dialect lacks (draft §2.1.1 and §2.1.2)."""
    if key.is_key_record and dialect is Dialect.RFC2065:
        return key
    return replace(key, dnskey=structs.replace(key.dnskey, flags=ZONE_KEY, protocol=DNSSEC_PROTOCOL))


def oversized_keys(keys: Sequence[Key], dialect: Dialect) -> Iterator[Finding]:
    for key in keys if dialect is Dialect.RFC2065 else ():
        is_rsa_md5 = key.algorithm == DEFAULT_ALGORITHMS[dialect]
        if is_rsa_md5 and (ALGORITHMS[key.algorithm].modulus_bits(key.dnskey.public_key) or 0) > _MOST_BITS:
            cause = f"allows at most {_MOST_BITS:,} bits, and key {key.tag} has more"
            where = subject(key.owner, rtypes.KEY)
            yield legacy.NOT_IN_DIALECT(*where, dialect=dialect, cause=cause, fix="use a smaller key.")


def missing_private_keys(zone: Zone, previous: Zone | None, keys: Sequence[Key], folder: str) -> Iterator[Finding]:
    held = {key.dnskey.public_key for key in keys if key.secret is not None}
    sources = ("The zone file", zone, "delete the apex's KEY"), ("The previous output", previous, "delete that file")
    for source, version, afresh in sources:
        shown = (
            [key for key in keys_in(version.apex_node()) if key.flags & ZONE_KEY and key.public_key] if version else []
        )
        if shown and not any(key.public_key in held for key in shown):
            tags = ", ".join(str(key.tag) for key in shown)
            yield faults.PRIVATE_KEY_MISSING(zone.origin, "KEY", source=source, tags=tags, folder=folder, afresh=afresh)

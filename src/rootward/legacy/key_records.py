"""What a KEY record means (RFC 2065 §3.3 to §3.5, RFC 2535 §3.1, RFC 2539 §2), as rules and in words."""

from collections.abc import Iterable, Iterator

from rootward.keys import private_algorithms
from rootward.keys.algorithms import ALGORITHMS
from rootward.legacy.dialects import Dialect
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.old_forms import PROTOCOLS
from rootward.wire.records import ZONE_KEY, Dnskey
from rootward.wire.rrset import RRset

# The flags of a KEY record (RFC 2065 §3.3).
NO_AUTHENTICATION = 0x8000
NO_CONFIDENTIALITY = 0x4000
NO_KEY = NO_AUTHENTICATION | NO_CONFIDENTIALITY
EXPERIMENTAL = 0x2000
USER = 0x0400
ENTITY = 0x0200
IPSEC = 0x0080
EMAIL = 0x0040
SIGNATORY = 0x000F

EXPIRY_ONLY = 253
"""In RFC 2065, the algorithm whose SIGs carry dates but no signature."""

_DIFFIE_HELLMAN = 2
_WELL_KNOWN_GROUPS = {1: 768, 2: 1024}
"""The size in bits of each Diffie-Hellman group that is known by a number."""
_LARGEST_SHOWN_GENERATOR = 999
_RFC2065_USES = {EXPERIMENTAL: "experimental", IPSEC: "for IPSEC", EMAIL: "for email"}
_PROTOCOL_WORDS = {number: word for word, number in PROTOCOLS.items()}


def has_no_key(key: Dnskey) -> bool:
    """Whether this is a "no-key KEY", which says that its owner has no key."""
    return key.flags & NO_KEY == NO_KEY


def signs_zone(key: Dnskey, dialect: Dialect) -> bool:
    """Whether the KEY may sign its zone.

    The second dialect ignores every flag but the zone flag, and wants protocol 3 (draft §2.1.1 and §2.1.2).
    """
    if dialect is Dialect.RFC2535:
        return key.is_zone_key and bool(key.public_key)
    return bool(key.flags & ZONE_KEY) and not key.flags & NO_AUTHENTICATION


def is_signatory(key: Dnskey) -> bool:
    """Whether this is the KEY of a host or a user that may sign its own records (RFC 2065 §3.3)."""
    return bool(key.flags & SIGNATORY) and not key.flags & (NO_AUTHENTICATION | ZONE_KEY)


def denies_zone_key(key: Dnskey) -> bool:
    """Whether the KEY says that its zone has no key (RFC 2065 §3.6).

    That is a no-key KEY with the zone flag, or a no-key KEY that "specifies total lack of security for owner".
    """
    names_something = key.flags & (USER | ENTITY | IPSEC | EMAIL) or key.protocol or key.algorithm
    return has_no_key(key) and (bool(key.flags & ZONE_KEY) or not names_something)


def is_zone_key_or_denial(key: Dnskey) -> bool:
    """Whether the KEY is a zone's key, or says that the zone has none."""
    return bool(key.flags & ZONE_KEY) or denies_zone_key(key)


def _is_user_key(key: Dnskey, dialect: Dialect) -> bool:
    """Whether the key is a user's. RFC 2535 dropped the user flag: a key that is no zone's or host's is a user's."""
    if dialect is Dialect.RFC2065:
        return bool(key.flags & USER)
    return not key.flags & (ZONE_KEY | ENTITY)


def roles(key: Dnskey, dialect: Dialect) -> list[str]:
    """Which of zone, host and user the key is for."""
    flags = {
        "zone": bool(key.flags & ZONE_KEY),
        "host": bool(key.flags & ENTITY),
        "user": _is_user_key(key, dialect),
    }
    return [role for role, is_set in flags.items() if is_set]


def describe(key: Dnskey, dialect: Dialect) -> str:
    """A KEY record in words: its roles, tag, algorithm and uses."""
    kind = " and ".join(roles(key, dialect))
    if has_no_key(key):
        return f"no {kind} key" if kind else "no key"
    details = ", ".join([_material(key, dialect), *_uses(key, dialect)])
    return f"{kind} key {key.tag}: {details}".lstrip()


def in_words(rrsets: Iterable[RRset], dialect: Dialect) -> Iterator[str]:
    """A line of description for each KEY record among the RRsets."""
    for rrset in rrsets:
        if rrset.rtype != rtypes.KEY:
            continue
        for data in rrset.rdatas:
            yield f"{names.to_text(rrset.owner)} has {describe(Dnskey.from_wire(data), dialect)}"


def _uses(key: Dnskey, dialect: Dialect) -> Iterator[str]:
    if key.flags & NO_AUTHENTICATION:
        yield "not for authentication"
    elif key.flags & NO_CONFIDENTIALITY:
        yield "not for confidentiality"
    if dialect is Dialect.RFC2065:
        yield from (words for flag, words in _RFC2065_USES.items() if key.flags & flag)
    if key.flags & SIGNATORY:
        yield f"signatory {key.flags & SIGNATORY}"
    if key.protocol == PROTOCOLS["ALL"]:
        yield "for all protocols"
    elif key.protocol and dialect is Dialect.RFC2535:
        yield f"protocol {_PROTOCOL_WORDS.get(key.protocol) or key.protocol}"
    elif key.protocol:
        yield f"protocol {key.protocol}"


def _material(key: Dnskey, dialect: Dialect) -> str:
    """The key's algorithm and size, in words."""
    if key.algorithm == EXPIRY_ONLY and dialect is Dialect.RFC2065:
        return "expiry dates only, which authenticate nothing"
    if identifier := private_algorithms.identifier_of(key):
        return f"the private algorithm {identifier}"
    if key.algorithm == _DIFFIE_HELLMAN:
        return f"Diffie-Hellman, {_group(key.public_key)}"
    name = algorithm_numbers.to_text(key.algorithm)
    algorithm = ALGORITHMS.get(key.algorithm)
    if algorithm and key.public_key:
        bits = algorithm.modulus_bits(key.public_key)
        if bits:
            return f"{name} with {bits:,} bits"
    return name


def _group(material: bytes) -> str:
    """A Diffie-Hellman key's group, in words. Its prime, generator and public value each follow a two-octet length."""
    parts = []
    while len(material) >= 2:
        end = 2 + int.from_bytes(material[:2])
        if len(material) < end:
            break
        parts.append(material[2:end])
        material = material[end:]
    if material or len(parts) != 3:
        return "malformed"
    prime = int.from_bytes(parts[0])
    generator = int.from_bytes(parts[1])
    if len(parts[0]) in (1, 2):  # So short a "prime" is the number of a group.
        if prime in _WELL_KNOWN_GROUPS:
            return f"well-known group {prime} of {_WELL_KNOWN_GROUPS[prime]:,} bits"
        return f"well-known group {prime}"
    if generator > _LARGEST_SHOWN_GENERATOR:
        return f"a prime of {prime.bit_length():,} bits, generator of {generator.bit_length():,} bits"
    return f"a prime of {prime.bit_length():,} bits, generator {generator}"

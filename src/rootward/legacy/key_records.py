"""What a KEY record means (RFC 2065 §3.3 to §3.5, RFC 2535 §3.1, RFC 2539 §2), as rules and in words."""

from collections.abc import Iterable, Iterator

from rootward.keys import private_algorithms
from rootward.keys.algorithms import ALGORITHMS
from rootward.legacy.dialects import Dialect
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.old_forms import PROTOCOLS
from rootward.wire.records import ZONE_KEY, Dnskey
from rootward.wire.rrset import RRset

NO_AUTHENTICATION, NO_CONFIDENTIALITY, NO_KEY = 0x8000, 0x4000, 0xC000
EXPERIMENTAL, USER, ENTITY, IPSEC, EMAIL, SIGNATORY = 0x2000, 0x0400, 0x0200, 0x0080, 0x0040, 0x000F
EXPIRY_ONLY = 253
"""RFC 2065's meaning of that algorithm."""

_DIFFIE_HELLMAN = 2
_WELL_KNOWN_GROUPS = {1: 768, 2: 1024}
_EARLY_USES = {EXPERIMENTAL: "experimental", IPSEC: "for IPSEC", EMAIL: "for email"}
_PROTOCOL_WORDS = {number: word for word, number in PROTOCOLS.items()}


def has_no_key(key: Dnskey) -> bool:
    return key.flags & NO_KEY == NO_KEY


def signs_zone(key: Dnskey, dialect: Dialect) -> bool:
    """The later dialect ignores every flag but the zone's, and wants protocol 3 (draft §2.1.1 and §2.1.2)."""
    if dialect is Dialect.RFC2535:
        return key.is_zone_key and bool(key.public_key)
    return bool(key.flags & ZONE_KEY) and not key.flags & NO_AUTHENTICATION


def is_signatory(key: Dnskey) -> bool:
    return bool(key.flags & SIGNATORY) and not key.flags & (NO_AUTHENTICATION | ZONE_KEY)


def denies_zone_key(key: Dnskey) -> bool:
    """RFC 2065 §3.6: a no-key KEY for the zone, or one that "specifies total lack of security for owner"."""
    names_something = key.flags & (USER | ENTITY | IPSEC | EMAIL) or key.protocol or key.algorithm
    return has_no_key(key) and (bool(key.flags & ZONE_KEY) or not names_something)


def speaks_for_zone(key: Dnskey) -> bool:
    """Whether it is a zone's key, or says that the zone has none."""
    return bool(key.flags & ZONE_KEY) or denies_zone_key(key)


def roles(key: Dnskey, dialect: Dialect) -> list[str]:
    """RFC 2535 dropped the user's flag: a key that is of nothing else is a user's."""
    is_user = key.flags & USER if dialect is Dialect.RFC2065 else not key.flags & (ZONE_KEY | ENTITY)
    flags = {"zone": key.flags & ZONE_KEY, "host": key.flags & ENTITY, "user": is_user}
    return [role for role, is_set in flags.items() if is_set]


def describe(key: Dnskey, dialect: Dialect) -> str:
    kind = " and ".join(roles(key, dialect))
    if has_no_key(key):
        return f"no {kind} key" if kind else "no key"
    return f"{kind} key {key.tag}: {', '.join([_material(key, dialect), *_uses(key, dialect)])}".lstrip()


def in_words(rrsets: Iterable[RRset], dialect: Dialect) -> Iterator[str]:
    """A line for each KEY record among them."""
    for rrset in rrsets:
        for data in rrset.rdatas if rrset.rtype == rtypes.KEY else ():
            yield f"{names.to_text(rrset.owner)} has {describe(Dnskey.from_wire(data), dialect)}"


def _uses(key: Dnskey, dialect: Dialect) -> Iterator[str]:
    if key.flags & NO_KEY:
        yield "not for authentication" if key.flags & NO_AUTHENTICATION else "not for confidentiality"
    if dialect is Dialect.RFC2065:
        yield from (words for flag, words in _EARLY_USES.items() if key.flags & flag)
    if key.flags & SIGNATORY:
        yield f"signatory {key.flags & SIGNATORY}"
    if key.protocol == PROTOCOLS["ALL"]:
        yield "for all protocols"
    elif key.protocol:
        word = _PROTOCOL_WORDS.get(key.protocol) if dialect is Dialect.RFC2535 else None
        yield f"protocol {word or key.protocol}"


def _material(key: Dnskey, dialect: Dialect) -> str:
    if key.algorithm == EXPIRY_ONLY and dialect is Dialect.RFC2065:
        return "expiry dates only, which authenticate nothing"
    if identifier := private_algorithms.identifier_of(key):
        return f"the private algorithm {identifier}"
    if key.algorithm == _DIFFIE_HELLMAN:
        return f"Diffie-Hellman, {_group(key.public_key)}"
    algorithm, name = ALGORITHMS.get(key.algorithm), algorithm_numbers.to_text(key.algorithm)
    bits = algorithm.modulus_bits(key.public_key) if algorithm and key.public_key else None
    return f"{name} with {bits:,} bits" if bits else name


def _group(material: bytes) -> str:
    """The prime, the generator and the public value each follow their length."""
    parts = []
    while len(material) >= 2 and len(material) >= 2 + (size := int.from_bytes(material[:2])):
        parts.append(material[2 : 2 + size])
        material = material[2 + size :]
    if material or len(parts) != 3:
        return "malformed"
    prime, generator = int.from_bytes(parts[0]), int.from_bytes(parts[1])
    if len(parts[0]) in (1, 2):
        return f"well-known group {prime}" + (f" of {bits:,} bits" if (bits := _WELL_KNOWN_GROUPS.get(prime)) else "")
    shown = generator if generator < 1000 else f"of {generator.bit_length():,} bits"
    return f"a prime of {prime.bit_length():,} bits, generator {shown}"

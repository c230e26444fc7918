"""Generate the key material of the legacy dialects, which use KEY, SIG and NXT. Such a key never makes an RRSIG."""

from collections.abc import Collection
from typing import NamedTuple

from rootward.keys import algorithms, private_algorithms
from rootward.keys.algorithms import KeyPair, Secret, UnusableKey
from rootward.keys.roles import ROLE_FLAGS
from rootward.wire import algorithm_numbers
from rootward.wire.errors import is_not
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY, Dnskey

DEFAULT_ALGORITHMS = {"rfc2065": 1, "rfc2535": 5}
MAX_BITS = 2552
"""The largest RSA modulus that RFC 2065 §4.1.2 allows."""
_RFC2065_USER_FLAG = 0x0400


class KeyMaterial(NamedTuple):
    """The data of a new KEY record, and its private key."""

    dnskey: Dnskey
    secret: Secret


def algorithm_named(text: str, dialect: str | None) -> int | str:
    """Parse an algorithm's name into its number, or keep a private algorithm's identifier. Raises ValueError."""
    if not private_algorithms.is_identifier(text):
        return algorithm_numbers.from_text(text)
    if not dialect:
        raise is_not(text, "an algorithm of today's DNSSEC, and a private algorithm needs --dialect")
    return text


def generate(
    dialect: str,
    algorithm: int | str | None,
    role: str,
    *,
    bits: int | None = None,
    signatory: int = 0,
    taken_tags: Collection[int] = (),
) -> KeyMaterial:
    """Generate a KEY with that dialect's flags, and a tag that is not taken. Raises ValueError."""
    if dialect not in DEFAULT_ALGORITHMS:
        raise is_not(dialect, "a dialect; they are rfc2065 and rfc2535")
    if role not in ROLE_FLAGS:
        raise is_not(role, f"a role; they are {', '.join(ROLE_FLAGS)}")
    is_rfc2065 = dialect == "rfc2065"
    if is_rfc2065 and (bits or 0) > MAX_BITS:
        raise UnusableKey(f"RFC 2065 allows at most {MAX_BITS:,} bits")
    if signatory and not is_rfc2065:
        raise ValueError("only rfc2065 has signatory keys")
    flags = _flags_for(role, is_rfc2065=is_rfc2065)
    protocol = 0 if is_rfc2065 and flags == ZONE_KEY else DNSSEC_PROTOCOL
    if algorithm is None:
        algorithm = DEFAULT_ALGORITHMS[dialect]
    while True:
        pair = _generate_pair(algorithm, bits, is_rfc2065=is_rfc2065)
        dnskey = Dnskey(flags | signatory, protocol, pair.algorithm, pair.public_key)
        if dnskey.tag not in taken_tags:
            return KeyMaterial(dnskey, pair.secret)
        if not dnskey.public_key:
            raise UnusableKey("this name has an expiry-only key already, and all such keys are alike")


def _flags_for(role: str, *, is_rfc2065: bool) -> int:
    """The KEY flags of a role. Neither dialect has the SEP flag, and only RFC 2065 has a flag for a user."""
    if role == "host":
        return ROLE_FLAGS["host"]
    if role == "user":
        return _RFC2065_USER_FLAG if is_rfc2065 else 0
    return ZONE_KEY


def _generate_pair(algorithm: int | str, bits: int | None, *, is_rfc2065: bool) -> KeyPair:
    if isinstance(algorithm, str) and private_algorithms.is_identifier(algorithm):
        pair = private_algorithms.generate_pair(algorithm)
        if is_rfc2065 and pair.algorithm == private_algorithms.BY_NAME:
            raise UnusableKey("RFC 2065 knows a private algorithm by an OID, and not by a domain name")
        return pair
    number = algorithm_numbers.from_text(algorithm) if isinstance(algorithm, str) else algorithm
    if is_rfc2065 and number == private_algorithms.BY_NAME:
        return private_algorithms.EXPIRY_ONLY_PAIR
    if number in private_algorithms.NUMBERS:
        fix = f"{private_algorithms.HOW_TO_ADD}; then give its OID or domain name as the algorithm"
        raise UnusableKey(f"algorithm {number} stands for code of your own: {fix}")
    algorithms.check_can_generate(number)
    return algorithms.generate_pair(number, bits)

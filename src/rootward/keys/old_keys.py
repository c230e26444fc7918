"""Make the keys of the KEY, SIG and NXT dialects. Such a key never makes an RRSIG."""

from collections.abc import Collection
from dataclasses import replace

from rootward.keys import private_algorithms
from rootward.keys.algorithms import UnusableKey
from rootward.keys.key import ROLE_FLAGS, Key, generate
from rootward.wire import algorithm_numbers
from rootward.wire.errors import is_not
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY, Dnskey

DEFAULT_ALGORITHMS = {"rfc2065": 1, "rfc2535": 5}
MOST_BITS = 2552
"""RFC 2065 §4.1.2."""
_EARLY_USER = 0x0400


def algorithm_named(text: str, dialect: str | None) -> int | str:
    """An algorithm's number, or a private algorithm's identifier. Raises ValueError."""
    if not private_algorithms.is_identifier(text):
        return algorithm_numbers.from_text(text)
    if not dialect:
        raise is_not(text, "an algorithm of today's DNSSEC, and a private algorithm needs --dialect")
    return text


def generate_for(
    dialect: str,
    owner: bytes,
    algorithm: int | str | None,
    role: str,
    now: int,
    *,
    bits: int | None = None,
    signatory: int = 0,
    taken_tags: Collection[int] = (),
) -> Key:
    """A KEY with that generation's flags. An algorithm with a dot names a private one. Raises ValueError."""
    if dialect not in DEFAULT_ALGORITHMS:
        raise is_not(dialect, "a dialect; they are rfc2065 and rfc2535")
    if role not in ROLE_FLAGS:
        raise is_not(role, f"a role; they are {', '.join(ROLE_FLAGS)}")
    is_early = dialect == "rfc2065"
    if is_early and (bits or 0) > MOST_BITS:
        raise UnusableKey(f"RFC 2065 allows at most {MOST_BITS:,} bits")
    if signatory and not is_early:
        raise ValueError("only rfc2065 has signatory keys")
    flags = {"host": ROLE_FLAGS["host"], "user": _EARLY_USER * is_early}.get(role, ZONE_KEY)
    protocol = 0 if is_early and flags == ZONE_KEY else DNSSEC_PROTOCOL
    chosen = DEFAULT_ALGORITHMS[dialect] if algorithm is None else algorithm
    while True:
        key = _new_key(owner, chosen, now, bits, is_early=is_early)
        dnskey = Dnskey(flags | signatory, protocol, key.algorithm, key.dnskey.public_key)
        if dnskey.tag not in taken_tags:
            return replace(key, dnskey=dnskey, is_key_record=True)
        if not dnskey.public_key:
            raise UnusableKey("this name has an expiry-only key already, and all such keys are alike")


def _new_key(owner: bytes, algorithm: int | str, now: int, bits: int | None, *, is_early: bool) -> Key:
    if isinstance(algorithm, str) and private_algorithms.is_identifier(algorithm):
        pair = private_algorithms.generate_pair(algorithm)
        if is_early and pair.algorithm == private_algorithms.BY_NAME:
            raise UnusableKey("RFC 2065 knows a private algorithm by an OID, and not by a domain name")
        return _key_of(owner, pair, now)
    number = algorithm_numbers.from_text(algorithm) if isinstance(algorithm, str) else algorithm
    if is_early and number == private_algorithms.BY_NAME:
        return _key_of(owner, private_algorithms.EXPIRY_ONLY_PAIR, now)
    if number in private_algorithms.NUMBERS:
        fix = f"{private_algorithms.HOW_TO_ADD}; then give its OID or domain name as the algorithm"
        raise UnusableKey(f"algorithm {number} stands for code of your own: {fix}")
    return generate(owner, number, "zsk", now, bits=bits)


def _key_of(owner: bytes, pair: private_algorithms.Pair, now: int) -> Key:
    dnskey = Dnskey(ZONE_KEY, DNSSEC_PROTOCOL, pair.algorithm, pair.public_key)
    return Key(owner.lower(), dnskey, pair.secret, dict.fromkeys(("Created", "Publish", "Activate"), now))

"""Which algorithms are trusted (RFC 9904, 9905 and 9906), and how many NSEC3 iterations (RFC 9276)."""

from dataclasses import dataclass

from rootward.keys.algorithms import ALGORITHMS
from rootward.wire import algorithm_numbers
from rootward.wire.records import Dnskey


@dataclass(frozen=True, slots=True)
class AlgorithmPolicy:
    """The algorithms that are trusted, the smallest modulus, and the most NSEC3 iterations."""

    name: str
    algorithms: frozenset[int]
    min_bits: int
    max_iterations: int

    def allows(self, key: Dnskey) -> bool:
        if key.algorithm not in self.algorithms:
            return False
        bits = _bits(key)
        return not bits or bits >= self.min_bits


CURRENT = AlgorithmPolicy("current", frozenset({8, 10, 13, 14, 15, 16, 18}), 1024, 50)
SHA1 = AlgorithmPolicy("sha1", CURRENT.algorithms | {5, 7}, 1024, 50)
HISTORIC = AlgorithmPolicy("historic", SHA1.algorithms | {1, 3, 6}, 512, 150)
POLICIES = {policy.name: policy for policy in (CURRENT, SHA1, HISTORIC)}


def named(name: str) -> AlgorithmPolicy:
    """The policy of that name. Raises ValueError."""
    if name not in POLICIES:
        raise ValueError(f'"{name}" is not an algorithm policy; they are {", ".join(POLICIES)}')
    return POLICIES[name]


def strictest_allowing(key: Dnskey) -> AlgorithmPolicy:
    """The strictest policy that allows the key, or the most lenient policy if none does."""
    for policy in POLICIES.values():
        if policy.allows(key):
            return policy
    return HISTORIC


def describe_algorithm(key: Dnskey) -> str:
    """The name of the key's algorithm, with the key's size if that is too small for the current policy."""
    name = algorithm_numbers.to_text(key.algorithm)
    bits = _bits(key)
    if bits and bits < CURRENT.min_bits:
        return f"{name} with {bits} bits"
    return name


def _bits(key: Dnskey) -> int | None:
    """The size of the key's modulus, if any. It is rounded up to whole bytes: some generators fall one bit short."""
    algorithm = ALGORITHMS.get(key.algorithm)
    if not algorithm or not key.public_key:
        return None
    bits = algorithm.modulus_bits(key.public_key)
    if bits is None:
        return None
    return (bits + 7) // 8 * 8

"""Which algorithms are trusted (RFC 9904, 9905 and 9906), and how many NSEC3 iterations (RFC 9276)."""

from dataclasses import dataclass

from rootward.keys.algorithms import ALGORITHMS
from rootward.wire import algorithm_numbers
from rootward.wire.records import Dnskey


@dataclass(frozen=True, slots=True)
class AlgorithmPolicy:
    name: str
    algorithms: frozenset[int]
    fewest_bits: int
    most_iterations: int

    def allows(self, key: Dnskey) -> bool:
        return key.algorithm in self.algorithms and (_bits(key) or self.fewest_bits) >= self.fewest_bits


CURRENT = AlgorithmPolicy("current", frozenset({8, 10, 13, 14, 15, 16, 18}), 1024, 50)
SHA1 = AlgorithmPolicy("sha1", CURRENT.algorithms | {5, 7}, 1024, 50)
HISTORIC = AlgorithmPolicy("historic", SHA1.algorithms | {1, 3, 6}, 512, 150)
POLICIES = {policy.name: policy for policy in (CURRENT, SHA1, HISTORIC)}


def named(name: str) -> AlgorithmPolicy:
    if name not in POLICIES:
        raise ValueError(f'"{name}" is not an algorithm policy; they are {", ".join(POLICIES)}')
    return POLICIES[name]


def strictest_allowing(key: Dnskey) -> AlgorithmPolicy:
    return next((policy for policy in POLICIES.values() if policy.allows(key)), HISTORIC)


def describe_algorithm(key: Dnskey) -> str:
    name, bits = algorithm_numbers.to_text(key.algorithm), _bits(key)
    return f"{name} with {bits} bits" if bits and bits < CURRENT.fewest_bits else name


def _bits(key: Dnskey) -> int | None:
    """Rounded up to whole bytes: some generators make a modulus one bit short."""
    algorithm = ALGORITHMS.get(key.algorithm)
    bits = algorithm.modulus_bits(key.public_key) if algorithm and key.public_key else None
    return bits and -(-bits // 8) * 8

"""The signing algorithms: DNSSEC's encodings of keys and signatures, over `cryptography`."""

import contextlib
import importlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, mldsa, padding, rsa, utils

from rootward import limits
from rootward.wire import algorithm_numbers

Verify = Callable[[bytes, bytes], None]
"""A function that checks a signature (its first argument) over data (its second). Raises InvalidSignature."""

Secret = Mapping[str, bytes]
"""A private key, by the field names of BIND's .private files."""

DEFAULT_RSA_BITS = 2048
_MIN_RSA_BITS = 1024
_RSA_EXPONENT = 65537
_UNCOMPRESSED_POINT = b"\4"


class UnusableKey(ValueError):
    """Key material that is malformed, or past a limit."""


@dataclass(frozen=True, slots=True)
class PrivateKey:
    """A loaded private key: the function that signs, and the public key as a DNSKEY record holds it."""

    public_key: bytes
    sign: Callable[[bytes], bytes]


class KeyPair(NamedTuple):
    """Newly generated key material, before it has an owner or flags."""

    algorithm: int
    public_key: bytes
    secret: Secret


class Algorithm(ABC):
    """One DNSSEC algorithm: how its keys are generated and loaded, and how its signatures are verified."""

    secret_fields: tuple[str, ...] = ("PrivateKey",)

    def verifier(self, public_key: bytes) -> Verify:
        """Make the function that verifies signatures by this public key. Raises UnusableKey."""
        try:
            return self._verifier(public_key)
        except UnusableKey:
            raise
        except (ValueError, IndexError, UnsupportedAlgorithm):
            raise UnusableKey("its public key is malformed") from None

    def load(self, secret: Secret) -> PrivateKey:
        """Load a private key from the fields of its file. Raises UnusableKey."""
        try:
            return self._load(secret)
        except UnusableKey:
            raise
        except (ValueError, OverflowError, UnsupportedAlgorithm):
            raise UnusableKey("its private key is malformed") from None

    def modulus_bits(self, public_key: bytes) -> int | None:
        """The size of the key's modulus, or None if all keys of the algorithm are equally strong."""
        return None

    @abstractmethod
    def generate(self, bits: int | None) -> Secret: ...

    @abstractmethod
    def _load(self, secret: Secret) -> PrivateKey: ...

    @abstractmethod
    def _verifier(self, public_key: bytes) -> Verify: ...


def _to_bytes(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8)


def check_rsa_size(bits: int | None) -> None:
    """Check the size that was asked for a new RSA key. Raises UnusableKey."""
    if bits is not None and not _MIN_RSA_BITS <= bits <= limits.RSA_MODULUS.value:
        raise UnusableKey(f"an RSA key needs at least 1,024 bits, and at most {limits.RSA_MODULUS}")


class Rsa(Algorithm):
    """RSA with one digest (RFC 3110 and RFC 5702)."""

    secret_fields = (
        "Modulus",
        "PublicExponent",
        "PrivateExponent",
        "Prime1",
        "Prime2",
        "Exponent1",
        "Exponent2",
        "Coefficient",
    )

    def __init__(self, digest: hashes.HashAlgorithm) -> None:
        self._digest = digest

    def generate(self, bits: int | None) -> Secret:
        check_rsa_size(bits)
        key = rsa.generate_private_key(_RSA_EXPONENT, bits or DEFAULT_RSA_BITS).private_numbers()
        numbers = (key.public_numbers.n, key.public_numbers.e, key.d, key.p, key.q, key.dmp1, key.dmq1, key.iqmp)
        return dict(zip(self.secret_fields, map(_to_bytes, numbers), strict=True))

    def _load(self, secret: Secret) -> PrivateKey:
        n, e, d, p, q, dmp1, dmq1, iqmp = (int.from_bytes(secret[field]) for field in self.secret_fields)
        self._check_limits(e, n)
        key = rsa.RSAPrivateNumbers(p, q, d, dmp1, dmq1, iqmp, rsa.RSAPublicNumbers(e, n)).private_key()
        public_key = bytes([len(_to_bytes(e))]) + _to_bytes(e) + _to_bytes(n)
        return PrivateKey(public_key, lambda data: key.sign(data, padding.PKCS1v15(), self._digest))

    def _verifier(self, public_key: bytes) -> Verify:
        exponent, modulus = self._numbers(public_key)
        self._check_limits(exponent, modulus)
        key = rsa.RSAPublicNumbers(exponent, modulus).public_key()
        size = len(_to_bytes(modulus))
        scheme = padding.PKCS1v15()
        return lambda signature, data: key.verify(signature.rjust(size, b"\0"), data, scheme, self._digest)

    def modulus_bits(self, public_key: bytes) -> int:
        _, modulus = self._numbers(public_key)
        return modulus.bit_length()

    @staticmethod
    def _numbers(public_key: bytes) -> tuple[int, int]:
        """The exponent and the modulus (RFC 3110 §2). The exponent's length takes one octet, or a zero and two more."""
        if public_key[0]:
            start = 1
            size = public_key[0]
        else:
            start = 3
            size = int.from_bytes(public_key[1:3])
        exponent = int.from_bytes(public_key[start : start + size])
        modulus = int.from_bytes(public_key[start + size :])
        return exponent, modulus

    @staticmethod
    def _check_limits(exponent: int, modulus: int) -> None:
        for number, limit in ((modulus, limits.RSA_MODULUS), (exponent, limits.RSA_EXPONENT)):
            if number.bit_length() > limit.value:
                raise UnusableKey(f"{number.bit_length():,} bits is past {limit}")


class Ecdsa(Algorithm):
    """ECDSA on one curve (RFC 6605). A key is X and Y, and a signature is R and S, each of a fixed size."""

    def __init__(self, curve: ec.EllipticCurve, digest: hashes.HashAlgorithm) -> None:
        self._curve = curve
        self._size = curve.key_size // 8
        self._scheme = ec.ECDSA(digest)

    def generate(self, bits: int | None) -> Secret:
        key = ec.generate_private_key(self._curve).private_numbers()
        return {"PrivateKey": key.private_value.to_bytes(self._size)}

    def _load(self, secret: Secret) -> PrivateKey:
        key = ec.derive_private_key(int.from_bytes(secret["PrivateKey"]), self._curve)
        point = key.public_key().public_numbers()
        size = self._size
        scheme = self._scheme

        def sign(data: bytes) -> bytes:
            r, s = utils.decode_dss_signature(key.sign(data, scheme))
            return r.to_bytes(size) + s.to_bytes(size)

        return PrivateKey(point.x.to_bytes(size) + point.y.to_bytes(size), sign)

    def _verifier(self, public_key: bytes) -> Verify:
        key = ec.EllipticCurvePublicKey.from_encoded_point(self._curve, _UNCOMPRESSED_POINT + public_key)
        size = self._size
        scheme = self._scheme

        def verify(signature: bytes, data: bytes) -> None:
            if len(signature) != 2 * size:
                raise InvalidSignature
            r = int.from_bytes(signature[:size])
            s = int.from_bytes(signature[size:])
            key.verify(utils.encode_dss_signature(r, s), data, scheme)

        return verify


class RawKeys(Algorithm):
    """EdDSA (RFC 8080) and ML-DSA, whose keys and signatures are used as they are. The private key is a seed."""

    def __init__(self, generate: Callable[[], Any], private: Callable[[bytes], Any], public: Callable[[bytes], Any]):
        self._generate = generate
        self._private = private
        self._public = public

    def generate(self, bits: int | None) -> Secret:
        return {"PrivateKey": self._generate().private_bytes_raw()}

    def _load(self, secret: Secret) -> PrivateKey:
        key = self._private(secret["PrivateKey"])
        return PrivateKey(key.public_key().public_bytes_raw(), key.sign)

    def _verifier(self, public_key: bytes) -> Verify:
        verify: Verify = self._public(public_key).verify
        return verify


class Dsa(Algorithm):
    """DSA with SHA-1 (RFC 2536). A public key is T, Q, P, G and Y, and a signature is T, R and S.

    `cryptography` signs, but with 1,024 bits only. Historic zones have keys of 512 bits, so verifying is done here.
    """

    secret_fields = ("Prime(p)", "Subprime(q)", "Base(g)", "Private_value(x)", "Public_value(y)")
    _BITS = 1024
    _T = bytes([8])
    """The size parameter of a 1,024-bit key, which is the largest. It takes one octet; Q, R and S take 20 each."""

    @contextlib.contextmanager
    def _library(self, bits: int) -> Iterator[Any]:
        """Give the DSA module of `cryptography`, if it can sign with a key of that size. Raises UnusableKey."""
        if bits != self._BITS:
            raise UnusableKey("a DSA key must have 1,024 bits to sign")
        with warnings.catch_warnings(action="ignore"):  # DSA is deprecated there.
            try:
                yield importlib.import_module("cryptography.hazmat.primitives.asymmetric.dsa")
            except (ImportError, AttributeError):
                raise UnusableKey("this version of `cryptography` no longer signs with DSA") from None

    def generate(self, bits: int | None) -> Secret:
        with self._library(bits or self._BITS) as dsa:
            key = dsa.generate_private_key(self._BITS).private_numbers()
        group = key.public_numbers.parameter_numbers
        numbers = group.p, group.q, group.g, key.x, key.public_numbers.y
        return dict(zip(self.secret_fields, map(_to_bytes, numbers), strict=True))

    def _load(self, secret: Secret) -> PrivateKey:
        p, q, g, x, y = (int.from_bytes(secret[field]) for field in self.secret_fields)
        with self._library(p.bit_length()) as dsa:
            public_numbers = dsa.DSAPublicNumbers(y, dsa.DSAParameterNumbers(p, q, g))
            key = dsa.DSAPrivateNumbers(x, public_numbers).private_key()

        def sign(data: bytes) -> bytes:
            r, s = utils.decode_dss_signature(key.sign(data, hashes.SHA1()))
            return self._T + r.to_bytes(20) + s.to_bytes(20)

        size = self._BITS // 8
        public_key = self._T + q.to_bytes(20) + p.to_bytes(size) + g.to_bytes(size) + y.to_bytes(size)
        return PrivateKey(public_key, sign)

    def _verifier(self, public_key: bytes) -> Verify:
        size = self.modulus_bits(public_key) // 8
        if public_key[0] > 8 or len(public_key) != 21 + 3 * size:
            raise ValueError
        q = int.from_bytes(public_key[1:21])
        p, g, y = (int.from_bytes(public_key[start : start + size]) for start in range(21, len(public_key), size))
        if not (1 < g < p and 1 < y < p):
            raise ValueError

        def verify(signature: bytes, data: bytes) -> None:
            r = int.from_bytes(signature[1:21])
            s = int.from_bytes(signature[21:])
            if len(signature) != 41 or not (0 < r < q and 0 < s < q):
                raise InvalidSignature
            digest = hashes.Hash(hashes.SHA1())
            digest.update(data)
            w = pow(s, q - 2, q)  # The inverse of s, since q is prime.
            u1 = int.from_bytes(digest.finalize()) * w % q
            u2 = r * w % q
            v = pow(g, u1, p) * pow(y, u2, p) % p % q
            if v != r:
                raise InvalidSignature

        return verify

    def modulus_bits(self, public_key: bytes) -> int:
        return 512 + 64 * public_key[0]


ALGORITHMS: dict[int, Algorithm] = {
    1: Rsa(hashes.MD5()),
    3: Dsa(),
    5: Rsa(hashes.SHA1()),
    6: Dsa(),
    7: Rsa(hashes.SHA1()),
    8: Rsa(hashes.SHA256()),
    10: Rsa(hashes.SHA512()),
    13: Ecdsa(ec.SECP256R1(), hashes.SHA256()),
    14: Ecdsa(ec.SECP384R1(), hashes.SHA384()),
    15: RawKeys(
        ed25519.Ed25519PrivateKey.generate,
        ed25519.Ed25519PrivateKey.from_private_bytes,
        ed25519.Ed25519PublicKey.from_public_bytes,
    ),
    16: RawKeys(
        ed448.Ed448PrivateKey.generate, ed448.Ed448PrivateKey.from_private_bytes, ed448.Ed448PublicKey.from_public_bytes
    ),
    18: RawKeys(
        mldsa.MLDSA44PrivateKey.generate,
        mldsa.MLDSA44PrivateKey.from_seed_bytes,
        mldsa.MLDSA44PublicKey.from_public_bytes,
    ),
}
DEFAULT_ALGORITHM = 13
BEFORE_NSEC3 = frozenset({1, 3, 5})
"""The algorithms whose numbers predate NSEC3, and so may not sign a zone that uses it."""


@lru_cache(maxsize=16)
def load_private_key(algorithm: int, secret: tuple[tuple[str, bytes], ...]) -> PrivateKey:
    """Load a private key from the items of its `Secret`. Raises UnusableKey.

    The result is cached, because a worker gets the same keys with every batch and RSA keys are slow to check.
    """
    return ALGORITHMS[algorithm].load(dict(secret))


def check_can_generate(algorithm: int) -> None:
    if algorithm not in ALGORITHMS:
        raise UnusableKey(f"Rootward cannot make keys for {algorithm_numbers.to_text(algorithm)}")


def generate_pair(algorithm: int, bits: int | None) -> KeyPair:
    """Generate a key pair in memory, for one of `ALGORITHMS`. Raises UnusableKey."""
    secret = ALGORITHMS[algorithm].generate(bits)
    public_key = load_private_key(algorithm, tuple(secret.items())).public_key
    return KeyPair(algorithm, public_key, secret)

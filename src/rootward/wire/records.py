"""The records whose fields logic reads. `from_wire` takes RDATA that a codec has already checked."""

import struct
from collections.abc import Set
from typing import Self

from msgspec import Struct

from rootward.wire import bitmaps, names

ZONE_KEY, REVOKE, SECURE_ENTRY_POINT = 0x0100, 0x0080, 0x0001
DNSSEC_PROTOCOL = 3
OPT_OUT = 1

_TWO_ONE_ONE = struct.Struct("!HBB")
RRSIG_NUMBERS = struct.Struct("!HBBIIIH")
_NSEC3 = struct.Struct("!BBHB")
_SOA = struct.Struct("!5I")
_ZONEMD = struct.Struct("!IBB")


class Dnskey(Struct, frozen=True, gc=False):
    """RFC 4034 §2."""

    flags: int
    protocol: int
    algorithm: int
    public_key: bytes

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        flags, protocol, algorithm = _TWO_ONE_ONE.unpack_from(rdata)
        return cls(flags, protocol, algorithm, rdata[4:])

    def to_wire(self) -> bytes:
        return _TWO_ONE_ONE.pack(self.flags, self.protocol, self.algorithm) + self.public_key

    @property
    def tag(self) -> int:
        """RFC 4034 §B, and RFC 6840 §5.5 for algorithm 1."""
        if self.algorithm == 1:
            return int.from_bytes(self.public_key[-3:-1])
        rdata = self.to_wire()
        total = (sum(rdata[::2]) << 8) + sum(rdata[1::2])
        return (total + (total >> 16)) & 0xFFFF

    @property
    def is_zone_key(self) -> bool:
        """RFC 4034 §2.1.1 and §2.1.2: no other key may verify a signature."""
        return bool(self.flags & ZONE_KEY) and self.protocol == DNSSEC_PROTOCOL

    @property
    def is_entry_point(self) -> bool:
        return bool(self.flags & SECURE_ENTRY_POINT)

    @property
    def is_revoked(self) -> bool:
        return bool(self.flags & REVOKE)


class Rrsig(Struct, frozen=True, gc=False):
    """RFC 4034 §3."""

    type_covered: int
    algorithm: int
    labels: int
    original_ttl: int
    expiration: int
    inception: int
    key_tag: int
    signer: bytes
    signature: bytes = b""

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        end = names.end_of(rdata, RRSIG_NUMBERS.size)
        covered, algorithm, labels, ttl, expiration, inception, tag = RRSIG_NUMBERS.unpack_from(rdata)
        return cls(
            covered, algorithm, labels, ttl, expiration, inception, tag, rdata[RRSIG_NUMBERS.size : end], rdata[end:]
        )

    def signed_fields(self) -> bytes:
        """RFC 4034 §3.1.8.1: all but the signature, with the signer in canonical form."""
        numbers = RRSIG_NUMBERS.pack(
            self.type_covered,
            self.algorithm,
            self.labels,
            self.original_ttl,
            self.expiration,
            self.inception,
            self.key_tag,
        )
        return numbers + self.signer.lower()

    def to_wire(self) -> bytes:
        return self.signed_fields() + self.signature


def type_covered(rrsig: bytes) -> int:
    return rrsig[0] << 8 | rrsig[1]


class Ds(Struct, frozen=True, gc=False):
    """RFC 4034 §5."""

    key_tag: int
    algorithm: int
    digest_type: int
    digest: bytes

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        tag, algorithm, digest_type = _TWO_ONE_ONE.unpack_from(rdata)
        return cls(tag, algorithm, digest_type, rdata[4:])

    def to_wire(self) -> bytes:
        return _TWO_ONE_ONE.pack(self.key_tag, self.algorithm, self.digest_type) + self.digest


class Nsec(Struct, frozen=True, gc=False):
    """RFC 4034 §4."""

    next_name: bytes
    types: Set[int]

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        end = names.end_of(rdata, 0)
        return cls(rdata[:end], bitmaps.decode(rdata[end:]))

    def to_wire(self) -> bytes:
        return self.next_name + bitmaps.encode(self.types)


class Nxt(Struct, frozen=True, gc=False):
    """RFC 2065 §5.2. Its types are from 1 to 127."""

    next_name: bytes
    types: frozenset[int]

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        end = names.end_of(rdata, 0)
        return cls(rdata[:end], bitmaps.decode_nxt(rdata[end:]))

    def to_wire(self) -> bytes:
        return self.next_name + bitmaps.encode_nxt(self.types)


class Nsec3Param(Struct, frozen=True, gc=False):
    """RFC 5155 §4."""

    hash_algorithm: int = 1
    flags: int = 0
    iterations: int = 0
    salt: bytes = b""

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        algorithm, flags, iterations, salt_size = _NSEC3.unpack_from(rdata)
        return cls(algorithm, flags, iterations, rdata[_NSEC3.size : _NSEC3.size + salt_size])

    def to_wire(self) -> bytes:
        return _NSEC3.pack(self.hash_algorithm, self.flags, self.iterations, len(self.salt)) + self.salt


class Nsec3(Struct, frozen=True, gc=False):
    """RFC 5155 §3. The flags stand apart, so that `parameters` equals the chain's NSEC3PARAM."""

    parameters: Nsec3Param
    flags: int
    next_hash: bytes
    types: Set[int]

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        algorithm, flags, iterations, salt_size = _NSEC3.unpack_from(rdata)
        start = _NSEC3.size + salt_size + 1
        end = start + rdata[start - 1]
        parameters = Nsec3Param(algorithm, 0, iterations, rdata[_NSEC3.size : start - 1])
        return cls(parameters, flags, rdata[start:end], bitmaps.decode(rdata[end:]))

    def to_wire(self) -> bytes:
        chain = self.parameters
        head = _NSEC3.pack(chain.hash_algorithm, self.flags, chain.iterations, len(chain.salt)) + chain.salt
        return head + bytes([len(self.next_hash)]) + self.next_hash + bitmaps.encode(self.types)

    @property
    def opts_out(self) -> bool:
        return bool(self.flags & OPT_OUT)


class Soa(Struct, frozen=True, gc=False):
    """RFC 1035 §3.3.13."""

    primary: bytes
    mailbox: bytes
    serial: int
    refresh: int
    retry: int
    expire: int
    minimum: int

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        middle = names.end_of(rdata, 0)
        return cls(rdata[:middle], rdata[middle : -_SOA.size], *_SOA.unpack(rdata[-_SOA.size :]))

    def to_wire(self) -> bytes:
        return self.primary + self.mailbox + _SOA.pack(self.serial, self.refresh, self.retry, self.expire, self.minimum)


class Zonemd(Struct, frozen=True, gc=False):
    """RFC 8976 §2."""

    serial: int
    scheme: int
    hash_algorithm: int
    digest: bytes

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        serial, scheme, algorithm = _ZONEMD.unpack_from(rdata)
        return cls(serial, scheme, algorithm, rdata[_ZONEMD.size :])

    def to_wire(self) -> bytes:
        return _ZONEMD.pack(self.serial, self.scheme, self.hash_algorithm) + self.digest

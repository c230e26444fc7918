"""The record types whose fields the rest of Rootward reads, each as a small frozen class.

`from_wire` takes RDATA that `rdata` has already checked.
"""

import struct
from collections.abc import Set
from typing import Self

from msgspec import Struct

from rootward.wire import bitmaps, names

ZONE_KEY = 0x0100
REVOKE = 0x0080
SECURE_ENTRY_POINT = 0x0001
DNSSEC_PROTOCOL = 3
OPT_OUT = 1
_RSAMD5 = 1

_KEY_OR_DS_HEAD = struct.Struct("!HBB")
RRSIG_NUMBERS = struct.Struct("!HBBIIIH")
"""The fields of an RRSIG before the signer's name."""
_NSEC3 = struct.Struct("!BBHB")
_SOA = struct.Struct("!5I")
_ZONEMD = struct.Struct("!IBB")


class Dnskey(Struct, frozen=True, gc=False):
    """A public key, as in DNSKEY, CDNSKEY and KEY records (RFC 4034 §2)."""

    flags: int
    protocol: int
    algorithm: int
    public_key: bytes

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        flags, protocol, algorithm = _KEY_OR_DS_HEAD.unpack_from(rdata)
        return cls(flags, protocol, algorithm, rdata[4:])

    def to_wire(self) -> bytes:
        return _KEY_OR_DS_HEAD.pack(self.flags, self.protocol, self.algorithm) + self.public_key

    @property
    def tag(self) -> int:
        """The key tag (RFC 4034 §B, and RFC 6840 §5.5 for algorithm 1)."""
        if self.algorithm == _RSAMD5:
            return int.from_bytes(self.public_key[-3:-1])
        rdata = self.to_wire()
        total = (sum(rdata[::2]) << 8) + sum(rdata[1::2])
        return (total + (total >> 16)) & 0xFFFF

    @property
    def is_zone_key(self) -> bool:
        """Whether the key may verify a zone's signatures (RFC 4034 §2.1.1 and §2.1.2)."""
        return bool(self.flags & ZONE_KEY) and self.protocol == DNSSEC_PROTOCOL

    @property
    def is_entry_point(self) -> bool:
        return bool(self.flags & SECURE_ENTRY_POINT)

    @property
    def is_revoked(self) -> bool:
        return bool(self.flags & REVOKE)


class Rrsig(Struct, frozen=True, gc=False):
    """A signature, as in RRSIG and SIG records (RFC 4034 §3)."""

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
        signer = rdata[RRSIG_NUMBERS.size : end]
        return cls(covered, algorithm, labels, ttl, expiration, inception, tag, signer, rdata[end:])

    def signed_fields(self) -> bytes:
        """All fields but the signature, with the signer in canonical form (RFC 4034 §3.1.8.1)."""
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
    """The digest of a child zone's key, as in DS and CDS records (RFC 4034 §5)."""

    key_tag: int
    algorithm: int
    digest_type: int
    digest: bytes

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        tag, algorithm, digest_type = _KEY_OR_DS_HEAD.unpack_from(rdata)
        return cls(tag, algorithm, digest_type, rdata[4:])

    def to_wire(self) -> bytes:
        return _KEY_OR_DS_HEAD.pack(self.key_tag, self.algorithm, self.digest_type) + self.digest


class Nsec(Struct, frozen=True, gc=False):
    """The next name in a zone, and the types at this one (RFC 4034 §4)."""

    next_name: bytes
    types: Set[int]

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        end = names.end_of(rdata, 0)
        return cls(rdata[:end], bitmaps.decode(rdata[end:]))

    def to_wire(self) -> bytes:
        return self.next_name + bitmaps.encode(self.types)


class Nxt(Struct, frozen=True, gc=False):
    """The forerunner of NSEC (RFC 2065 §5.2). Its types are from 1 to 127."""

    next_name: bytes
    types: frozenset[int]

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        end = names.end_of(rdata, 0)
        return cls(rdata[:end], bitmaps.decode_nxt(rdata[end:]))

    def to_wire(self) -> bytes:
        return self.next_name + bitmaps.encode_nxt(self.types)


class Nsec3Param(Struct, frozen=True, gc=False):
    """The hash parameters of an NSEC3 chain (RFC 5155 §4)."""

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
    """The next hashed name in a zone, and the types at this one (RFC 5155 §3).

    The flags stand apart, so that `parameters` equals the chain's NSEC3PARAM.
    """

    parameters: Nsec3Param
    flags: int
    next_hash: bytes
    types: Set[int]

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        algorithm, flags, iterations, salt_size = _NSEC3.unpack_from(rdata)
        salt_end = _NSEC3.size + salt_size
        hash_start = salt_end + 1
        hash_end = hash_start + rdata[salt_end]
        parameters = Nsec3Param(algorithm, 0, iterations, rdata[_NSEC3.size : salt_end])
        return cls(parameters, flags, rdata[hash_start:hash_end], bitmaps.decode(rdata[hash_end:]))

    def to_wire(self) -> bytes:
        chain = self.parameters
        head = _NSEC3.pack(chain.hash_algorithm, self.flags, chain.iterations, len(chain.salt)) + chain.salt
        return head + bytes([len(self.next_hash)]) + self.next_hash + bitmaps.encode(self.types)

    @property
    def opts_out(self) -> bool:
        return bool(self.flags & OPT_OUT)


class Soa(Struct, frozen=True, gc=False):
    """A zone's start of authority (RFC 1035 §3.3.13)."""

    primary: bytes
    mailbox: bytes
    serial: int
    refresh: int
    retry: int
    expire: int
    minimum: int

    @classmethod
    def from_wire(cls, rdata: bytes) -> Self:
        primary_end = names.end_of(rdata, 0)
        return cls(rdata[:primary_end], rdata[primary_end : -_SOA.size], *_SOA.unpack(rdata[-_SOA.size :]))

    def to_wire(self) -> bytes:
        return self.primary + self.mailbox + _SOA.pack(self.serial, self.refresh, self.retry, self.expire, self.minimum)


class Zonemd(Struct, frozen=True, gc=False):
    """The digest of a whole zone (RFC 8976 §2)."""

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

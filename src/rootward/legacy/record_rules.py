"""What the legacy specifications forbid in a single record, however well it is signed."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rootward.findings import legacy as faults
from rootward.findings.model import Finding
from rootward.keys import private_algorithms
from rootward.keys.legacy_keys import MAX_BITS
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect, keys_in
from rootward.legacy.zone_entries import Entry
from rootward.wire import rtypes
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY, Dnskey, Ds, Rrsig, Soa
from rootward.wire.rrset import RRset, subject

_RSAMD5 = 1
_RESERVED_ALGORITHMS = {Dialect.RFC2065: (0, 255), Dialect.RFC2535: (0, 252, 255)}
_RESERVED_RFC2065_FLAGS = 0x1830
_FEWEST_BITS = 512
_FEWEST_RECOMMENDED_BITS = 640
_LONGEST_SHORT_EXPONENT = 255
_HIGHEST_TYPE = 127
_DS_ALGORITHMS = frozenset(range(1, 252)) - {2}
"""The algorithms that a DS may name (draft §5.1.2). Algorithm 2 is Diffie-Hellman, which cannot sign."""


class _Violation(NamedTuple):
    """A rule that a record breaks: where the rule is written, and what is wrong."""

    section: str
    cause: str


class _RsaKey(NamedTuple):
    """The parts of an RSA public key, exactly as they were encoded (RFC 2065 §3.5)."""

    has_long_length: bool
    """Whether the exponent's length takes three octets, and not one."""
    exponent: bytes
    modulus: bytes

    @staticmethod
    def of(material: bytes) -> "_RsaKey":
        has_long_length = material[:1] == b"\0"
        start = 3 if has_long_length else 1
        end = start + int.from_bytes(material[:start])
        return _RsaKey(has_long_length, material[start:end], material[end:])

    @property
    def bits(self) -> int:
        return int.from_bytes(self.modulus).bit_length()


def check(entries: list[Entry], dialect: Dialect) -> Iterator[Finding]:
    """Check every record of a zone. It gives only warnings, since resolvers use or pass over such records."""
    apex = entries[0]
    minimum = Soa.from_wire(apex.node[rtypes.SOA].rdatas[0]).minimum
    for entry in entries:
        is_zone = entry is apex or entry.is_cut
        for key in keys_in(entry.node):
            yield from _findings(entry.owner, rtypes.KEY, _check_key(key, dialect, is_zone=is_zone))
        for rrset in entry.node.values():
            for sig in map(Rrsig.from_wire, rrset.signatures):
                yield from _findings(entry.owner, rtypes.SIG, _check_sig(sig, dialect))
            yield from _findings(entry.owner, rrset.rtype, _check_nxt_or_ds(rrset, minimum))
    if dialect is Dialect.RFC2065:
        yield from _weak_keys(apex)
    yield from (finding.as_warning() for finding in inexpressible_records(entries, dialect))


def inexpressible_records(entries: list[Entry], dialect: Dialect) -> Iterator[Finding]:
    """A finding for each record that the dialect cannot express at all."""
    for entry in entries:
        for rrset in entry.own_rrsets:
            if rrset.rtype > _HIGHEST_TYPE:
                cause = "cannot list a type above 127 in an NXT record"
                fix = "remove it, or sign without --dialect."
                yield faults.NOT_IN_DIALECT(*rrset.subject, dialect=dialect, cause=cause, fix=fix)
        if not entry.is_cut or rtypes.DS not in entry.node:
            continue
        if dialect is Dialect.RFC2065:
            where = subject(entry.owner, rtypes.DS)
            fix = "put the subzone's KEY in its place."
            yield faults.NOT_IN_DIALECT(*where, dialect=dialect, cause="has no DS record", fix=fix)
        else:
            ds_rrset = entry.node[rtypes.DS]
            algorithms = {Ds.from_wire(data).algorithm for data in ds_rrset.rdatas}
            for number in sorted(algorithms - _DS_ALGORITHMS):
                cause = f"has no DS for algorithm {number}"
                yield faults.NOT_IN_DIALECT(*ds_rrset.subject, dialect=dialect, cause=cause, fix="remove that record.")


def _findings(owner: bytes, rtype: int, violations: Iterable[_Violation]) -> Iterator[Finding]:
    for violation in violations:
        yield faults.RECORD_FORBIDDEN(*subject(owner, rtype), section=violation.section, cause=violation.cause)


def _check_key(key: Dnskey, dialect: Dialect, *, is_zone: bool) -> Iterator[_Violation]:
    is_rfc2065 = dialect is Dialect.RFC2065
    if is_rfc2065:
        yield from _check_rfc2065_flags(key)
    else:
        yield from _check_rfc2535_flags(key)
    if key_records.has_no_key(key) and not key.public_key:
        return
    if key.flags & ZONE_KEY and not is_zone:
        section = "RFC 2065 §3.3" if is_rfc2065 else "the 2002 draft's §2.1.1"
        yield _Violation(section, "it is a zone key, but its name is neither the apex nor a delegation")
    section = "RFC 2065 §3.5" if is_rfc2065 else "the 2002 draft's §2.1.3"
    if key.algorithm in _RESERVED_ALGORITHMS[dialect]:
        yield _Violation(section, f"it claims a key of the reserved algorithm {key.algorithm}")
    elif is_rfc2065 and key.algorithm == key_records.EXPIRY_ONLY:
        if key.public_key:
            yield _Violation(section, "a key of algorithm 253 must be empty")
    elif not key.public_key:
        yield _Violation(section, "it claims a key, but has none")
    elif key.algorithm in private_algorithms.NUMBERS and not private_algorithms.identifier_of(key):
        yield _Violation(section, "a private algorithm's key must start with that algorithm's identifier")
    elif is_rfc2065 and key.algorithm == _RSAMD5:
        yield from _check_rsa_key(_RsaKey.of(key.public_key))


def _check_rfc2065_flags(key: Dnskey) -> Iterator[_Violation]:
    if key.flags & _RESERVED_RFC2065_FLAGS:
        yield _Violation("RFC 2065 §3.3", f"its flags, {key.flags}, have a reserved bit set")


def _check_rfc2535_flags(key: Dnskey) -> Iterator[_Violation]:
    """Check the flags and the protocol. RFC 2535's flag for a host is allowed, since SIG(0) keys still have it."""
    if key.flags & ~(ZONE_KEY | key_records.ENTITY) or key.flags == ZONE_KEY | key_records.ENTITY:
        yield _Violation("the 2002 draft's §2.1.1", f"its flags, {key.flags}, have a reserved bit set")
    if key.protocol != DNSSEC_PROTOCOL:
        yield _Violation("the 2002 draft's §2.1.2", f"its protocol is {key.protocol}, and not 3")


def _check_rsa_key(key: _RsaKey) -> Iterator[_Violation]:
    if not key.exponent or not key.modulus:
        yield _Violation("RFC 2065 §3.5", "its RSA key is cut short")
        return
    if not key.exponent[0] or not key.modulus[0]:
        yield _Violation("RFC 2065 §3.5", "its exponent or its modulus has a leading zero")
    if key.has_long_length and len(key.exponent) <= _LONGEST_SHORT_EXPONENT:
        yield _Violation("RFC 2065 §3.5", "the length of so short an exponent must take one octet")
    if int.from_bytes(key.exponent).bit_length() > MAX_BITS:
        yield _Violation("RFC 2065 §3.5", f"its exponent has more than {MAX_BITS:,} bits")
    if not _FEWEST_BITS <= key.bits <= MAX_BITS:
        yield _Violation("RFC 2065 §4.1.2", f"its modulus has {key.bits:,} bits, and not from 512 to {MAX_BITS:,}")
    if not key.modulus[-1] & 1:
        yield _Violation("RFC 2065 §4.1.2", "its modulus is even")


def _check_sig(sig: Rrsig, dialect: Dialect) -> Iterator[_Violation]:
    is_rfc2065 = dialect is Dialect.RFC2065
    if sig.algorithm in _RESERVED_ALGORITHMS[dialect]:
        section = "RFC 2065 §4.1" if is_rfc2065 else "the 2002 draft's §3.1.2"
        yield _Violation(section, f"it is of the reserved algorithm {sig.algorithm}")
    if is_rfc2065 and sig.algorithm == key_records.EXPIRY_ONLY and sig.signature:
        yield _Violation("RFC 2065 §4.1", "a signature of algorithm 253 must be empty")
    if is_rfc2065 and sig.algorithm == _RSAMD5 and sig.signature.startswith(b"\0"):
        yield _Violation("RFC 2065 §4.1.2", "its signature has a leading zero")


def _check_nxt_or_ds(rrset: RRset, minimum: int) -> Iterator[_Violation]:
    if rrset.rtype == rtypes.NXT and rrset.rdatas and rrset.ttl > minimum:
        cause = f"its TTL, {rrset.ttl}, should not be above the zone's minimum, {minimum}"
        yield _Violation("RFC 2065 §5.1 and the 2002 draft's §4", cause)
    if rrset.rtype == rtypes.DS and any(Ds.from_wire(data).digest_type == 0 for data in rrset.rdatas):
        yield _Violation("the 2002 draft's §5.1.3", "the digest type 0 is reserved")


def _weak_keys(apex: Entry) -> Iterator[Finding]:
    for key in keys_in(apex.node):
        if key.algorithm == _RSAMD5 and key_records.signs_zone(key, Dialect.RFC2065):
            bits = _RsaKey.of(key.public_key).bits
            if bits < _FEWEST_RECOMMENDED_BITS:
                yield faults.KEY_WEAK(*subject(apex.owner, rtypes.KEY), tag=key.tag, bits=bits)

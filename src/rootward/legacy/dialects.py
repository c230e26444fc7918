"""The two legacy dialects, and how to tell from its apex which of them a zone is signed in."""

from enum import StrEnum

from rootward.wire import rtypes
from rootward.wire.errors import is_not
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY, Dnskey, type_covered
from rootward.zone.nodes import Node

SECURITY_TYPES = frozenset({rtypes.KEY, rtypes.SIG, rtypes.NXT})


class Dialect(StrEnum):
    """A generation of DNSSEC that uses KEY, SIG and NXT records."""

    RFC2065 = "rfc2065"
    RFC2535 = "rfc2535"
    """With DS, as in draft-ietf-dnsext-dnssec-records-01 and RFC 3658."""

    @property
    def delegation_type(self) -> int:
        """The type of the record by which a parent authenticates its child's keys."""
        return rtypes.KEY if self is Dialect.RFC2065 else rtypes.DS

    @property
    def parent_side_types(self) -> frozenset[int]:
        """The types that the parent signs at a zone cut."""
        return frozenset({self.delegation_type, rtypes.NXT})


def named(name: str) -> Dialect:
    """The dialect of that name. Raises ValueError."""
    if name not in list(Dialect):
        raise is_not(name, "a dialect; they are rfc2065 and rfc2535")
    return Dialect(name)


def keys_in(node: Node) -> list[Dnskey]:
    """The KEY records of a node."""
    if rtypes.KEY not in node:
        return []
    return [Dnskey.from_wire(data) for data in node[rtypes.KEY].rdatas]


def _types_covered(node: Node) -> set[int]:
    """The types that the node's SIG records cover."""
    if rtypes.SIG not in node:
        return set()
    return set(map(type_covered, node[rtypes.SIG].rdatas))


def has_legacy_signing(apex: Node) -> bool:
    """Whether the apex has an NXT record, or a SIG over its SOA."""
    return rtypes.NXT in apex or rtypes.SOA in _types_covered(apex)


def has_any_signing(apex: Node) -> bool:
    """Whether the zone is signed, in any generation."""
    return bool(apex[rtypes.SOA].signatures) or has_legacy_signing(apex)


def recognise(apex: Node) -> Dialect | None:
    """The dialect in which a zone is signed, or None if it is unsigned or modern. A zone with a DNSKEY is modern."""
    if rtypes.DNSKEY in apex or not has_legacy_signing(apex):
        return None
    return likeliest(apex)


def likeliest(apex: Node) -> Dialect:
    """The dialect that an apex suggests. Only RFC 2065 has an AXFR SIG, or a zone key whose protocol is not 3."""
    has_rfc2065_key = any(key.flags & ZONE_KEY and key.protocol != DNSSEC_PROTOCOL for key in keys_in(apex))
    if has_rfc2065_key or rtypes.AXFR in _types_covered(apex):
        return Dialect.RFC2065
    return Dialect.RFC2535

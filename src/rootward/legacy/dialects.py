"""The two generations, and how a zone shows which it is of."""

from enum import StrEnum

from rootward.wire import rtypes
from rootward.wire.errors import is_not
from rootward.wire.records import DNSSEC_PROTOCOL, ZONE_KEY, Dnskey, type_covered
from rootward.zone.nodes import Node

SECURITY_TYPES = frozenset({rtypes.KEY, rtypes.SIG, rtypes.NXT})


class Dialect(StrEnum):
    RFC2065 = "rfc2065"
    RFC2535 = "rfc2535"
    """With DS, as in draft-ietf-dnsext-dnssec-records-01 and RFC 3658."""

    @property
    def link(self) -> int:
        """The type with which a parent vouches for its child."""
        return rtypes.KEY if self is Dialect.RFC2065 else rtypes.DS

    @property
    def own_at_cut(self) -> frozenset[int]:
        return frozenset({self.link, rtypes.NXT})


def named(name: str) -> Dialect:
    if name not in list(Dialect):
        raise is_not(name, "a dialect; they are rfc2065 and rfc2535")
    return Dialect(name)


def keys_in(node: Node) -> list[Dnskey]:
    return [Dnskey.from_wire(data) for data in node[rtypes.KEY].rdatas] if rtypes.KEY in node else []


def _covered(node: Node) -> set[int]:
    return set(map(type_covered, node[rtypes.SIG].rdatas)) if rtypes.SIG in node else set()


def has_old_signing(apex: Node) -> bool:
    return rtypes.NXT in apex or rtypes.SOA in _covered(apex)


def has_any_signing(apex: Node) -> bool:
    """Whether the zone is signed, in any generation."""
    return bool(apex[rtypes.SOA].signatures) or has_old_signing(apex)


def recognise(apex: Node) -> Dialect | None:
    """A zone with a DNSKEY is modern."""
    if rtypes.DNSKEY in apex or not has_old_signing(apex):
        return None
    return likeliest(apex)


def likeliest(apex: Node) -> Dialect:
    """Only RFC 2065 has an AXFR SIG, or a zone key whose protocol is not 3."""
    is_early = any(key.flags & ZONE_KEY and key.protocol != DNSSEC_PROTOCOL for key in keys_in(apex))
    return Dialect.RFC2065 if is_early or rtypes.AXFR in _covered(apex) else Dialect.RFC2535

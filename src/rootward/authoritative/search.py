"""Find where a name stands in a zone (RFC 1034 §4.3.2, RFC 4592, RFC 6672 §3.2)."""

from enum import Enum, auto

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView


class Kind(Enum):
    EXACT = auto()
    WILDCARD = auto()
    DELEGATION = auto()
    DNAME = auto()
    MISSING = auto()


class Match(Struct, frozen=True):
    kind: Kind
    name: bytes
    """The name itself, the cut above it, or its closest encloser."""
    node: Node
    """Empty for an empty non-terminal."""


def records(node: Node, rtype: int) -> RRset | None:
    rrset = node.get(rtype)
    return rrset if rrset and rrset.rdatas else None


def apex_node(zone: ZoneView) -> Node:
    return zone.nodes.get(names.sort_key(zone.apex)) or {}


def search(zone: ZoneView, apex: Node, name: bytes, rtype: int) -> Match:
    encloser, node = zone.apex, apex
    for step in names.descent(zone.apex, name):
        if records(node, rtypes.DNAME):
            return Match(Kind.DNAME, encloser, node)
        found = _existing(zone, step)
        if found is None:
            source = _existing(zone, names.wildcard(encloser))
            return Match(Kind.MISSING, encloser, {}) if source is None else Match(Kind.WILDCARD, encloser, source)
        encloser, node = step, found
        # RFC 4035 §3.1.4.1: the DS at a cut is the parent's to answer.
        if records(node, rtypes.NS) and not (rtype == rtypes.DS and len(step) == len(name)):
            return Match(Kind.DELEGATION, step, node)
    return Match(Kind.EXACT, name, node)


def _existing(zone: ZoneView, name: bytes) -> Node | None:
    key = names.sort_key(name)
    return zone.nodes.get(key) or ({} if zone.nodes.exists(key) else None)

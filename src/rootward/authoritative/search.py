"""Find where a name stands in a zone (RFC 1034 §4.3.2, RFC 4592, RFC 6672 §3.2)."""

from enum import Enum, auto

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView


class Kind(Enum):
    """How a zone matches a name."""

    EXACT = auto()
    WILDCARD = auto()
    DELEGATION = auto()
    """The name is at or below a zone cut."""
    DNAME = auto()
    """The name is below a DNAME."""
    MISSING = auto()
    """The name does not exist: NXDOMAIN."""


class Match(Struct, frozen=True):
    """Where the search for a name ended."""

    kind: Kind
    name: bytes
    """The name itself, the zone cut or DNAME above it, or its closest encloser."""
    node: Node
    """The RRsets to answer from. An empty non-terminal has none."""


def records(node: Node, rtype: int) -> RRset | None:
    """The node's RRset of a type. None if the node has no such records, even if it has signatures for them."""
    rrset = node.get(rtype)
    if rrset and rrset.rdatas:
        return rrset
    return None


def apex_node(zone: ZoneView) -> Node:
    """The RRsets at the zone's apex. There are none if the zone has not loaded."""
    return zone.nodes.get(names.sort_key(zone.apex)) or {}


def search(zone: ZoneView, apex: Node, name: bytes, rtype: int) -> Match:
    """Walk down from the apex to a name, label by label, and stop at a DNAME, a zone cut or a missing label."""
    encloser = zone.apex
    node = apex
    for step in names.descent(zone.apex, name):
        if records(node, rtypes.DNAME):
            return Match(Kind.DNAME, encloser, node)
        child = _existing_node(zone, step)
        if child is None:
            wildcard = _existing_node(zone, names.wildcard(encloser))
            if wildcard is None:
                return Match(Kind.MISSING, encloser, {})
            return Match(Kind.WILDCARD, encloser, wildcard)
        encloser = step
        node = child
        if records(node, rtypes.NS):
            # RFC 4035 §3.1.4.1: the DS at a zone cut is the parent's to answer.
            is_ds_at_cut = rtype == rtypes.DS and len(step) == len(name)
            if not is_ds_at_cut:
                return Match(Kind.DELEGATION, step, node)
    return Match(Kind.EXACT, name, node)


def _existing_node(zone: ZoneView, name: bytes) -> Node | None:
    """The node at a name, which is empty for an empty non-terminal. None if the name does not exist."""
    key = names.sort_key(name)
    if node := zone.nodes.get(key):
        return node
    if zone.nodes.exists(key):
        return {}
    return None

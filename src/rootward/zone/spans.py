"""Split a zone into spans, runs of nodes that can each be worked on alone, and tell each node's role."""

from collections.abc import Container, Iterator
from enum import Enum

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.zone.nodes import Node, owner_of, unpack
from rootward.zone.zone import Zone, ZoneView

SPAN_SIZE = 1000


class NodeRole(Enum):
    """Where a node stands in its zone, which decides what is signed there.

    The attributes are plain ones because every pass over a zone reads them for every RRset.
    """

    AUTHORITATIVE = range(65536), "authoritative"
    DELEGATION = frozenset({rtypes.DS, rtypes.NSEC}), "delegation"
    BELOW_DELEGATION = (), "below a delegation"
    BELOW_DNAME = (), "below a DNAME"

    def __init__(self, own_types: Container[int], _: str) -> None:
        self.own_types = own_types
        """RFC 4035 §2.2: the types that are the zone's own at such a name, and so are signed."""
        self.is_hidden = not own_types


class Cut(Struct, frozen=True):
    """A delegation or a DNAME, and the role of the nodes below it."""

    key: bytes
    owner: bytes
    below: NodeRole


class Span(Struct, frozen=True):
    """A run of a zone's packed nodes, in canonical order."""

    apex: bytes
    keys: list[bytes]
    packed: list[bytes]
    cut: Cut | None
    """The cut above the first node."""

    def __iter__(self) -> Iterator[tuple[bytes, Node, NodeRole, Cut | None]]:
        """Each node's key, RRsets and role, and the cut at or above it."""
        cut = self.cut
        apex_key = names.sort_key(self.apex)
        authoritative = NodeRole.AUTHORITATIVE
        for key, packed in zip(self.keys, self.packed, strict=True):
            node = unpack(packed)
            if cut and key.startswith(cut.key):
                yield key, node, cut.below, cut
            elif rtypes.NS not in node and rtypes.DNAME not in node:
                yield key, node, authoritative, None
            else:
                cut = _cut_at(key, node, apex_key)
                if cut and cut.below is NodeRole.BELOW_DELEGATION:
                    yield key, node, NodeRole.DELEGATION, cut
                else:
                    yield key, node, authoritative, cut


def _cut_at(key: bytes, node: Node, apex_key: bytes) -> Cut | None:
    ns = node.get(rtypes.NS)
    if ns and ns.rdatas and key != apex_key:
        return Cut(key, ns.owner, NodeRole.BELOW_DELEGATION)
    dname = node.get(rtypes.DNAME)
    if dname and dname.rdatas:
        return Cut(key, dname.owner, NodeRole.BELOW_DNAME)
    return None


def role_of(zone: ZoneView, key: bytes, node: Node) -> NodeRole:
    if above := cut_above(zone, owner_of(node)):
        return above.below
    if rtypes.NS in node:
        cut = _cut_at(key, node, names.sort_key(zone.apex))
        if cut and cut.below is NodeRole.BELOW_DELEGATION:
            return NodeRole.DELEGATION
    return NodeRole.AUTHORITATIVE


def cut_above(zone: ZoneView, name: bytes) -> Cut | None:
    """The highest delegation or DNAME that is strictly above a name."""
    apex_key = names.sort_key(zone.apex)
    from_apex_down = [zone.apex, *names.descent(zone.apex, name)]
    for ancestor in from_apex_down[:-1]:
        key = names.sort_key(ancestor)
        node = zone.nodes.get(key)
        if not node:
            continue
        if cut := _cut_at(key, node, apex_key):
            return cut
    return None


def spans(zone: Zone) -> list[Span]:
    """All of a zone's nodes but those of its NSEC3 records."""
    result = []
    for start in range(0, len(zone.nodes), SPAN_SIZE):
        keys = zone.nodes.keys[start : start + SPAN_SIZE]
        packed = zone.nodes.packed[start : start + SPAN_SIZE]
        first_owner = owner_of(unpack(packed[0]))
        result.append(Span(zone.apex, keys, packed, cut_above(zone, first_owner)))
    return result


def hashed_spans(zone: Zone) -> list[Span]:
    """The nodes of a zone's NSEC3 records."""
    result = []
    for start in range(0, len(zone.hashed), SPAN_SIZE):
        keys = zone.hashed.keys[start : start + SPAN_SIZE]
        packed = zone.hashed.packed[start : start + SPAN_SIZE]
        result.append(Span(zone.apex, keys, packed, cut=None))
    return result

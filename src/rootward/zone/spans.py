"""Cut a zone into runs of nodes that can each be worked on alone, and tell what each node is."""

from collections.abc import Container, Iterator
from enum import Enum

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.zone.nodes import Node, owner_of, unpack
from rootward.zone.zone import Zone, ZoneView

SPAN_SIZE = 1000


class NodeRole(Enum):
    """Its attributes are plain ones because every pass over a zone reads them for every RRset."""

    AUTHORITATIVE = range(65536), "authoritative"
    DELEGATION = frozenset({rtypes.DS, rtypes.NSEC}), "delegation"
    BELOW_DELEGATION = (), "below a delegation"
    BELOW_DNAME = (), "below a DNAME"

    def __init__(self, own_types: Container[int], _: str) -> None:
        self.own_types = own_types
        """RFC 4035 §2.2: the types that are the zone's own at such a name, and so are signed."""
        self.is_hidden = not own_types


class Cut(Struct, frozen=True):
    """A delegation or a DNAME, and the standing of what lies below it."""

    key: bytes
    owner: bytes
    below: NodeRole


class Span(Struct, frozen=True):
    apex: bytes
    keys: list[bytes]
    packed: list[bytes]
    cut: Cut | None
    """The cut above the first node."""

    def __iter__(self) -> Iterator[tuple[bytes, Node, NodeRole, Cut | None]]:
        """Each node's key, RRsets and standing, and the cut at or above it."""
        cut, apex_key = self.cut, names.sort_key(self.apex)
        authoritative = NodeRole.AUTHORITATIVE
        for key, packed in zip(self.keys, self.packed, strict=True):
            node = unpack(packed)
            if cut and key.startswith(cut.key):
                yield key, node, cut.below, cut
            elif rtypes.NS not in node and rtypes.DNAME not in node:
                yield key, node, authoritative, None
            else:
                cut = _cut_at(key, node, apex_key)
                delegates = cut and cut.below is NodeRole.BELOW_DELEGATION
                yield key, node, NodeRole.DELEGATION if delegates else authoritative, cut


def _cut_at(key: bytes, node: Node, apex_key: bytes) -> Cut | None:
    if (ns := node.get(rtypes.NS)) and ns.rdatas and key != apex_key:
        return Cut(key, ns.owner, NodeRole.BELOW_DELEGATION)
    if (dname := node.get(rtypes.DNAME)) and dname.rdatas:
        return Cut(key, dname.owner, NodeRole.BELOW_DNAME)
    return None


def role_of(zone: ZoneView, key: bytes, node: Node) -> NodeRole:
    if above := cut_above(zone, owner_of(node)):
        return above.below
    cut = _cut_at(key, node, names.sort_key(zone.apex)) if rtypes.NS in node else None
    return NodeRole.DELEGATION if cut and cut.below is NodeRole.BELOW_DELEGATION else NodeRole.AUTHORITATIVE


def cut_above(zone: ZoneView, name: bytes) -> Cut | None:
    apex_key = names.sort_key(zone.apex)
    for ancestor in [zone.apex, *names.descent(zone.apex, name)][:-1]:
        key = names.sort_key(ancestor)
        if (node := zone.nodes.get(key)) and (cut := _cut_at(key, node, apex_key)):
            return cut
    return None


def spans(zone: Zone) -> list[Span]:
    keys, packed = zone.nodes.keys, zone.nodes.packed
    return [
        Span(
            zone.apex,
            keys[start : start + SPAN_SIZE],
            packed[start : start + SPAN_SIZE],
            cut_above(zone, owner_of(unpack(packed[start]))),
        )
        for start in range(0, len(keys), SPAN_SIZE)
    ]


def hashed_spans(zone: Zone) -> list[Span]:
    keys, packed = zone.hashed.keys, zone.hashed.packed
    return [
        Span(zone.apex, keys[start : start + SPAN_SIZE], packed[start : start + SPAN_SIZE], None)
        for start in range(0, len(keys), SPAN_SIZE)
    ]

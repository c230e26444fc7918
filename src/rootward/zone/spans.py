"""Cut a zone into runs of nodes that can each be worked on alone, and tell what each node is."""

from collections.abc import Iterator
from enum import Enum, auto

from msgspec import Struct

from rootward.wire import names, rtypes
from rootward.zone.nodes import Node, owner_of, unpack
from rootward.zone.zone import Zone

SPAN_SIZE = 1000
_PARENT_SIDE = frozenset({rtypes.DS, rtypes.NSEC})


class Standing(Enum):
    AUTHORITATIVE = auto()
    DELEGATION = auto()
    BELOW_DELEGATION = auto()
    BELOW_DNAME = auto()

    @property
    def is_hidden(self) -> bool:
        return self is Standing.BELOW_DELEGATION or self is Standing.BELOW_DNAME

    def owns(self, rtype: int) -> bool:
        """RFC 4035 §2.2: whether an RRset of this type is the zone's own here, and so is signed."""
        return self is Standing.AUTHORITATIVE or (self is Standing.DELEGATION and rtype in _PARENT_SIDE)


class Cut(Struct, frozen=True):
    """A delegation or a DNAME, and the standing of what lies below it."""

    key: bytes
    owner: bytes
    below: Standing


class Span(Struct, frozen=True):
    apex: bytes
    keys: list[bytes]
    packed: list[bytes]
    cut: Cut | None
    """The cut above the first node."""

    def __iter__(self) -> Iterator[tuple[bytes, Node, Standing, Cut | None]]:
        """Each node's key, RRsets and standing, and the cut at or above it."""
        cut, apex_key = self.cut, names.sort_key(self.apex)
        for key, packed in zip(self.keys, self.packed, strict=True):
            node = unpack(packed)
            if cut and key.startswith(cut.key):
                yield key, node, cut.below, cut
            else:
                cut = _cut_at(key, node, apex_key)
                delegates = cut and cut.below is Standing.BELOW_DELEGATION
                yield key, node, Standing.DELEGATION if delegates else Standing.AUTHORITATIVE, cut


def _cut_at(key: bytes, node: Node, apex_key: bytes) -> Cut | None:
    if (ns := node.get(rtypes.NS)) and ns.rdatas and key != apex_key:
        return Cut(key, ns.owner, Standing.BELOW_DELEGATION)
    if (dname := node.get(rtypes.DNAME)) and dname.rdatas:
        return Cut(key, dname.owner, Standing.BELOW_DNAME)
    return None


def cut_above(zone: Zone, name: bytes) -> Cut | None:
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

"""A node is the RRsets of one owner. Nodes are kept packed, in canonical order.

Packed nodes take far less memory than objects, and pass between processes as they are.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from typing import Protocol, Self

import msgspec

from rootward.wire import rtypes
from rootward.wire.records import type_covered
from rootward.wire.rrset import RRset

Node = dict[int, RRset]
"""The RRsets of one owner, by type. It is never empty."""

_encode = msgspec.msgpack.Encoder().encode
unpack = msgspec.msgpack.Decoder(Node).decode


def pack(node: Mapping[int, msgspec.Struct]) -> bytes:
    """Encode a node, with its types in ascending order so that equal nodes give equal bytes."""
    if len(node) == 1:
        return _encode(node)
    return _encode({rtype: node[rtype] for rtype in sorted(node)})


def has_sig_over_soa(apex: Node) -> bool:
    """Whether a SIG covers the SOA, as in the two older generations of DNSSEC."""
    sigs = apex.get(rtypes.SIG)
    return sigs is not None and rtypes.SOA in map(type_covered, sigs.rdatas)


def owner_of(node: Node) -> bytes:
    return next(iter(node.values())).owner


class Nodes(Protocol):
    """A zone's nodes, as answering a query needs them. A key is a name's `sort_key`."""

    def get(self, key: bytes) -> Node | None: ...

    def exists(self, key: bytes) -> bool:
        """Whether there is a node at the key or below it."""

    def backwards_from(self, key: bytes) -> Iterator[Node]:
        """Every node, starting at the key or just before it, and wrapping round to the last."""


class NodeTable:
    """Packed nodes in two parallel lists, sorted by key."""

    def __init__(self, keys: list[bytes], packed: list[bytes]) -> None:
        self.keys = keys
        self.packed = packed

    @classmethod
    def of(cls, nodes: dict[bytes, bytes]) -> Self:
        keys = sorted(nodes)
        return cls(keys, [nodes[key] for key in keys])

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[tuple[bytes, bytes]]:
        return zip(self.keys, self.packed, strict=True)

    def get(self, key: bytes) -> Node | None:
        index = bisect_left(self.keys, key)
        if index < len(self.keys) and self.keys[index] == key:
            return unpack(self.packed[index])
        return None

    def exists(self, key: bytes) -> bool:
        index = bisect_left(self.keys, key)
        return index < len(self.keys) and self.keys[index].startswith(key)

    def backwards_from(self, key: bytes) -> Iterator[Node]:
        start = bisect_right(self.keys, key) - 1
        return (unpack(self.packed[index]) for index in range(start, start - len(self.keys), -1))

    def between(self, first: bytes, last: bytes) -> dict[bytes, bytes]:
        """The packed nodes from the key `first` to the key `last`, both included."""
        start = bisect_left(self.keys, first)
        stop = bisect_right(self.keys, last)
        return dict(zip(self.keys[start:stop], self.packed[start:stop], strict=True))


def rrsets_of(packed: Iterable[bytes]) -> Iterator[RRset]:
    for node in packed:
        yield from unpack(node).values()

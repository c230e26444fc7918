"""What a zone's denial chain must say: which names are in it, and the types of each."""

from functools import lru_cache
from operator import attrgetter

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.wire import bitmaps, names, rtypes
from rootward.wire.records import Nsec3Param
from rootward.zone.nodes import Node
from rootward.zone.spans import NodeRole

_signatures_of = attrgetter("signatures")


def own_data(node: Node) -> Node:
    """Without what an earlier signing left."""
    if rtypes.NSEC not in node and not any(map(_signatures_of, node.values())):
        return node
    return {
        rtype: rrset.signed_by(()) if rrset.signatures else rrset
        for rtype, rrset in node.items()
        if rrset.rdatas and rtype != rtypes.NSEC
    }


def listed_types(node: Node, standing: NodeRole) -> frozenset[int]:
    """RFC 4035 §2.3 and RFC 5155 §7.1: the zone's own types, a delegation's NS, and RRSIG if anything is signed."""
    present = [rtype for rtype, rrset in node.items() if rrset.rdatas and rtype in standing.own_types]
    return _with_implied_types(rtypes.NS in node and not standing.is_hidden and bool(node[rtypes.NS].rdatas), *present)


@lru_cache(maxsize=512)
def _with_implied_types(has_ns: bool, *own: int) -> frozenset[int]:
    return frozenset([*own, *([rtypes.RRSIG] if own else []), *([rtypes.NS] if has_ns else [])])


def is_unsigned_delegation(types: frozenset[int], standing: NodeRole) -> bool:
    return rtypes.NS in types and rtypes.DS not in types and standing is NodeRole.DELEGATION


class Nsec3Entry(Struct, frozen=True, array_like=True, gc=False):
    """A name that has an NSEC3 record, or may have one. An empty non-terminal has an empty bitmap."""

    name: bytes
    bitmap: bytes
    may_opt_out: bool


class Nsec3Entries:
    """Links by their hash."""

    def __init__(self, apex: bytes, parameters: Nsec3Param) -> None:
        self.by_hash: dict[bytes, Nsec3Entry] = {}
        self.parameters = parameters
        self._apex = apex

    def add(self, owner: bytes, types: frozenset[int], standing: NodeRole) -> None:
        """With its ancestors, as empty non-terminals until they turn out to have records."""
        link = Nsec3Entry(owner, bitmaps.encode(types), is_unsigned_delegation(types, standing))
        self.by_hash[nsec3.hash_name(owner, self.parameters)] = link
        while len(owner := names.parent(owner)) > len(self._apex):
            digest = nsec3.hash_name(owner, self.parameters)
            if digest in self.by_hash:
                break
            self.by_hash[digest] = Nsec3Entry(owner, b"", True)

    def absorb(self, later: dict[bytes, Nsec3Entry]) -> None:
        """Spans come in canonical order, so a name with records comes before its descendants name it as empty."""
        known = {digest: self.by_hash[digest] for digest in later.keys() & self.by_hash.keys()}
        self.by_hash |= later
        self.by_hash |= known

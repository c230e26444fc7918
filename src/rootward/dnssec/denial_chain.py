"""What a zone's denial chain, its NSEC or NSEC3 records, must say: which names are in it, and the types of each."""

from functools import lru_cache
from operator import attrgetter

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.wire import bitmaps, names, rtypes
from rootward.wire.records import Nsec3Param
from rootward.zone.nodes import Node
from rootward.zone.spans import NodeRole

_signatures_of = attrgetter("signatures")


def without_dnssec_records(node: Node) -> Node:
    """The node without the RRSIG and NSEC records that an earlier signing left. An unsigned node is not copied."""
    if rtypes.NSEC not in node and not any(map(_signatures_of, node.values())):
        return node
    unsigned = {}
    for rtype, rrset in node.items():
        if rrset.rdatas and rtype != rtypes.NSEC:
            unsigned[rtype] = rrset.signed_by(()) if rrset.signatures else rrset
    return unsigned


def listed_types(node: Node, role: NodeRole) -> frozenset[int]:
    """The types in a node's NSEC or NSEC3 bitmap (RFC 4035 §2.3, RFC 5155 §7.1).

    They are the authoritative types, a delegation's NS, and RRSIG if anything is signed.
    """
    signed_types = [rtype for rtype, rrset in node.items() if rrset.rdatas and rtype in role.own_types]
    has_ns = rtypes.NS in node and not role.is_hidden and bool(node[rtypes.NS].rdatas)
    return _with_implied_types(has_ns, *signed_types)


@lru_cache(maxsize=512)  # Most names of a zone share a few sets of types.
def _with_implied_types(has_ns: bool, *signed_types: int) -> frozenset[int]:
    types = list(signed_types)
    if signed_types:
        types.append(rtypes.RRSIG)
    if has_ns:
        types.append(rtypes.NS)
    return frozenset(types)


def is_unsigned_delegation(types: frozenset[int], role: NodeRole) -> bool:
    return rtypes.NS in types and rtypes.DS not in types and role is NodeRole.DELEGATION


class Nsec3Entry(Struct, frozen=True, array_like=True, gc=False):
    """A name that has an NSEC3 record, or may have one. An empty non-terminal has an empty bitmap."""

    name: bytes
    bitmap: bytes
    may_opt_out: bool


class Nsec3Entries:
    """The names that an NSEC3 chain must cover, by their hash."""

    def __init__(self, apex: bytes, parameters: Nsec3Param) -> None:
        self.by_hash: dict[bytes, Nsec3Entry] = {}
        self.parameters = parameters
        self._apex = apex

    def add(self, owner: bytes, types: frozenset[int], role: NodeRole) -> None:
        """Add a name. Its ancestors are added too, as empty non-terminals until they turn out to have records."""
        entry = Nsec3Entry(owner, bitmaps.encode(types), is_unsigned_delegation(types, role))
        self.by_hash[nsec3.hash_name(owner, self.parameters)] = entry
        ancestor = names.parent(owner)
        while len(ancestor) > len(self._apex):
            digest = nsec3.hash_name(ancestor, self.parameters)
            if digest in self.by_hash:
                break
            self.by_hash[digest] = Nsec3Entry(ancestor, b"", True)
            ancestor = names.parent(ancestor)

    def merge(self, later: dict[bytes, Nsec3Entry]) -> None:
        """Add the entries of a later span. Where both have a name, the earlier entry stays.

        Spans come in canonical order, so a name with records comes before its descendants list it as empty.
        """
        known = {digest: self.by_hash[digest] for digest in later.keys() & self.by_hash.keys()}
        self.by_hash |= later
        self.by_hash |= known

"""Change a zone in place, and say what changed (RFC 1995 §4)."""

from collections.abc import Iterator, Mapping
from typing import Protocol

from msgspec import Struct, structs

from rootward.wire import rdata, rtypes
from rootward.wire.records import type_covered
from rootward.wire.rrset import RRset, distinct
from rootward.zone.nodes import Node, Nodes
from rootward.zone.zone import Zone


class EditableNodes(Nodes, Protocol):
    """The nodes of a zone that is being changed."""

    @property
    def touched(self) -> Mapping[bytes, object]:
        """The keys that have been `put`."""

    def before(self, key: bytes) -> Node:
        """The node as it was when the change began. It is empty if there was none."""

    def put(self, key: bytes, node: Node) -> None:
        """Replace a node. An empty node removes the name."""

    def forwards_from(self, key: bytes) -> Iterator[tuple[bytes, Node]]:
        """Each key and node, from this key or just after it to the end."""


class Editable(Protocol):
    """A version of a zone in the making, which no one else sees."""

    @property
    def apex(self) -> bytes: ...

    @property
    def nodes(self) -> EditableNodes: ...

    @property
    def hashed(self) -> EditableNodes: ...

    def snapshot(self) -> Zone: ...


class Changeset(Struct, frozen=True, array_like=True):
    """The difference between two versions, as in an IXFR. The SOA records stand apart, and have no signatures."""

    old_soa: RRset
    removed: list[RRset]
    new_soa: RRset
    added: list[RRset]


def only_in(node: Node, other: Node) -> Iterator[RRset]:
    """The records of `node` that `other` lacks, or has with another TTL."""
    for rtype, rrset in node.items():
        counterpart = other.get(rtype) or RRset(rrset.owner, rtype, 0, ())
        rdatas = rrset.rdatas
        if counterpart.ttl == rrset.ttl:
            rdatas = _without(rdatas, counterpart.rdatas)
        signatures = rrset.signatures
        if counterpart.signature_ttl == rrset.signature_ttl:
            signatures = _without(signatures, counterpart.signatures)
        if rdatas or signatures:
            yield structs.replace(rrset, rdatas=rdatas, signatures=signatures)


def _without(rdatas: tuple[bytes, ...], unwanted: tuple[bytes, ...]) -> tuple[bytes, ...]:
    excluded = set(unwanted)
    return tuple([data for data in rdatas if data not in excluded])


def add_record(node: Node, owner: bytes, rtype: int, ttl: int, data: bytes) -> None:
    """Add a record to a node. Its TTL becomes that of its RRset (RFC 2181 §5.2)."""
    covered = type_covered(data) if rtype == rtypes.RRSIG else rtype
    rrset = node.get(covered) or RRset(owner, covered, 0, ())
    if rtype == rtypes.RRSIG:
        node[covered] = structs.replace(rrset, signatures=distinct(rtype, (*rrset.signatures, data)), signature_ttl=ttl)
    else:
        node[covered] = structs.replace(rrset, rdatas=distinct(rtype, (*rrset.rdatas, data)), ttl=ttl)


def remove_record(node: Node, rtype: int, data: bytes) -> bool:
    """Remove a record from a node. Returns whether the record was there."""
    is_signature = rtype == rtypes.RRSIG
    covered = type_covered(data) if is_signature else rtype
    unwanted = rdata.canonical(rtype, data)
    if covered not in node:
        return False
    rrset = node[covered]
    records = rrset.signatures if is_signature else rrset.rdatas
    kept = tuple([other for other in records if rdata.canonical(rtype, other) != unwanted])
    if len(kept) == len(records):
        return False
    rrset = structs.replace(rrset, signatures=kept) if is_signature else structs.replace(rrset, rdatas=kept)
    if rrset.signatures:
        node[covered] = rrset
    elif rrset.rdatas:
        node[covered] = rrset.signed_by(())  # This clears the signatures' TTL.
    else:
        del node[covered]
    return True

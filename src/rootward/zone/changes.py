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
    @property
    def touched(self) -> Mapping[bytes, object]:
        """The keys that have been `put`."""

    def before(self, key: bytes) -> Node:
        """As it was when the change began. It is empty if there was none."""

    def put(self, key: bytes, node: Node) -> None:
        """An empty node removes the name."""

    def forwards_from(self, key: bytes) -> Iterator[tuple[bytes, Node]]:
        """From the key or just after it, to the end."""


class Editable(Protocol):
    """A version in the making, which no one else sees."""

    @property
    def apex(self) -> bytes: ...

    @property
    def nodes(self) -> EditableNodes: ...

    @property
    def hashed(self) -> EditableNodes: ...

    def snapshot(self) -> Zone: ...


class Changeset(Struct, frozen=True, array_like=True):
    """The SOA records stand apart, and have no signatures."""

    old_soa: RRset
    removed: list[RRset]
    new_soa: RRset
    added: list[RRset]


def only_in(node: Node, other: Node) -> Iterator[RRset]:
    """The records that the other lacks, or has with another TTL."""
    for rtype, rrset in node.items():
        theirs = other.get(rtype) or RRset(rrset.owner, rtype, 0, ())
        rdatas = _lacking(rrset.rdatas, theirs.rdatas if theirs.ttl == rrset.ttl else ())
        signatures = _lacking(
            rrset.signatures, theirs.signatures if theirs.signature_ttl == rrset.signature_ttl else ()
        )
        if rdatas or signatures:
            yield structs.replace(rrset, rdatas=rdatas, signatures=signatures)


def _lacking(mine: tuple[bytes, ...], theirs: tuple[bytes, ...]) -> tuple[bytes, ...]:
    known = set(theirs)
    return tuple([data for data in mine if data not in known])


def add_record(node: Node, owner: bytes, rtype: int, ttl: int, data: bytes) -> None:
    """RFC 2181 §5.2: its TTL becomes that of its RRset."""
    covered = type_covered(data) if rtype == rtypes.RRSIG else rtype
    rrset = node.get(covered) or RRset(owner, covered, 0, ())
    if rtype == rtypes.RRSIG:
        node[covered] = structs.replace(rrset, signatures=distinct(rtype, (*rrset.signatures, data)), signature_ttl=ttl)
    else:
        node[covered] = structs.replace(rrset, rdatas=distinct(rtype, (*rrset.rdatas, data)), ttl=ttl)


def remove_record(node: Node, rtype: int, data: bytes) -> bool:
    """Whether it was there."""
    covered, field = (type_covered(data), "signatures") if rtype == rtypes.RRSIG else (rtype, "rdatas")
    held = getattr(node[covered], field) if covered in node else ()
    unwanted = rdata.canonical(rtype, data)
    kept = tuple([other for other in held if rdata.canonical(rtype, other) != unwanted])
    if len(kept) == len(held):
        return False
    rrset = node[covered] = structs.replace(node[covered], **{field: kept})
    if not rrset.signatures:
        node[covered] = rrset.signed_by(())
        if not rrset.rdatas:
            del node[covered]
    return True

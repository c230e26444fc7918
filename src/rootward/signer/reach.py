"""Which names a change to a signed zone bears on, and what their denial records must say."""

from collections.abc import Iterable, Iterator
from itertools import takewhile

from rootward.signer.links import is_unsigned_delegation, listed_types
from rootward.signer.sign_spans import own_data
from rootward.wire import names, rtypes
from rootward.wire.rrset import negative_ttl
from rootward.zone.changes import Editable, EditableNodes
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import cut_above, standing_of


def reach(zone: Editable) -> dict[bytes, bytes]:
    """By key: the names that were touched, and all below one that has become, or ceased to be, a cut."""
    found = {}
    for key in zone.nodes.touched:
        before, after = zone.nodes.before(key), zone.nodes.get(key) or {}
        if before or after:
            found[key] = owner_of(after or before)
            if _bearing(before) != _bearing(after):
                found |= {other: owner_of(node) for other, node in _at_and_below(zone.nodes, key)}
    return found


def _bearing(node: Node) -> tuple[bool, bool, int | None]:
    """What of a node matters to those below it. The SOA sets the TTL of every denial record (RFC 9077)."""
    return rtypes.NS in node, rtypes.DNAME in node, negative_ttl(node[rtypes.SOA]) if rtypes.SOA in node else None


def _at_and_below(nodes: EditableNodes, key: bytes) -> Iterator[tuple[bytes, Node]]:
    return takewhile(lambda entry: entry[0].startswith(key), nodes.forwards_from(key))


def with_ancestors(owners: Iterable[bytes], apex: bytes) -> set[bytes]:
    return {step.lower() for owner in owners for step in (apex, *names.descent(apex, owner))}


def nsec3_types(zone: Editable, name: bytes, *, opt_out: bool) -> frozenset[int] | None:
    """RFC 5155 §7.1: what the name's NSEC3 record lists, or None if it has none."""
    key = names.sort_key(name)
    if node := zone.nodes.get(key):
        return _listed(zone, key, node, opt_out)
    if cut_above(zone, name) or all(_listed(zone, *entry, opt_out) is None for entry in _at_and_below(zone.nodes, key)):
        return None
    return frozenset()


def _listed(zone: Editable, key: bytes, node: Node, opt_out: bool) -> frozenset[int] | None:
    standing = standing_of(zone, key, node)
    types = listed_types(own_data(node), standing)
    return None if standing.is_hidden or (opt_out and is_unsigned_delegation(types, standing)) else types


def before_in_chain(nodes: EditableNodes, key: bytes, rtype: int) -> Node:
    """The node with the denial record before the key. It is the key's own if the chain has no other."""
    others = (node for node in nodes.backwards_from(key) if rtype in node and names.sort_key(owner_of(node)) != key)
    return next(others, None) or nodes.get(key) or {}


def after_in_chain(nodes: EditableNodes, key: bytes, rtype: int) -> Node:
    later = (node for start in (key + b"\0", b"") for _, node in nodes.forwards_from(start))
    return next(node for node in later if rtype in node)

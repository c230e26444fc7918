"""Which names a change to a signed zone bears on, and what their denial records must say."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile

from rootward.dnssec import nsec3
from rootward.dnssec.denial_chain import is_unsigned_delegation, listed_types, own_data
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3Param
from rootward.wire.rrset import negative_ttl
from rootward.zone.changes import Editable, EditableNodes
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import cut_above, role_of

_FEW = 64


def affected_names(zone: Editable) -> dict[bytes, bytes]:
    """By key: the names that were touched, and all below one that has become, or ceased to be, a cut."""
    found = {}
    for key in zone.nodes.touched:
        before, after = zone.nodes.before(key), zone.nodes.get(key) or {}
        if before or after:
            found[key] = owner_of(after or before)
            if _bearing(before) != _bearing(after):
                found |= {other: owner_of(node) for other, node in _at_and_below(zone.nodes, key)}
    return found


def uncovered(zone: Editable) -> list[tuple[bytes, Node]]:
    """The nodes at and below each cut that is gone. What they hold was not checked while it was hidden."""
    return [
        entry
        for key in zone.nodes.touched
        if (cuts := zone.nodes.before(key).keys() & {rtypes.NS, rtypes.DNAME})
        and cuts.difference(zone.nodes.get(key) or ())
        for entry in _at_and_below(zone.nodes, key)
    ]


def _bearing(node: Node) -> tuple[bool, bool, int | None]:
    """What of a node matters to those below it. The SOA sets the TTL of every denial record (RFC 9077)."""
    return rtypes.NS in node, rtypes.DNAME in node, negative_ttl(node[rtypes.SOA]) if rtypes.SOA in node else None


def _at_and_below(nodes: EditableNodes, key: bytes) -> Iterator[tuple[bytes, Node]]:
    return takewhile(lambda entry: entry[0].startswith(key), nodes.forwards_from(key))


def with_ancestors(owners: Iterable[bytes], apex: bytes) -> set[bytes]:
    return {step.lower() for owner in owners for step in (apex, *names.descent(apex, owner))}


def nsec3_types(
    zone: Editable, name: bytes, reached: Mapping[bytes, bytes], parameters: Nsec3Param, *, opt_out: bool
) -> frozenset[int] | None:
    """RFC 5155 §7.1: what the name's NSEC3 record lists, or None if it has none."""
    key = names.sort_key(name)
    if node := zone.nodes.get(key):
        return _listed(zone, key, node, opt_out)
    if cut_above(zone, name):
        return None
    is_listed = _follows_from_before(zone, name, reached, parameters) if opt_out and len(reached) <= _FEW else None
    if is_listed is None:
        is_listed = any(_listed(zone, *entry, opt_out) is not None for entry in _at_and_below(zone.nodes, key))
    return frozenset() if is_listed else None


def _follows_from_before(
    zone: Editable, name: bytes, reached: Mapping[bytes, bytes], parameters: Nsec3Param
) -> bool | None:
    """Whether an empty name has a record under opt-out, without reading every unsigned delegation below it.

    None if it may have lost the last name that gave it one.
    """

    def had_record(owner: bytes) -> bool:
        hashed = nsec3.hashed_owner(nsec3.hash_name(owner.lower(), parameters), zone.apex)
        return bool(zone.hashed.before(names.sort_key(hashed)))

    prefix = names.sort_key(name)
    below = [key for key in reached if key.startswith(prefix)]
    if any((node := zone.nodes.get(key)) and _listed(zone, key, node, True) is not None for key in below):
        return True
    if not had_record(name):
        return False
    return None if any(had_record(reached[key]) for key in below) else True


def _listed(zone: Editable, key: bytes, node: Node, opt_out: bool) -> frozenset[int] | None:
    standing = role_of(zone, key, node)
    types = listed_types(own_data(node), standing)
    return None if standing.is_hidden or (opt_out and is_unsigned_delegation(types, standing)) else types


def before_in_chain(nodes: EditableNodes, key: bytes, rtype: int) -> Node:
    """The node with the denial record before the key. It is the key's own if the chain has no other."""
    others = (node for node in nodes.backwards_from(key) if rtype in node and names.sort_key(owner_of(node)) != key)
    return next(others, None) or nodes.get(key) or {}


def after_in_chain(nodes: EditableNodes, key: bytes, rtype: int) -> Node:
    later = (node for start in (key + b"\0", b"") for _, node in nodes.forwards_from(start))
    return next(node for node in later if rtype in node)

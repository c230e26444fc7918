"""Which names a change to a signed zone affects, and what their NSEC or NSEC3 records must say.

A `key` in this module is a name's sort key. The sort keys of a name's descendants start with its own.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import takewhile
from typing import NamedTuple

from rootward.dnssec import nsec3
from rootward.dnssec.denial_chain import is_unsigned_delegation, listed_types, without_dnssec_records
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3Param
from rootward.wire.rrset import negative_ttl
from rootward.zone.changes import Editable, EditableNodes
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import cut_above, role_of

_FEW_AFFECTED_NAMES = 64
"""Up to this many, the previous NSEC3 chain is consulted before a subtree is read."""


class _EffectBelow(NamedTuple):
    """What a node holds that matters to the names below it."""

    has_ns: bool
    has_dname: bool
    negative_ttl: int | None
    """The SOA sets the TTL of every NSEC and NSEC3 record (RFC 9077)."""


def affected_names(zone: Editable) -> dict[bytes, bytes]:
    """The names that a change affects, by sort key.

    They are the touched names, and all below a name that has gained or lost NS or DNAME, or has a new negative TTL.
    """
    affected = {}
    for key in zone.nodes.touched:
        before = zone.nodes.before(key)
        after = zone.nodes.get(key) or {}
        if before or after:
            affected[key] = owner_of(after or before)
            if _effect_below(before) != _effect_below(after):
                affected |= {below: owner_of(node) for below, node in at_and_below(zone.nodes, key)}
    return affected


def no_longer_occluded(zone: Editable) -> list[tuple[bytes, Node]]:
    """The nodes at and below each delegation or DNAME that a change has removed.

    Their content was not checked while it was occluded.
    """
    nodes: list[tuple[bytes, Node]] = []
    for key in zone.nodes.touched:
        occluding_types = zone.nodes.before(key).keys() & {rtypes.NS, rtypes.DNAME}
        if occluding_types and occluding_types.difference(zone.nodes.get(key) or ()):
            nodes += at_and_below(zone.nodes, key)
    return nodes


def _effect_below(node: Node) -> _EffectBelow:
    ttl = negative_ttl(node[rtypes.SOA]) if rtypes.SOA in node else None
    return _EffectBelow(rtypes.NS in node, rtypes.DNAME in node, ttl)


def at_and_below(nodes: EditableNodes, key: bytes) -> Iterator[tuple[bytes, Node]]:
    """The sort keys and nodes of a name and its descendants, in canonical order."""
    return takewhile(lambda entry: entry[0].startswith(key), nodes.forwards_from(key))


def with_ancestors(owners: Iterable[bytes], apex: bytes) -> set[bytes]:
    """The names and their ancestors up to the apex, in lower case."""
    return {name.lower() for owner in owners for name in (apex, *names.descent(apex, owner))}


def nsec3_types(
    zone: Editable, name: bytes, affected: Mapping[bytes, bytes], parameters: Nsec3Param, *, opt_out: bool
) -> frozenset[int] | None:
    """The types that a name's NSEC3 record must list, or None if the name must have no record (RFC 5155 §7.1)."""
    key = names.sort_key(name)
    if node := zone.nodes.get(key):
        return _nsec3_types_of_node(zone, key, node, opt_out)
    if cut_above(zone, name):
        return None
    # The name is empty. It has a record if a name below it has one.
    has_record = None
    if opt_out and len(affected) <= _FEW_AFFECTED_NAMES:
        has_record = _infer_from_previous_chain(zone, name, affected, parameters)
    if has_record is None:
        has_record = any(
            _nsec3_types_of_node(zone, below, node, opt_out) is not None
            for below, node in at_and_below(zone.nodes, key)
        )
    return frozenset() if has_record else None


def _infer_from_previous_chain(
    zone: Editable, name: bytes, affected: Mapping[bytes, bytes], parameters: Nsec3Param
) -> bool | None:
    """Whether an empty name has an NSEC3 record under opt-out, without reading every unsigned delegation below it.

    None means unknown: the name may have lost the last descendant that gave it a record.
    """

    def had_record(owner: bytes) -> bool:
        hashed = nsec3.hashed_owner(nsec3.hash_name(owner.lower(), parameters), zone.apex)
        return bool(zone.hashed.before(names.sort_key(hashed)))

    prefix = names.sort_key(name)
    affected_below = [key for key in affected if key.startswith(prefix)]
    for key in affected_below:
        node = zone.nodes.get(key)
        if node and _nsec3_types_of_node(zone, key, node, opt_out=True) is not None:
            return True
    if not had_record(name):
        return False
    if any(had_record(affected[key]) for key in affected_below):
        return None
    return True


def _nsec3_types_of_node(zone: Editable, key: bytes, node: Node, opt_out: bool) -> frozenset[int] | None:
    role = role_of(zone, key, node)
    types = listed_types(without_dnssec_records(node), role)
    if role.is_hidden or (opt_out and is_unsigned_delegation(types, role)):
        return None
    return types


def before_in_chain(nodes: EditableNodes, key: bytes, rtype: int) -> Node:
    """The node before a sort key in the chain of NSEC or NSEC3 records. If there is no other, the key's own node."""
    for node in nodes.backwards_from(key):
        if rtype in node and names.sort_key(owner_of(node)) != key:
            return node
    return nodes.get(key) or {}


def after_in_chain(nodes: EditableNodes, key: bytes, rtype: int) -> Node:
    """The node after a sort key in the chain of NSEC or NSEC3 records, which wraps round at its end."""
    just_after = key + b"\0"
    later = (node for start in (just_after, b"") for _, node in nodes.forwards_from(start))
    return next(node for node in later if rtype in node)

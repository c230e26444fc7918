"""Sign only what a change to a signed zone touches, with its neighbours in the denial chain."""

from collections.abc import Collection

from msgspec import structs

from rootward.dnssec import nsec3
from rootward.dnssec.affected_names import affected_names, after_in_chain, before_in_chain, nsec3_types, with_ancestors
from rootward.dnssec.denial_chain import listed_types, without_dnssec_records
from rootward.signer.rrsets import RRsetSigner, SigningContext
from rootward.signer.sign_spans import Denial
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset
from rootward.zone.changes import Editable, EditableNodes
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import role_of


def sign_change(zone: Editable, context: SigningContext, denial: Denial) -> None:
    """Repair the denial chain around the changed names, and sign what has changed, in place.

    A node that was put back unchanged has its due signatures renewed.
    """
    owners = affected_names(zone)
    for key in owners:
        node = without_dnssec_records(zone.nodes.get(key) or {})
        if node and not denial.parameters and not role_of(zone, key, node).is_hidden:
            # An empty placeholder puts the name in the chain, for `_update_nsec_chain` to fill in.
            node[rtypes.NSEC] = RRset(owner_of(node), rtypes.NSEC, denial.ttl, (b"",))
        zone.nodes.put(key, node)
    if denial.parameters:
        _update_nsec3_records(zone, owners, denial, denial.parameters)
        _update_next_hashes(zone)
    else:
        _update_nsec_chain(zone, owners)
    _sign_touched_nodes(zone, context)


def _sign_touched_nodes(zone: Editable, context: SigningContext) -> None:
    signer = RRsetSigner(context)
    touched = []
    for table in (zone.nodes, zone.hashed):
        for key in table.touched:
            if node := table.get(key):
                touched.append((table, key, node))
    for table, key, node in touched:
        types = node if table is zone.hashed else role_of(zone, key, node).own_types
        signer.queue(node, types, table.before(key))
    signer.flush()
    for table, key, node in touched:
        table.put(key, node)


def _with_predecessors(nodes: EditableNodes, keys: Collection[bytes], rtype: int) -> dict[bytes, Node]:
    """The nodes of the denial chain that are at these sort keys, or directly before them."""
    in_chain = {}
    for key in keys:
        for node in (nodes.get(key), before_in_chain(nodes, key, rtype)):
            if node and rtype in node:
                in_chain[names.sort_key(owner_of(node))] = node
    return in_chain


def _update_nsec_chain(zone: Editable, keys: Collection[bytes]) -> None:
    """Correct the NSEC records at these sort keys, and those that point to them."""
    for key, node in _with_predecessors(zone.nodes, keys, rtypes.NSEC).items():
        next_name = owner_of(after_in_chain(zone.nodes, key, rtypes.NSEC)).lower()
        record = Nsec(next_name, listed_types(node, role_of(zone, key, node))).to_wire()
        if node[rtypes.NSEC].rdatas != (record,):
            rrset = structs.replace(node[rtypes.NSEC], rdatas=(record,))
            zone.nodes.put(key, node | {rtypes.NSEC: rrset})


def _update_nsec3_records(zone: Editable, owners: dict[bytes, bytes], denial: Denial, parameters: Nsec3Param) -> None:
    """Add, replace or delete the NSEC3 records of these names and their ancestors. New ones have no next hash yet."""
    for name in with_ancestors(owners.values(), zone.apex):
        owner = nsec3.hashed_owner(nsec3.hash_name(name, parameters), zone.apex)
        key = names.sort_key(owner)
        types = nsec3_types(zone, name, owners, parameters, opt_out=denial.opt_out)
        existing = (zone.hashed.get(key) or {}).get(rtypes.NSEC3)
        if types is None:
            if existing:
                zone.hashed.put(key, {})
            continue
        is_current = existing and existing.ttl == denial.ttl and Nsec3.from_wire(existing.rdatas[0]).types == types
        if not is_current:
            record = Nsec3(parameters, int(denial.opt_out), b"", types)
            zone.hashed.put(key, {rtypes.NSEC3: RRset(owner, rtypes.NSEC3, denial.ttl, (record.to_wire(),))})


def _update_next_hashes(zone: Editable) -> None:
    """Close the NSEC3 chain around the records that have been touched."""
    for key, node in _with_predecessors(zone.hashed, list(zone.hashed.touched), rtypes.NSEC3).items():
        next_owner = owner_of(after_in_chain(zone.hashed, key, rtypes.NSEC3))
        next_hash = nsec3.hash_in_owner(next_owner, zone.apex)
        rrset = node[rtypes.NSEC3]
        record = structs.replace(Nsec3.from_wire(rrset.rdatas[0]), next_hash=next_hash).to_wire()
        if record != rrset.rdatas[0]:
            zone.hashed.put(key, {rtypes.NSEC3: structs.replace(rrset, rdatas=(record,))})

"""Sign only what a change to a signed zone touches, with its neighbours in the denial chain."""

from collections.abc import Collection

from msgspec import structs

from rootward.dnssec import nsec3
from rootward.dnssec.affected_names import affected_names, after_in_chain, before_in_chain, nsec3_types, with_ancestors
from rootward.dnssec.denial_chain import listed_types, own_data
from rootward.signer.rrsets import Plan, RRsetSigner
from rootward.signer.sign_spans import Denial
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset
from rootward.zone.changes import Editable, EditableNodes
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import role_of


def sign_change(zone: Editable, plan: Plan, denial: Denial) -> None:
    """A node that was put back unchanged gets those of its signatures renewed that are due."""
    owners = affected_names(zone)
    for key in owners:
        bare = own_data(zone.nodes.get(key) or {})
        if bare and not denial.parameters and not role_of(zone, key, bare).is_hidden:
            bare[rtypes.NSEC] = RRset(owner_of(bare), rtypes.NSEC, denial.ttl, (b"",))  # It only marks its place yet.
        zone.nodes.put(key, bare)
    if denial.parameters:
        _relink_nsec3(zone, owners, denial, denial.parameters)
    else:
        _relink_nsec(zone, owners)
    signer = RRsetSigner(plan)
    signed = [
        (table, key, node) for table in (zone.nodes, zone.hashed) for key in table.touched if (node := table.get(key))
    ]
    for table, key, node in signed:
        signer.queue(node, node if table is zone.hashed else role_of(zone, key, node).own_types, table.before(key))
    signer.flush()
    for table, key, node in signed:
        table.put(key, node)


def _with_predecessors(nodes: EditableNodes, keys: Collection[bytes], rtype: int) -> dict[bytes, Node]:
    """Of the keys and what comes before each, those that are in the chain."""
    found = [node for key in keys for node in (nodes.get(key), before_in_chain(nodes, key, rtype))]
    return {names.sort_key(owner_of(node)): node for node in found if node and rtype in node}


def _relink_nsec(zone: Editable, keys: Collection[bytes]) -> None:
    for key, node in _with_predecessors(zone.nodes, keys, rtypes.NSEC).items():
        following = owner_of(after_in_chain(zone.nodes, key, rtypes.NSEC)).lower()
        record = Nsec(following, listed_types(node, role_of(zone, key, node))).to_wire()
        if node[rtypes.NSEC].rdatas != (record,):
            zone.nodes.put(key, node | {rtypes.NSEC: structs.replace(node[rtypes.NSEC], rdatas=(record,))})


def _relink_nsec3(zone: Editable, owners: dict[bytes, bytes], denial: Denial, parameters: Nsec3Param) -> None:
    for name in with_ancestors(owners.values(), zone.apex):
        owner = nsec3.hashed_owner(nsec3.hash_name(name, parameters), zone.apex)
        key, types = names.sort_key(owner), nsec3_types(zone, name, owners, parameters, opt_out=denial.opt_out)
        held = (zone.hashed.get(key) or {}).get(rtypes.NSEC3)
        if types is None and held:
            zone.hashed.put(key, {})
        elif types is not None and not (
            held and held.ttl == denial.ttl and Nsec3.from_wire(held.rdatas[0]).types == types
        ):
            record = Nsec3(parameters, int(denial.opt_out), b"", types)
            zone.hashed.put(key, {rtypes.NSEC3: RRset(owner, rtypes.NSEC3, denial.ttl, (record.to_wire(),))})
    for key, node in _with_predecessors(zone.hashed, list(zone.hashed.touched), rtypes.NSEC3).items():
        following = nsec3.hash_in_owner(owner_of(after_in_chain(zone.hashed, key, rtypes.NSEC3)), zone.apex)
        rrset = node[rtypes.NSEC3]
        if (linked := structs.replace(Nsec3.from_wire(rrset.rdatas[0]), next_hash=following).to_wire()) != rrset.rdatas[
            0
        ]:
            zone.hashed.put(key, {rtypes.NSEC3: structs.replace(rrset, rdatas=(linked,))})

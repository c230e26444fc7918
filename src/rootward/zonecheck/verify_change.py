"""Verify a change to a zone that verified before it, from what the zone now publishes."""

from collections.abc import Iterable, Iterator

from rootward.dnssec import nsec3
from rootward.dnssec.affected_names import affected_names, after_in_chain, before_in_chain, nsec3_types, with_ancestors
from rootward.dnssec.signatures import KeySet
from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.wire import fields, names, rtypes
from rootward.wire.records import Nsec3, Nsec3Param
from rootward.wire.rrset import RRset, subject
from rootward.zone.changes import Editable
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import role_of
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import zone_keys
from rootward.zonecheck.verify_chain import NsecRun, wrong_bitmap
from rootward.zonecheck.verify_signatures import SignatureAudit


def verify_change(zone: Editable, now: int) -> Iterator[Finding]:
    apex, owners = Zone.of_apex(zone.nodes.get(names.sort_key(zone.apex)) or {}), affected_names(zone)
    keys = zone_keys(apex)
    audit = SignatureAudit(KeySet(zone.apex, keys), frozenset(k.algorithm for k in keys if not k.is_revoked), now, None)
    changed = list(_changed(zone, owners))
    for rrset in audit.sift([rrset for rrset, is_own in changed if is_own]):
        yield from audit.check(rrset, is_own=True)
    for rrset in (rrset for rrset, is_own in changed if not is_own):
        yield from audit.check(rrset, is_own=False)
    if listed := apex.apex_rdatas(rtypes.NSEC3PARAM):
        yield from _check_nsec3(zone, owners, Nsec3Param.from_wire(listed[0]))
        return
    for key in owners:
        yield from _check_nsec(zone, key)


def _changed(zone: Editable, keys: Iterable[bytes]) -> Iterator[tuple[RRset, bool]]:
    """The RRsets that are new or have a new standing, and whether each is the zone's own."""
    for table, touched in ((zone.nodes, keys), (zone.hashed, zone.hashed.touched)):
        for key in touched:
            if node := table.get(key):
                own, before = (
                    node if table is zone.hashed else role_of(zone, key, node).own_types,
                    table.before(key),
                )
                for rtype, rrset in node.items():
                    if rrset != before.get(rtype) or (rtype in own) != bool(rrset.signatures):
                        yield rrset, rtype in own


def _check_nsec(zone: Editable, key: bytes) -> Iterator[Finding]:
    run = NsecRun()
    for node in (before_in_chain(zone.nodes, key, rtypes.NSEC), zone.nodes.get(key)):
        if node:
            yield from run.add(node, role_of(zone, names.sort_key(owner_of(node)), node))
    yield from run.join(NsecRun(owner_of(after_in_chain(zone.nodes, key, rtypes.NSEC))))


def _record(node: Node) -> Nsec3:
    return Nsec3.from_wire(node[rtypes.NSEC3].rdatas[0])


def _check_nsec3(zone: Editable, owners: dict[bytes, bytes], parameters: Nsec3Param) -> Iterator[Finding]:
    for name in with_ancestors(owners.values(), zone.apex):
        key = names.sort_key(nsec3.hashed_owner(nsec3.hash_name(name, parameters), zone.apex))
        own, before = zone.hashed.get(key), before_in_chain(zone.hashed, key, rtypes.NSEC3)
        types = nsec3_types(zone, name, owners, parameters, opt_out=_record(before).opts_out)
        where = subject(name, rtypes.NSEC3)
        if own is None and types is not None:
            yield faults.DENIAL_MISSING(*where, detail="")
        elif own and types is None:
            yield faults.DENIAL_UNEXPECTED(*where, cause="is the hash of no name in the zone")
        elif own and types is not None and _record(own).types != types:
            yield wrong_bitmap(where, _record(own).types, types)
        for node in filter(None, (before, own)):
            following = owner_of(after_in_chain(zone.hashed, names.sort_key(owner_of(node)), rtypes.NSEC3))
            if (found := _record(node).next_hash) != nsec3.hash_in_owner(following, zone.apex):
                yield faults.DENIAL_CHAIN_BROKEN(
                    *where, found=fields.to_base32hex(found), expected=names.to_text(following)
                )

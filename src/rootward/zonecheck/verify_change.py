"""Verify a change to a zone that verified before it, from what the zone now publishes."""

from collections.abc import Iterable, Iterator

from rootward.dnssec import nsec3
from rootward.dnssec.affected_names import affected_names, after_in_chain, before_in_chain, nsec3_types, with_ancestors
from rootward.dnssec.signatures import KeySet
from rootward.findings import signing as faults
from rootward.findings.model import Finding
from rootward.wire import fields, names, rtypes
from rootward.wire.records import Dnskey, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset, subject
from rootward.zone.changes import Editable
from rootward.zone.nodes import Node, owner_of
from rootward.zone.spans import role_of
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import zone_keys
from rootward.zonecheck.verify_chain import NsecSegment, wrong_bitmap
from rootward.zonecheck.verify_signatures import SignatureChecker


def verify_change(zone: Editable, now: int) -> Iterator[Finding]:
    """Verify the signatures that a change has touched, and the denial chain around the names that it affects."""
    apex = Zone.of_apex(zone.nodes.get(names.sort_key(zone.apex)) or {})
    owners = affected_names(zone)
    yield from _check_signatures(zone, owners, zone_keys(apex), now)
    if nsec3_parameters := apex.apex_rdatas(rtypes.NSEC3PARAM):
        yield from _check_nsec3(zone, owners, Nsec3Param.from_wire(nsec3_parameters[0]))
        return
    for key in owners:
        yield from _check_nsec(zone, key)


def _check_signatures(zone: Editable, affected: Iterable[bytes], dnskeys: list[Dnskey], now: int) -> Iterator[Finding]:
    algorithms = frozenset(key.algorithm for key in dnskeys if not key.is_revoked)
    checker = SignatureChecker(KeySet(zone.apex, dnskeys), algorithms, now, None)
    changed = list(_changed_rrsets(zone, affected))
    authoritative = [rrset for rrset, is_authoritative in changed if is_authoritative]
    for rrset in checker.fast_check(authoritative):
        yield from checker.check(rrset, is_own=True)
    for rrset, is_authoritative in changed:
        if not is_authoritative:
            yield from checker.check(rrset, is_own=False)


def _changed_rrsets(zone: Editable, affected: Iterable[bytes]) -> Iterator[tuple[RRset, bool]]:
    """The RRsets to verify, and whether each is authoritative.

    They are those that have changed, and those that are signed or unsigned against their name's present role.
    """
    for table, keys in ((zone.nodes, affected), (zone.hashed, zone.hashed.touched)):
        for key in keys:
            node = table.get(key)
            if not node:
                continue
            authoritative_types = node if table is zone.hashed else role_of(zone, key, node).own_types
            before = table.before(key)
            for rtype, rrset in node.items():
                is_authoritative = rtype in authoritative_types
                if rrset != before.get(rtype) or is_authoritative != bool(rrset.signatures):
                    yield rrset, is_authoritative


def _check_nsec(zone: Editable, key: bytes) -> Iterator[Finding]:
    """Check the NSEC chain from the name before a sort key to the name after it."""
    segment = NsecSegment()
    for node in (before_in_chain(zone.nodes, key, rtypes.NSEC), zone.nodes.get(key)):
        if node:
            role = role_of(zone, names.sort_key(owner_of(node)), node)
            yield from segment.add(node, role)
    next_name = owner_of(after_in_chain(zone.nodes, key, rtypes.NSEC))
    yield from segment.join(NsecSegment(next_name))


def _nsec3_in(node: Node) -> Nsec3:
    return Nsec3.from_wire(node[rtypes.NSEC3].rdatas[0])


def _check_nsec3(zone: Editable, owners: dict[bytes, bytes], parameters: Nsec3Param) -> Iterator[Finding]:
    """Check the NSEC3 record of each name and ancestor, and the record before it in the chain."""
    for name in with_ancestors(owners.values(), zone.apex):
        key = names.sort_key(nsec3.hashed_owner(nsec3.hash_name(name, parameters), zone.apex))
        matching = zone.hashed.get(key)
        predecessor = before_in_chain(zone.hashed, key, rtypes.NSEC3)
        types = nsec3_types(zone, name, owners, parameters, opt_out=_nsec3_in(predecessor).opts_out)
        where = subject(name, rtypes.NSEC3)
        if matching is None and types is not None:
            yield faults.DENIAL_MISSING(*where, detail="")
        elif matching and types is None:
            yield faults.DENIAL_UNEXPECTED(*where, cause="is the hash of no name in the zone")
        elif matching and types is not None and _nsec3_in(matching).types != types:
            yield wrong_bitmap(where, _nsec3_in(matching).types, types)

        for node in filter(None, (predecessor, matching)):
            next_owner = owner_of(after_in_chain(zone.hashed, names.sort_key(owner_of(node)), rtypes.NSEC3))
            next_hash = _nsec3_in(node).next_hash
            if next_hash != nsec3.hash_in_owner(next_owner, zone.apex):
                yield faults.DENIAL_CHAIN_BROKEN(
                    *where, found=fields.to_base32hex(next_hash), expected=names.to_text(next_owner)
                )

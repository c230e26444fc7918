"""Find content that makes a secondary with default settings refuse the whole zone.

Each rule is what BIND 9.18 or Knot 3.2 was seen to do. NSD 4.6 refuses nothing that both take,
but it does not load some of this content from a zone file.
A fault that is an error in any zone is left to `content`.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum, auto

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.dnssec.affected_names import at_and_below
from rootward.findings import content as faults
from rootward.findings.model import Fault, Finding
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3Param, type_covered
from rootward.wire.rrset import RRset
from rootward.zone.changes import Editable
from rootward.zone.nodes import Node, NodeTable, owner_of, pack, unpack
from rootward.zone.spans import NodeRole, role_of
from rootward.zone.zone import Zone, ZoneView
from rootward.zonecheck import portable_rdata
from rootward.zonecheck.portable_rdata import BIND, KNOT

_MAX_RECORDS_PER_TYPE = 100
_MAX_TYPES_PER_NAME = 100
"""Both are BIND's defaults."""
_SURELY_FEW_TYPES = _MAX_TYPES_PER_NAME // 2 - 1
"""So many types fit even when NSEC is added and each gets signatures."""

_HAVE_PLACEMENT_RULES = frozenset({rtypes.CNAME, rtypes.DNAME, rtypes.SOA})
_LEGACY_BESIDE_CNAME = {rtypes.KEY: (KNOT,), rtypes.SIG: (KNOT,), rtypes.NXT: (BIND, KNOT)}
"""RFC 2181 §10.1 allows these types beside a CNAME, but these servers do not."""
_NOT_LOADED_BY_NSD = frozenset(
    {faults.REFUSED_BELOW_DNAME, faults.REFUSED_BESIDE_CNAME, faults.REFUSED_SEVERAL_RECORDS, faults.REFUSED_HIDDEN_SOA}
)
_TOLERATED_BY_NSD = frozenset({rtypes.SIG, rtypes.NXT, rtypes.NSEC3PARAM})


class SigningKind(Enum):
    """How a zone is signed, or is about to be. The signer's records count towards BIND's limit of types."""

    UNSIGNED = auto()
    NSEC = auto()
    NSEC3 = auto()


class Refusal(Struct, frozen=True):
    """One reason to refuse a zone, and the servers that do."""

    fault: Fault
    servers: tuple[str, ...]
    owner: bytes
    rtype: int | None = None
    """None if the fault is of the name as a whole."""
    record: bytes = b""
    cause: str = ""
    """What is wrong inside `record`."""

    def to_finding(self) -> Finding:
        rtype = "" if self.rtype is None else rtypes.to_text(self.rtype)
        finding = self.fault(names.to_text(self.owner), rtype, servers=" or ".join(self.servers), cause=self.cause)
        if self.fault in _NOT_LOADED_BY_NSD and self.rtype not in _TOLERATED_BY_NSD:
            return replace(finding, message=f"{finding.message} NSD does not load the zone from a file.")
        return finding

    def identities(self) -> set[tuple[object, ...]]:
        """For each server, what tells this refusal from the others at its name."""
        return {(server, self.fault.code, self.rtype, self.record) for server in self.servers}


def signing_of(zone: ZoneView) -> SigningKind:
    apex = zone.nodes.get(names.sort_key(zone.apex)) or {}
    if rtypes.DNSKEY not in apex:
        return SigningKind.UNSIGNED
    if rtypes.NSEC3PARAM in apex:
        return SigningKind.NSEC3
    return SigningKind.NSEC


def check_node(node: Node, role: NodeRole, apex: bytes, signing: SigningKind) -> list[Refusal]:
    """The refusals that a node shows by itself. Every node passes through here, so rare rules are guarded."""
    refusals = check_rrsets(node.values())
    if rtypes.NS in node and names.is_wildcard(node[rtypes.NS].owner) and node[rtypes.NS].rdatas:
        refusals.append(Refusal(faults.REFUSED_WILDCARD_NS, (BIND,), owner_of(node), rtypes.NS))
    if not _HAVE_PLACEMENT_RULES.isdisjoint(node):
        refusals += _check_placement(node, role, apex)
    may_be_crowded = len(node) > _SURELY_FEW_TYPES or rtypes.SIG in node
    if may_be_crowded and _count_rrsets(node, role, signing) > _MAX_TYPES_PER_NAME:
        refusals.append(Refusal(faults.REFUSED_TOO_MANY_TYPES, (BIND,), owner_of(node)))
    return refusals


def check_rrsets(rrsets: Iterable[RRset]) -> list[Refusal]:
    """The refusals for the number and the data of records and signatures."""
    refusals = []
    for rrset in rrsets:
        if rrset.rtype in portable_rdata.RULES or len(rrset.rdatas) > _MAX_RECORDS_PER_TYPE:
            refusals += _check_records(rrset.owner, rrset.rtype, rrset.rdatas)
        if rrset.signatures:
            refusals += _check_records(rrset.owner, rtypes.RRSIG, rrset.signatures)
    return refusals


def check_below_dnames(zone: Zone, dname_keys: Iterable[bytes]) -> Iterator[Finding]:
    """A finding for each name below one of the DNAMEs. `dname_keys` are their sort keys, in canonical order."""
    keys = zone.nodes.keys
    index = 0
    for dname_key in dname_keys:
        index = max(index, bisect_right(keys, dname_key))  # A name below two DNAMEs is reported once.
        while index < len(keys) and keys[index].startswith(dname_key):
            yield _below_dname(unpack(zone.nodes.packed[index])).to_finding()
            index += 1


def check_change(zone: Editable) -> Iterator[Finding]:
    """The refusals that a change introduces. A refusal that the zone had before does not block renewal or repair."""
    signing = signing_of(zone)
    for key, node in _affected_nodes(zone).items():
        if refusals := _check_in_zone(zone, key, node, signing):
            yield from _introduced(refusals, _check_before(zone, key))
    for key in zone.hashed.touched:
        node = zone.hashed.get(key) or {}
        if refusals := check_rrsets(node.values()):
            yield from _introduced(refusals, check_rrsets(zone.hashed.before(key).values()))


def has_records(node: Node, rtype: int) -> bool:
    """Whether the node has records of the type, and not only signatures for them."""
    return rtype in node and bool(node[rtype].rdatas)


def _check_records(owner: bytes, rtype: int, rdatas: tuple[bytes, ...]) -> list[Refusal]:
    refusals = []
    if len(rdatas) > _MAX_RECORDS_PER_TYPE and _largest_group(rtype, rdatas) > _MAX_RECORDS_PER_TYPE:
        refusals.append(Refusal(faults.REFUSED_TOO_MANY_RECORDS, (BIND,), owner, rtype))
    if rule := portable_rdata.RULES.get(rtype):
        for data in rdatas:
            if not portable_rdata.is_well_formed(rtype, data):
                continue
            if cause := rule.check(data):
                refusals.append(Refusal(faults.REFUSED_RECORD_DATA, (rule.server,), owner, rtype, data, cause))
    return refusals


def _check_placement(node: Node, role: NodeRole, apex: bytes) -> Iterator[Refusal]:
    """Check which types may share a name, and where. Secondaries apply these rules to occluded names too."""
    owner = owner_of(node)
    present = {rtype: rrset.rdatas for rtype, rrset in node.items() if rrset.rdatas}
    if len(owner) == len(apex):
        yield from _check_nsec3_parameters(owner, present.get(rtypes.NSEC3PARAM, ()))
        if rtypes.DNAME in present and rtypes.NSEC3PARAM in present:
            yield Refusal(faults.REFUSED_DNAME_AND_NSEC3, (KNOT,), owner, rtypes.DNAME)
    elif rtypes.DNAME in present and rtypes.NS in present:
        yield Refusal(faults.REFUSED_DNAME_AND_NS, (KNOT,), owner, rtypes.DNAME)
    if rtypes.CNAME in present:
        for rtype in sorted(present.keys() - {rtypes.CNAME, rtypes.NSEC}):
            if rtype in _LEGACY_BESIDE_CNAME:
                yield Refusal(faults.REFUSED_BESIDE_CNAME, _LEGACY_BESIDE_CNAME[rtype], owner, rtype)
            elif role.is_hidden:
                yield Refusal(faults.REFUSED_BESIDE_CNAME, (BIND, KNOT), owner, rtype)
    if role.is_hidden:
        for rtype in (rtypes.CNAME, rtypes.DNAME):
            if len(present.get(rtype, ())) > 1:
                yield Refusal(faults.REFUSED_SEVERAL_RECORDS, (BIND, KNOT), owner, rtype)
        if rtypes.SOA in present:
            yield Refusal(faults.REFUSED_HIDDEN_SOA, (BIND,), owner, rtypes.SOA)


def _check_nsec3_parameters(apex: bytes, rdatas: tuple[bytes, ...]) -> Iterator[Refusal]:
    """Check the NSEC3PARAM RRset.

    BIND needs one record with a known algorithm. Knot needs there to be only one record, and lets algorithm 0 pass.
    """
    if len(rdatas) > 1:
        yield Refusal(faults.REFUSED_SEVERAL_RECORDS, (KNOT,), apex, rtypes.NSEC3PARAM)
    algorithms = {Nsec3Param.from_wire(data).hash_algorithm for data in rdatas}
    if algorithms and nsec3.SHA1 not in algorithms:
        servers = (BIND,) if algorithms == {0} else (BIND, KNOT)
        yield Refusal(faults.REFUSED_NSEC3_ALGORITHM, servers, apex, rtypes.NSEC3PARAM)


def _largest_group(rtype: int, rdatas: tuple[bytes, ...]) -> int:
    """How many records BIND would hold together. It keeps SIG records apart by the type that they cover."""
    if rtype == rtypes.SIG:
        return max(Counter(map(type_covered, rdatas)).values())
    return len(rdatas)


def _count_rrsets(node: Node, role: NodeRole, signing: SigningKind) -> int:
    """How many RRsets BIND holds at the name once it is signed. The signatures of each type count as one more."""
    with_records = {rtype for rtype, rrset in node.items() if rrset.rdatas}
    with_signatures = {rtype for rtype, rrset in node.items() if rrset.signatures}
    if signing is SigningKind.NSEC and not role.is_hidden:
        with_records.add(rtypes.NSEC)
    if signing is not SigningKind.UNSIGNED:
        with_signatures |= {rtype for rtype in with_records if rtype in role.own_types}
    covered_by_sig = set(map(type_covered, node[rtypes.SIG].rdatas)) if rtypes.SIG in node else set()
    return len(with_records - {rtypes.SIG}) + len(with_signatures) + len(covered_by_sig)


def _below_dname(node: Node) -> Refusal:
    return Refusal(faults.REFUSED_BELOW_DNAME, (KNOT,), owner_of(node))


def _affected_nodes(zone: Editable) -> dict[bytes, Node]:
    """The changed nodes by sort key, and all below a name that has gained or lost a DNAME or a delegation."""
    affected: dict[bytes, Node] = {}
    for key in zone.nodes.touched:
        before = zone.nodes.before(key)
        after = zone.nodes.get(key) or {}
        if _occluding_types(before) != _occluding_types(after):
            affected.update(at_and_below(zone.nodes, key))
        elif after and after != before:
            affected[key] = after
    return affected


def _occluding_types(node: Node) -> list[int]:
    return [rtype for rtype in (rtypes.NS, rtypes.DNAME) if has_records(node, rtype)]


def _check_in_zone(zone: ZoneView, key: bytes, node: Node, signing: SigningKind) -> list[Refusal]:
    """All the refusals at one name. Of the rest of the zone, it reads only the name's ancestors."""
    role = role_of(zone, key, node)
    refusals = check_node(node, role, zone.apex, signing)
    if role.is_hidden:
        ancestors = (zone.nodes.get(above) or {} for above in _keys_above(zone.apex, owner_of(node)))
        if any(has_records(ancestor, rtypes.DNAME) for ancestor in ancestors):
            refusals.append(_below_dname(node))
    return refusals


def _check_before(zone: Editable, key: bytes) -> list[Refusal]:
    """The refusals that a name had when the change began."""
    node = zone.nodes.before(key)
    if not node:
        return []
    name_and_ancestors = {}
    for sort_key in [*_keys_above(zone.apex, owner_of(node)), key]:
        if earlier_node := zone.nodes.before(sort_key):
            name_and_ancestors[sort_key] = pack(earlier_node)
    earlier = Zone(zone.apex, NodeTable.of(name_and_ancestors), NodeTable([], []))
    return _check_in_zone(earlier, key, node, signing_of(earlier))


def _keys_above(apex: bytes, name: bytes) -> list[bytes]:
    """The sort keys of a name's ancestors, from the apex down."""
    return [names.sort_key(ancestor) for ancestor in [apex, *names.descent(apex, name)][:-1]]


def _introduced(refusals: list[Refusal], earlier: list[Refusal]) -> Iterator[Finding]:
    """A finding for each refusal that is not among the earlier ones."""
    known = {identity for refusal in earlier for identity in refusal.identities()}
    return (refusal.to_finding() for refusal in refusals if not refusal.identities() <= known)

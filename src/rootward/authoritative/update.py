"""Carry out a dynamic update (RFC 2136 §3), as far as its key's grants allow (RFC 3007 §3)."""

from collections.abc import Sequence

from msgspec import Struct, structs

from rootward.wire import names, rdata, rtypes, times
from rootward.wire.errors import TextError
from rootward.wire.message import ANY_CLASS, NO_CLASS, Message, Rcode, Record
from rootward.wire.records import Soa
from rootward.wire.rrset import IN, serial_of, subject
from rootward.zone.changes import Editable, add_record, remove_record
from rootward.zone.nodes import Node

_OF_THE_SIGNER = frozenset({rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3})
_OF_THE_SIGNER_AT_APEX = _OF_THE_SIGNER | {rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY, rtypes.NSEC3PARAM, rtypes.ZONEMD}
_BESIDE_CNAME = frozenset({rtypes.CNAME, rtypes.NSEC, rtypes.KEY, rtypes.SIG, rtypes.NXT})
_OF_A_CUT = frozenset({rtypes.SOA, rtypes.NS, rtypes.DS, rtypes.DNAME, rtypes.CDS, rtypes.CDNSKEY})
_WKS = rtypes.BY_MNEMONIC["WKS"]


class Rejected(Exception):
    def __init__(self, rcode: Rcode, cause: str) -> None:
        super().__init__(cause)
        self.rcode = rcode


class Grant(Struct, frozen=True):
    """With no names and no subtrees, it is for the whole zone. With no types, it is for all."""

    owners: frozenset[bytes] = frozenset()
    subtrees: frozenset[bytes] = frozenset()
    types: frozenset[int] = frozenset()
    excluded: frozenset[int] = frozenset()

    def for_own_name(self, name: bytes) -> "Grant | None":
        """RFC 3007 §3.1.1: unless the types say so, a key may not make its name a cut."""
        excluded = frozenset() if self.types else _OF_A_CUT
        return Grant(frozenset({name}), types=self.types, excluded=excluded) if self.allows(name, None) else None

    def allows(self, owner: bytes, rtype: int | None) -> bool:
        """With no type: whether it allows anything at that name."""
        is_here = owner in self.owners or not self.subtrees.isdisjoint(names.ancestry(owner))
        return (
            rtype not in self.excluded
            and (is_here or not (self.owners or self.subtrees))
            and (rtype in self.types or not (self.types and rtype))
        )


def apply_update(zone: Editable, update: Message, grants: Sequence[Grant]) -> None:
    """Raises Rejected, after which the change must be abandoned."""
    _check_prerequisites(zone, update.answer)
    for record in update.authority:
        _prescan(zone, record)
    nodes: dict[bytes, Node] = {}
    for record in update.authority:
        key = names.sort_key(record.owner)
        node = nodes[key] = nodes[key] if key in nodes else zone.nodes.get(key) or {}
        _apply(node, record, grants, is_apex=len(record.owner) == len(zone.apex))
    for key, node in nodes.items():
        if node != (zone.nodes.get(key) or {}):
            zone.nodes.put(key, node)


def _about(record: Record) -> str:
    return " ".join(subject(record.owner, record.rtype))


def _check_zone(zone: Editable, record: Record) -> None:
    if not names.is_within(record.owner, zone.apex):
        raise Rejected(Rcode.NOTZONE, f"{names.to_text(record.owner)} is outside the zone")


def _held(zone: Editable, owner: bytes, rtype: int) -> set[bytes]:
    node = zone.nodes.get(names.sort_key(owner)) or {}
    if rtype == rtypes.RRSIG:
        return {rdata.canonical(rtype, data) for rrset in node.values() for data in rrset.signatures}
    return {
        rdata.canonical(r.rtype, data) for r in node.values() if rtype in (r.rtype, rtypes.ANY) for data in r.rdatas
    }


def _check_prerequisites(zone: Editable, records: list[Record]) -> None:
    """§3.2."""
    expected: dict[tuple[bytes, int], set[bytes]] = {}
    for record in records:
        is_bare = record.rclass in (ANY_CLASS, NO_CLASS)
        if record.ttl or (record.rdata if is_bare else record.rclass != IN or not rtypes.is_data(record.rtype)):
            raise Rejected(Rcode.FORMERR, f"the prerequisite for {_about(record)} is malformed")
        _check_zone(zone, record)
        is_name = record.rtype == rtypes.ANY
        if not is_bare:
            expected.setdefault((record.owner.lower(), record.rtype), set()).add(
                rdata.canonical(record.rtype, record.rdata)
            )
        elif record.rclass == ANY_CLASS and not _held(zone, record.owner, record.rtype):
            raise Rejected(Rcode.NXDOMAIN if is_name else Rcode.NXRRSET, f"{_about(record)} does not exist")
        elif record.rclass == NO_CLASS and _held(zone, record.owner, record.rtype):
            raise Rejected(Rcode.YXDOMAIN if is_name else Rcode.YXRRSET, f"{_about(record)} exists")
    for (owner, rtype), rdatas in expected.items():
        if _held(zone, owner, rtype) != rdatas:
            raise Rejected(Rcode.NXRRSET, "{} {} is not as the prerequisite says".format(*subject(owner, rtype)))


def _prescan(zone: Editable, record: Record) -> None:
    """§3.4.1. Data is checked as a zone file's is, so that no secondary refuses the zone for it."""
    _check_zone(zone, record)
    is_data = rtypes.is_data(record.rtype)
    is_sound = {
        IN: is_data and record.ttl <= times.MAX_TTL,
        ANY_CLASS: (is_data or record.rtype == rtypes.ANY) and not record.ttl and not record.rdata,
        NO_CLASS: is_data and not record.ttl,
    }.get(record.rclass, False)
    try:
        if is_sound and record.rclass != ANY_CLASS:
            rdata.check(record.rtype, record.rdata)
    except TextError as error:
        raise Rejected(Rcode.FORMERR, f"{_about(record)}: {error}") from None
    if not is_sound:
        raise Rejected(Rcode.FORMERR, f"the change to {_about(record)} is malformed")


def _apply(node: Node, record: Record, grants: Sequence[Grant], *, is_apex: bool) -> None:
    """§3.4.2. The apex keeps its SOA and its last NS record."""
    reserved = _OF_THE_SIGNER_AT_APEX if is_apex else _OF_THE_SIGNER
    essential = {rtypes.SOA, rtypes.NS} if is_apex else set()
    if record.rtype in reserved:
        raise Rejected(Rcode.REFUSED, f"{_about(record)} is the signer's to change")
    types = node.keys() - reserved - essential if record.rtype == rtypes.ANY else {record.rtype}
    for rtype in (None, *types):
        if not any(grant.allows(record.owner.lower(), rtype) for grant in grants):
            raise Rejected(Rcode.REFUSED, "no grant covers {} {}".format(*subject(record.owner, rtype or record.rtype)))
    if record.rclass == IN:
        _add(node, record)
    elif record.rclass == ANY_CLASS:
        for rtype in types - essential:
            node.pop(rtype, None)
    elif record.rtype not in essential or len(node[record.rtype].rdatas) > 1:
        remove_record(node, record.rtype, record.rdata)
        if record.rtype in node and not node[record.rtype].rdatas:
            del node[record.rtype]


def _add(node: Node, record: Record) -> None:
    """§3.4.2.2, and RFC 6672 §5.2 for DNAME."""
    rtype, held = record.rtype, node.get(record.rtype)
    if node.keys() - _BESIDE_CNAME if rtype == rtypes.CNAME else rtypes.CNAME in node and rtype not in _BESIDE_CNAME:
        return
    if rtype == rtypes.SOA and not (held and times.serial_lt(serial_of(held), Soa.from_wire(record.rdata).serial)):
        return
    if held and rtype in (rtypes.SOA, rtypes.CNAME, rtypes.DNAME, _WKS):
        others = [data for data in held.rdatas if rtype == _WKS and data[:5] != record.rdata[:5]]
        node[rtype] = structs.replace(held, rdatas=tuple(others))
    add_record(node, record.owner, rtype, record.ttl, record.rdata)

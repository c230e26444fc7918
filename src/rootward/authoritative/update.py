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

_SIGNER_TYPES = frozenset({rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3})
"""The types that only the signer may change."""
_SIGNER_APEX_TYPES = _SIGNER_TYPES | {rtypes.DNSKEY, rtypes.CDS, rtypes.CDNSKEY, rtypes.NSEC3PARAM, rtypes.ZONEMD}
_ESSENTIAL_APEX_TYPES = frozenset({rtypes.SOA, rtypes.NS})
_ALLOWED_BESIDE_CNAME = frozenset({rtypes.CNAME, rtypes.NSEC, rtypes.KEY, rtypes.SIG, rtypes.NXT})
_ZONE_CUT_TYPES = frozenset({rtypes.SOA, rtypes.NS, rtypes.DS, rtypes.DNAME, rtypes.CDS, rtypes.CDNSKEY})
_SINGLETON_TYPES = frozenset({rtypes.SOA, rtypes.CNAME, rtypes.DNAME})
_WKS = rtypes.BY_MNEMONIC["WKS"]
_WKS_SERVICE_SIZE = 5
"""A WKS record starts with an address and a protocol. It replaces the record that has the same."""


class Rejected(Exception):
    """An update cannot be applied. `rcode` is for the response, and the exception's text says why."""

    def __init__(self, rcode: Rcode, cause: str) -> None:
        super().__init__(cause)
        self.rcode = rcode


class Grant(Struct, frozen=True):
    """The names and types that a key may change.

    With no owners and no subtrees, a grant is for the whole zone. With no types, it is for all but those `excluded`.
    """

    owners: frozenset[bytes] = frozenset()
    subtrees: frozenset[bytes] = frozenset()
    types: frozenset[int] = frozenset()
    excluded: frozenset[int] = frozenset()

    def for_own_name(self, name: bytes) -> "Grant | None":
        """This grant, narrowed to a key's own name. None if the grant does not cover that name.

        RFC 3007 §3.1.1: unless the types say so, a key may not make its name a zone cut.
        """
        if not self.allows(name, None):
            return None
        excluded = frozenset() if self.types else _ZONE_CUT_TYPES
        return Grant(frozenset({name}), types=self.types, excluded=excluded)

    def allows(self, owner: bytes, rtype: int | None) -> bool:
        """Whether the grant covers an RRset or, with no type, anything at that name."""
        if rtype in self.excluded:
            return False
        if rtype and self.types and rtype not in self.types:
            return False
        if not self.owners and not self.subtrees:
            return True
        return owner in self.owners or not self.subtrees.isdisjoint(names.ancestry(owner))


def apply_update(zone: Editable, update: Message, grants: Sequence[Grant]) -> None:
    """Check an UPDATE message, and make its changes in the zone.

    Raises Rejected, after which the caller must abandon the transaction.
    """
    prerequisites = update.answer
    changes = update.authority
    _check_prerequisites(zone, prerequisites)
    for record in changes:
        _prescan(zone, record)
    edited: dict[bytes, Node] = {}
    for record in changes:
        key = names.sort_key(record.owner)
        if key not in edited:
            edited[key] = zone.nodes.get(key) or {}
        _apply(edited[key], record, grants, is_apex=len(record.owner) == len(zone.apex))
    for key, node in edited.items():
        original = zone.nodes.get(key) or {}
        if node != original:
            zone.nodes.put(key, node)


def _describe(owner: bytes, rtype: int) -> str:
    return " ".join(subject(owner, rtype))


def _about(record: Record) -> str:
    return _describe(record.owner, record.rtype)


def _check_in_zone(zone: Editable, record: Record) -> None:
    if not names.is_within(record.owner, zone.apex):
        raise Rejected(Rcode.NOTZONE, f"{names.to_text(record.owner)} is outside the zone")


def _current_rdatas(zone: Editable, owner: bytes, rtype: int) -> set[bytes]:
    """The data that the zone has for a name and a type, which may be ANY, in canonical form."""
    node = zone.nodes.get(names.sort_key(owner)) or {}
    rdatas: set[bytes] = set()
    for rrset in node.values():
        if rtype == rtypes.RRSIG:
            rdatas.update(rdata.canonical(rtypes.RRSIG, data) for data in rrset.signatures)
        elif rtype in (rrset.rtype, rtypes.ANY):
            rdatas.update(rdata.canonical(rrset.rtype, data) for data in rrset.rdatas)
    return rdatas


def _check_prerequisites(zone: Editable, records: list[Record]) -> None:
    """Raise Rejected unless the zone meets every prerequisite (§3.2)."""
    expected: dict[tuple[bytes, int], set[bytes]] = {}
    for record in records:
        if not _is_valid_prerequisite(record):
            raise Rejected(Rcode.FORMERR, f"the prerequisite for {_about(record)} is malformed")
        _check_in_zone(zone, record)
        if record.rclass == IN:
            rdatas = expected.setdefault((record.owner.lower(), record.rtype), set())
            rdatas.add(rdata.canonical(record.rtype, record.rdata))
        else:
            _check_existence(zone, record)
    for (owner, rtype), rdatas in expected.items():
        if _current_rdatas(zone, owner, rtype) != rdatas:
            raise Rejected(Rcode.NXRRSET, f"{_describe(owner, rtype)} is not as the prerequisite says")


def _is_valid_prerequisite(record: Record) -> bool:
    if record.ttl:
        return False
    if record.rclass in (ANY_CLASS, NO_CLASS):
        return not record.rdata
    return record.rclass == IN and rtypes.is_data(record.rtype)


def _check_existence(zone: Editable, record: Record) -> None:
    """Check that a name or an RRset exists (class ANY), or that it does not (class NONE)."""
    exists = bool(_current_rdatas(zone, record.owner, record.rtype))
    is_about_name = record.rtype == rtypes.ANY
    if record.rclass == ANY_CLASS and not exists:
        rcode = Rcode.NXDOMAIN if is_about_name else Rcode.NXRRSET
        raise Rejected(rcode, f"{_about(record)} does not exist")
    if record.rclass == NO_CLASS and exists:
        rcode = Rcode.YXDOMAIN if is_about_name else Rcode.YXRRSET
        raise Rejected(rcode, f"{_about(record)} exists")


def _prescan(zone: Editable, record: Record) -> None:
    """Raise Rejected for a change that is malformed or outside the zone (§3.4.1).

    Data is checked as a zone file's is, so that no secondary refuses the zone for it.
    """
    _check_in_zone(zone, record)
    if not _is_valid_change(record):
        raise Rejected(Rcode.FORMERR, f"the change to {_about(record)} is malformed")
    if record.rclass == ANY_CLASS:
        return
    try:
        rdata.check(record.rtype, record.rdata)
    except TextError as error:
        raise Rejected(Rcode.FORMERR, f"{_about(record)}: {error}") from None


def _is_valid_change(record: Record) -> bool:
    is_data = rtypes.is_data(record.rtype)
    if record.rclass == IN:  # Add a record.
        return is_data and record.ttl <= times.MAX_TTL
    if record.rclass == ANY_CLASS:  # Delete an RRset, or all RRsets at a name.
        return (is_data or record.rtype == rtypes.ANY) and not record.ttl and not record.rdata
    if record.rclass == NO_CLASS:  # Delete a record.
        return is_data and not record.ttl
    return False


def _apply(node: Node, record: Record, grants: Sequence[Grant], *, is_apex: bool) -> None:
    """Make one change in a node, if the grants allow it (§3.4.2). The apex keeps its SOA and its last NS record."""
    reserved = _SIGNER_TYPES
    essential: frozenset[int] = frozenset()
    if is_apex:
        reserved = _SIGNER_APEX_TYPES
        essential = _ESSENTIAL_APEX_TYPES
    if record.rtype in reserved:
        raise Rejected(Rcode.REFUSED, f"{_about(record)} is the signer's to change")

    affected_types = {record.rtype}
    if record.rtype == rtypes.ANY:
        affected_types = node.keys() - reserved - essential
    _check_grants(record, affected_types, grants)

    if record.rclass == IN:
        _add(node, record)
    elif record.rclass == ANY_CLASS:
        for rtype in affected_types - essential:
            node.pop(rtype, None)
    elif record.rtype not in essential or len(node[record.rtype].rdatas) > 1:
        remove_record(node, record.rtype, record.rdata)
        if record.rtype in node and not node[record.rtype].rdatas:
            del node[record.rtype]


def _check_grants(record: Record, affected_types: set[int], grants: Sequence[Grant]) -> None:
    """Raise Rejected unless grants cover the record's name, and each of these types at that name."""
    owner = record.owner.lower()
    for rtype in (None, *affected_types):
        if not any(grant.allows(owner, rtype) for grant in grants):
            raise Rejected(Rcode.REFUSED, f"no grant covers {_describe(record.owner, rtype or record.rtype)}")


def _add(node: Node, record: Record) -> None:
    """Add a record to a node, unless §3.4.2.2 says to ignore it. A DNAME replaces another (RFC 6672 §5.2)."""
    rtype = record.rtype
    existing = node.get(rtype)
    if _conflicts_with_cname(node, rtype):
        return
    if rtype == rtypes.SOA:
        is_newer = existing and times.serial_lt(serial_of(existing), Soa.from_wire(record.rdata).serial)
        if not is_newer:
            return
    if existing and rtype in _SINGLETON_TYPES:
        node[rtype] = structs.replace(existing, rdatas=())
    elif existing and rtype == _WKS:
        service = record.rdata[:_WKS_SERVICE_SIZE]
        others = tuple(data for data in existing.rdatas if data[:_WKS_SERVICE_SIZE] != service)
        node[rtype] = structs.replace(existing, rdatas=others)
    add_record(node, record.owner, rtype, record.ttl, record.rdata)


def _conflicts_with_cname(node: Node, rtype: int) -> bool:
    """Whether adding this type would put a CNAME beside other data."""
    if rtype == rtypes.CNAME:
        return not node.keys() <= _ALLOWED_BESIDE_CNAME
    return rtypes.CNAME in node and rtype not in _ALLOWED_BESIDE_CNAME

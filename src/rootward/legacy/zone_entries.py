"""What signing and verifying agree on: which records are the zone's own, the NXT chain, and the AXFR SIG's data."""

from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from rootward.legacy.dialects import Dialect, keys_in
from rootward.legacy.signatures import Signers, attached, entity_scope, only_by
from rootward.wire import names, rtypes
from rootward.wire.records import Nxt, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.spans import NodeRole, spans
from rootward.zone.zone import Zone


class Entry(NamedTuple):
    """One name of a zone, with its SIGs attached. A zone's entries are in canonical order, so the apex is first."""

    sort_key: bytes
    owner: bytes
    node: Node
    own_types: Container[int]
    """The types for which the zone is authoritative at this name, and which it therefore signs."""
    is_cut: bool

    @property
    def own_rrsets(self) -> list[RRset]:
        """The RRsets for which the zone is authoritative."""
        return [rrset for rtype, rrset in self.node.items() if rrset.rdatas and rtype in self.own_types]


def entries_of(zone: Zone, dialect: Dialect) -> list[Entry]:
    """An entry for each name of the zone that has records, in canonical order."""
    entries = []
    for span in spans(zone):
        for sort_key, stored_node, role, _ in span:
            node = attached(stored_node)
            if not node:
                continue
            owner = next(iter(node.values())).owner
            is_cut = role is NodeRole.DELEGATION
            own_types = dialect.parent_side_types if is_cut else role.own_types
            entries.append(Entry(sort_key, owner, node, own_types, is_cut))
    return entries


def nxt_chain(entries: list[Entry], dialect: Dialect) -> dict[bytes, Nxt]:
    """The NXT record that each name should have, by the name's sort key. Glue has none (draft §4)."""
    in_chain = [
        entry for entry in entries if entry.is_cut or any(rrset.rtype != rtypes.NXT for rrset in entry.own_rrsets)
    ]
    if dialect is Dialect.RFC2065:
        wildcards = {entry.owner.lower() for entry in in_chain if names.is_wildcard(entry.owner)}
        in_chain = [entry for entry in in_chain if not _is_in_wildcard_scope(entry.owner.lower(), wildcards)]
    successors = in_chain[1:] + in_chain[:1]
    chain = {}
    for entry, successor in zip(in_chain, successors, strict=True):
        types = {rtypes.SIG, rtypes.NXT, *(rrset.rtype for rrset in entry.own_rrsets)}
        if entry.is_cut:
            types.add(rtypes.NS)
        chain[entry.sort_key] = Nxt(successor.owner.lower(), frozenset(types))
    return chain


def _is_in_wildcard_scope(name: bytes, wildcards: set[bytes]) -> bool:
    """Whether the name is in the scope of another wildcard, whose NXT then stands for it (RFC 2065 §5.4)."""
    if name == names.ROOT:
        return False
    ancestors = names.ancestry(names.parent(name))
    return any(wildcard != name and wildcard in wildcards for wildcard in map(names.wildcard, ancestors))


def axfr_data(entries: Iterable[Entry], *, with_glue: bool = True) -> bytes:
    """The records that the AXFR SIG is made over (RFC 2065 §4.1.3). What an entity signs is left out.

    The RFC does not settle whether glue and delegations count, so `with_glue` chooses.
    """
    return b"".join(_axfr_parts(list(entries), with_glue))


def _axfr_parts(entries: list[Entry], with_glue: bool) -> Iterator[bytes]:
    for entry in entries:
        for rtype, rrset in sorted(entry.node.items()):
            sigs = sigs_by_zone(entries[0], rrset)
            is_glue_or_delegation = rtype not in entry.own_types
            if rrset.rdatas and (sigs or (with_glue and is_glue_or_delegation)):
                ttl = Rrsig.from_wire(sigs[0]).original_ttl if sigs else rrset.ttl
                yield rrset.canonical_form(rrset.owner, ttl)
                yield RRset(rrset.owner, rtypes.SIG, ttl, sigs).canonical_form(rrset.owner, ttl)


def sigs_by_zone(apex: Entry, rrset: RRset) -> tuple[bytes, ...]:
    """The RRset's SIGs in the zone's name, without those of a signatory at the apex (RFC 2065 §3.2)."""
    name = apex.owner.lower()
    sigs = only_by(name, rrset).signatures
    if rrset.owner.lower() != name or rtypes.KEY not in apex.node or not entity_scope(name)(name, rrset.rtype):
        return sigs
    by_host = Signers.of_entity(apex.node[rtypes.KEY]).own_sigs(rrset).signatures
    by_zone = Signers.of_zone(name, keys_in(apex.node), Dialect.RFC2065).own_sigs(rrset).signatures
    return tuple(data for data in sigs if data in by_zone or data not in by_host)

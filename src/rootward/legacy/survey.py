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
    """One name, with its SIGs attached."""

    key: bytes
    owner: bytes
    node: Node
    own_types: Container[int]
    is_cut: bool

    @property
    def own(self) -> list[RRset]:
        return [rrset for rtype, rrset in self.node.items() if rrset.rdatas and rtype in self.own_types]


def entries(zone: Zone, dialect: Dialect) -> list[Entry]:
    found = []
    for key, node, standing, _ in (item for span in spans(zone) for item in span):
        if node := attached(node):
            is_cut, owner = standing is NodeRole.DELEGATION, next(iter(node.values())).owner
            found.append(Entry(key, owner, node, dialect.own_at_cut if is_cut else standing.own_types, is_cut))
    return found


def chain(all_entries: list[Entry], dialect: Dialect) -> dict[bytes, Nxt]:
    """The NXT record that each name should have, by its key. Glue has none (draft §4)."""
    linked = [e for e in all_entries if e.is_cut or any(rrset.rtype != rtypes.NXT for rrset in e.own)]
    if dialect is Dialect.RFC2065:
        wildcards = {entry.owner.lower() for entry in linked if names.is_wildcard(entry.owner)}
        linked = [entry for entry in linked if not _is_behind(entry.owner.lower(), wildcards)]
    return {
        entry.key: Nxt(
            following.owner.lower(),
            frozenset([rtypes.SIG, rtypes.NXT, *(rrset.rtype for rrset in entry.own), *[rtypes.NS] * entry.is_cut]),
        )
        for entry, following in zip(linked, linked[1:] + linked[:1], strict=True)
    }


def _is_behind(name: bytes, wildcards: set[bytes]) -> bool:
    """RFC 2065 §5.4: a wildcard's NXT stands for every name in its scope."""
    above = names.ancestry(names.parent(name)) if name != names.ROOT else ()
    return any(other != name and other in wildcards for other in map(names.wildcard, above))


def axfr_data(all_entries: Iterable[Entry], *, with_glue: bool = True) -> bytes:
    """RFC 2065 §4.1.3, which does not settle whether glue and delegations count. What an entity signs does not."""
    return b"".join(_axfr_parts(list(all_entries), with_glue))


def _axfr_parts(all_entries: list[Entry], with_glue: bool) -> Iterator[bytes]:
    for entry in all_entries:
        for rtype, rrset in sorted(entry.node.items()):
            sigs = zones_sigs(all_entries[0], rrset)
            if rrset.rdatas and (sigs or (with_glue and rtype not in entry.own_types)):
                ttl = Rrsig.from_wire(sigs[0]).original_ttl if sigs else rrset.ttl
                yield rrset.canonical_form(rrset.owner, ttl)
                yield RRset(rrset.owner, rtypes.SIG, ttl, sigs).canonical_form(rrset.owner, ttl)


def zones_sigs(apex: Entry, rrset: RRset) -> tuple[bytes, ...]:
    """The SIGs in the zone's name, without those of a signatory at the apex (RFC 2065 §3.2)."""
    name = apex.owner.lower()
    sigs = only_by(name, rrset).signatures
    if rrset.owner.lower() != name or rtypes.KEY not in apex.node or not entity_scope(name)(name, rrset.rtype):
        return sigs
    hosts = Signers.of_entity(apex.node[rtypes.KEY]).own_sigs(rrset).signatures
    zones = Signers.of_zone(name, keys_in(apex.node), Dialect.RFC2065).own_sigs(rrset).signatures
    return tuple(data for data in sigs if data in zones or data not in hosts)

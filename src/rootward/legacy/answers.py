"""Build the response to one question from one legacy zone (RFC 2065 §3.7, §4.2 and §5; RFC 3658 §2.2)."""

from collections.abc import Iterator
from functools import lru_cache

from rootward.authoritative.answers import Answerer
from rootward.authoritative.proofs import NsecProofs, Proofs
from rootward.authoritative.search import Kind, Match, apex_node, records, search
from rootward.dnssec import signatures
from rootward.legacy import key_records
from rootward.legacy.dialects import SECURITY_TYPES, Dialect, keys_in
from rootward.legacy.signatures import attached
from rootward.legacy.zone_signers import ZoneSigners
from rootward.wire import names, rtypes
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, Nodes
from rootward.zone.zone import ZoneView

_ADDRESSES = (rtypes.A, rtypes.AAAA)
_remembered_match = lru_cache(maxsize=4096)(signatures.matches)


class _AttachedNodes:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes

    def get(self, key: bytes) -> Node | None:
        node = self._nodes.get(key)
        return attached(node) if node else None

    def exists(self, key: bytes) -> bool:
        return self._nodes.exists(key)

    def backwards_from(self, key: bytes) -> Iterator[Node]:
        return map(attached, self._nodes.backwards_from(key))


class LegacyZone:
    """A `ZoneView` whose SIGs are attached."""

    def __init__(self, zone: ZoneView, dialect: Dialect) -> None:
        self.apex, self.nodes, self.hashed, self.dialect = zone.apex, _AttachedNodes(zone.nodes), zone.hashed, dialect
        self.signers = ZoneSigners(zone, keys_in(apex_node(zone)), dialect, _remembered_match)

    def is_subzones(self, rrset: RRset) -> bool:
        """Whether it is a delegation's NS RRset, or glue."""
        if rrset.rtype != rtypes.NS and rrset.rtype not in _ADDRESSES:
            return False
        return search(self, apex_node(self), rrset.owner, rrset.rtype).kind is Kind.DELEGATION


class _EarlyProofs(NsecProofs):
    """RFC 2065 §5.3 and §5.4: one NXT says it all, and a wildcard's answer has none."""

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        return self.no_data(name)

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        return []

    wildcard_no_data = no_name


class LegacyAnswerer(Answerer):
    """Its response has SIGs attached, wanted or not."""

    def __init__(self, zone: LegacyZone, rtype: int, *, dnssec: bool, tcp: bool) -> None:
        self._dialect, self._is_early = zone.dialect, zone.dialect is Dialect.RFC2065
        self._is_subzones = zone.is_subzones
        super().__init__(zone, rtype, dnssec=dnssec and not self._is_early, tcp=tcp)
        later = NsecProofs(zone, rtypes.NXT) if dnssec else Proofs()
        self._proofs = _EarlyProofs(zone, rtypes.NXT) if self._is_early else later

    def answer(self, name: bytes) -> Response:
        response = super().answer(name)
        for section in (response.glue, response.additional):  # RFC 2065 §4.2: a SIG over glue is never sent.
            section[:] = [r.signed_by(()) if r.signatures and self._is_subzones(r) else r for r in section]
        if self._is_early:
            self._add_keys(response)
        return response

    def _search(self, name: bytes) -> Match:
        """At a cut, the parent answers for what it has signed there."""
        is_parents = self._rtype == rtypes.SIG or self._rtype in self._dialect.own_at_cut
        return search(self._zone, self._apex, name, rtypes.DS if is_parents else self._rtype)

    def _alias_in(self, node: Node) -> RRset | None:
        """RFC 2065 §2.3.5."""
        return None if self._rtype in SECURITY_TYPES else super()._alias_in(node)

    def _wanted(self, node: Node) -> list[RRset]:
        """The AXFR SIG goes in transfers only (RFC 2065 §4.1.3)."""
        if self._rtype == rtypes.SIG:
            signed = [rrset for rrset in node.values() if rrset.signatures and rrset.rdatas]
            return [RRset(rrset.owner, rtypes.SIG, rrset.ttl, rrset.signatures) for rrset in signed]
        return [] if self._rtype == rtypes.RRSIG else super()._wanted(node)

    def _add_keys(self, response: Response) -> None:
        """RFC 2065 §3.7: a zone's KEY must fit, before any glue. A host's comes after the addresses."""
        addresses = [r for r in response.answer + response.glue + response.additional if r.rtype in _ADDRESSES]
        for owner in dict.fromkeys(rrset.owner.lower() for rrset in addresses):
            match = search(self._zone, self._apex, owner, rtypes.A)
            is_own = match.kind in (Kind.EXACT, Kind.WILDCARD)
            if is_own and any(key.flags & key_records.ENTITY for key in keys_in(match.node)):
                host_keys = match.node[rtypes.KEY].with_owner(owner)
                if not any(_is_same(host_keys, rrset) for rrset in response.answer):
                    response.additional.append(host_keys)
        for servers in (rrset for rrset in response.answer + response.authority if rrset.rtype == rtypes.NS):
            keys = records(self._zone.nodes.get(names.sort_key(servers.owner)) or {}, rtypes.KEY)
            if keys and not any(_is_same(keys, rrset) for rrset in response.answer):
                response.additional = [rrset for rrset in response.additional if not _is_same(rrset, keys)]
                response.glue.insert(0, keys)


def _is_same(one: RRset, other: RRset) -> bool:
    return one.rtype == other.rtype and one.owner.lower() == other.owner.lower()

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
_cached_match = lru_cache(maxsize=4096)(signatures.matches)
"""RFC 2065 has a server check the SIGs of every response. This cache saves verifying the same SIG again and again."""


class _AttachedNodes:
    """A view of a zone's nodes in which each SIG is attached to the RRset that it covers."""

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
    """A `ZoneView` of a legacy zone, in which each SIG is attached to the RRset that it covers."""

    def __init__(self, zone: ZoneView, dialect: Dialect) -> None:
        self.apex = zone.apex
        self.nodes = _AttachedNodes(zone.nodes)
        self.hashed = zone.hashed
        self.dialect = dialect
        self.signers = ZoneSigners(zone, keys_in(apex_node(zone)), dialect, _cached_match)

    def belongs_to_subzone(self, rrset: RRset) -> bool:
        """Whether the RRset is a delegation's NS RRset, or glue."""
        if rrset.rtype != rtypes.NS and rrset.rtype not in _ADDRESSES:
            return False
        return search(self, apex_node(self), rrset.owner, rrset.rtype).kind is Kind.DELEGATION


class _Rfc2065Proofs(NsecProofs):
    """RFC 2065's proofs (§5.3 and §5.4): a denial takes a single NXT, and a wildcard's answer takes none."""

    def no_name(self, name: bytes, encloser: bytes) -> list[RRset]:
        return self.no_data(name)

    def wildcard_answer(self, name: bytes, encloser: bytes) -> list[RRset]:
        return []

    wildcard_no_data = no_name


class LegacyAnswerer(Answerer):
    """Answers one question from a legacy zone. The response has its SIGs attached, whether or not they are wanted."""

    def __init__(self, zone: LegacyZone, rtype: int, *, dnssec: bool, tcp: bool) -> None:
        self._dialect = zone.dialect
        self._is_rfc2065 = zone.dialect is Dialect.RFC2065
        self._belongs_to_subzone = zone.belongs_to_subzone
        super().__init__(zone, rtype, dnssec=dnssec and not self._is_rfc2065, tcp=tcp)
        if self._is_rfc2065:
            self._proofs = _Rfc2065Proofs(zone, rtypes.NXT)
        elif dnssec:
            self._proofs = NsecProofs(zone, rtypes.NXT)
        else:
            self._proofs = Proofs()

    def answer(self, name: bytes) -> Response:
        response = super().answer(name)
        for section in (response.glue, response.additional):
            for index, rrset in enumerate(section):
                if rrset.signatures and self._belongs_to_subzone(rrset):  # RFC 2065 §4.2: glue is sent without SIGs.
                    section[index] = rrset.signed_by(())
        if self._is_rfc2065:
            self._add_host_keys(response)
            self._add_zone_keys(response)
        return response

    def _search(self, name: bytes) -> Match:
        """Find the name. At a zone cut, the parent answers for what it has signed there, as it does for a DS."""
        is_parent_side = self._rtype == rtypes.SIG or self._rtype in self._dialect.parent_side_types
        rtype = rtypes.DS if is_parent_side else self._rtype
        return search(self._zone, self._apex, name, rtype)

    def _cname_in(self, node: Node) -> RRset | None:
        """The CNAME to follow, if any. A question for KEY, SIG or NXT follows none (RFC 2065 §2.3.5)."""
        if self._rtype in SECURITY_TYPES:
            return None
        return super()._cname_in(node)

    def _matching_rrsets(self, node: Node) -> list[RRset]:
        """The node's RRsets that answer the question. The AXFR SIG goes in transfers only (RFC 2065 §4.1.3)."""
        if self._rtype == rtypes.SIG:
            signed = [rrset for rrset in node.values() if rrset.signatures and rrset.rdatas]
            return [RRset(rrset.owner, rtypes.SIG, rrset.ttl, rrset.signatures) for rrset in signed]
        if self._rtype == rtypes.RRSIG:
            return []
        return super()._matching_rrsets(node)

    def _add_host_keys(self, response: Response) -> None:
        """Add the KEY of each host whose address is given, after the addresses (RFC 2065 §3.7)."""
        rrsets = response.answer + response.glue + response.additional
        hosts = dict.fromkeys(rrset.owner.lower() for rrset in rrsets if rrset.rtype in _ADDRESSES)
        for owner in hosts:
            match = search(self._zone, self._apex, owner, rtypes.A)
            is_authoritative = match.kind in (Kind.EXACT, Kind.WILDCARD)
            if is_authoritative and any(key.flags & key_records.ENTITY for key in keys_in(match.node)):
                host_keys = match.node[rtypes.KEY].with_owner(owner)
                if not any(_is_same(host_keys, rrset) for rrset in response.answer):
                    response.additional.append(host_keys)

    def _add_zone_keys(self, response: Response) -> None:
        """Add the KEY of each zone whose NS RRset is given. It must fit, and comes before any glue (RFC 2065 §3.7)."""
        for servers in response.answer + response.authority:
            if servers.rtype != rtypes.NS:
                continue
            node = self._zone.nodes.get(names.sort_key(servers.owner)) or {}
            keys = records(node, rtypes.KEY)
            if keys and not any(_is_same(keys, rrset) for rrset in response.answer):
                response.additional = [rrset for rrset in response.additional if not _is_same(rrset, keys)]
                response.glue.insert(0, keys)


def _is_same(first: RRset, second: RRset) -> bool:
    """Whether two RRsets have the same owner and type."""
    return first.rtype == second.rtype and first.owner.lower() == second.owner.lower()

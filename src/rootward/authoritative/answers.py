"""Build the response to one question from one zone (RFC 1034 §4.3.2, RFC 4035 §3.1)."""

from collections.abc import Iterable

from rootward import limits
from rootward.authoritative.proofs import Proofs, proofs_for
from rootward.authoritative.search import Kind, Match, apex_node, records, search
from rootward.wire import names, rdata, rtypes
from rootward.wire.message import AA, Rcode, extended_error
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset, negative_ttl
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView

_WANT_ADDRESSES = frozenset({rtypes.NS, rtypes.MX, rtypes.SRV})
_MOST_TARGETS = 32
_NOT_READY = extended_error(14, "This zone has not loaded, or has expired.")


class Answerer:
    """Answers one question."""

    def __init__(self, zone: ZoneView, rtype: int, *, dnssec: bool, tcp: bool) -> None:
        self._zone, self._rtype, self._dnssec, self._tcp = zone, rtype, dnssec, tcp
        self._apex = apex_node(zone)
        self._proofs = proofs_for(zone, self._apex) if dnssec else Proofs()
        self._response = Response(flags=AA)

    def answer(self, name: bytes) -> Response:
        """Aliases are followed while they stay in the zone and do not loop."""
        if rtypes.SOA not in self._apex:
            return Response(Rcode.SERVFAIL, options=(_NOT_READY,))
        seen: set[bytes] = set()
        current: bytes | None = name
        while current and names.is_within(current, self._zone.apex) and current.lower() not in seen:
            seen.add(current.lower())
            current = self._step(current) if len(seen) <= limits.ALIASES.value + 1 else None
        return self._response

    def _step(self, name: bytes) -> bytes | None:
        """Gives the name to go on with."""
        match = self._search(name)
        self._response.source = self._response.source or (self._zone.apex if match.kind is Kind.MISSING else match.name)
        if match.kind is Kind.DNAME:
            return self._redirect(name, match.node[rtypes.DNAME])
        if match.kind is Kind.DELEGATION:
            self._refer(match)
        elif match.kind is Kind.MISSING:
            self._response.rcode = Rcode.NXDOMAIN
            self._deny(self._proofs.no_name(name, match.name))
        else:
            return self._answer_from(name, match)
        return None

    def _search(self, name: bytes) -> Match:
        return search(self._zone, self._apex, name, self._rtype)

    def _alias_in(self, node: Node) -> RRset | None:
        return records(node, rtypes.CNAME)

    def _answer_from(self, name: bytes, match: Match) -> bytes | None:
        is_wildcard = match.kind is Kind.WILDCARD
        rrsets = self._wanted(match.node)
        alias = None if rrsets else self._alias_in(match.node)
        if alias:
            rrsets = [alias]
        if not rrsets:
            self._deny(self._proofs.wildcard_no_data(name, match.name) if is_wildcard else self._proofs.no_data(name))
            return None
        if is_wildcard:
            _add(self._response.authority, self._proofs.wildcard_answer(name, match.name))
        _add(self._response.answer, [rrset.with_owner(name) for rrset in rrsets])
        if self._rtype in _WANT_ADDRESSES and not alias:
            self._add_addresses(rrsets[0], None)
        return alias.rdatas[0] if alias else None

    def _wanted(self, node: Node) -> list[RRset]:
        if self._rtype == rtypes.RRSIG:
            return [rrset.signature_records() for rrset in node.values() if rrset.signatures]
        if self._rtype == rtypes.ANY:
            held = [rrset for rrset in node.values() if rrset.rdatas and (self._dnssec or rrset.rtype != rtypes.NSEC)]
            # RFC 8482 §4.1: over UDP, one RRset is no use for amplifying an attack.
            return held if self._tcp else sorted(held, key=lambda rrset: rrset.rtype == rtypes.NSEC)[:1]
        rrset = records(node, self._rtype)
        return [rrset] if rrset else []

    def _redirect(self, name: bytes, dname: RRset) -> bytes | None:
        """RFC 6672 §3.1: the CNAME is made here, and so is not signed."""
        _add(self._response.answer, [dname])
        target = names.substitute(name, dname.owner, dname.rdatas[0])
        if target is None:
            self._response.rcode = Rcode.YXDOMAIN
            return None
        _add(self._response.answer, [RRset(name, rtypes.CNAME, dname.ttl, (target,))])
        return None if self._rtype == rtypes.CNAME else target

    def _refer(self, match: Match) -> None:
        """RFC 4035 §3.1.4: the NS RRset, then the DS RRset or the proof that there is none."""
        response, servers = self._response, match.node[rtypes.NS].signed_by(())
        if not response.answer:
            response.flags &= ~AA
        response.authority.insert(0, servers)
        if self._dnssec:
            ds = records(match.node, rtypes.DS)
            _add(response.authority, [ds] if ds else self._proofs.no_data(match.name))
        self._add_addresses(servers, match.name)

    def _deny(self, proof: list[RRset]) -> None:
        soa = self._apex[rtypes.SOA]
        self._response.authority.insert(0, soa.with_ttl(negative_ttl(soa)))
        _add(self._response.authority, proof)

    def _add_addresses(self, rrset: RRset, cut: bytes | None) -> None:
        """Glue is given for name servers only. RFC 9471: that inside the delegated zone must fit."""
        for data in rrset.rdatas if cut else rrset.rdatas[:_MOST_TARGETS]:
            target = rdata.target(rrset.rtype, data)
            if not names.is_within(target, self._zone.apex):
                continue
            if rrset.rtype == rtypes.NS:
                node = self._zone.nodes.get(names.sort_key(target)) or {}
            else:
                match = search(self._zone, self._apex, target, rtypes.A)
                node = match.node if match.kind is Kind.EXACT else {}
            section = self._response.glue if cut and names.is_within(target, cut) else self._response.additional
            _add(section, filter(None, (records(node, rtypes.A), records(node, rtypes.AAAA))))


def _add(section: list[RRset], rrsets: Iterable[RRset]) -> None:
    for rrset in rrsets:
        if rrset not in section:
            section.append(rrset)

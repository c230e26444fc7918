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

_TYPES_WITH_ADDITIONAL_ADDRESSES = frozenset({rtypes.NS, rtypes.MX, rtypes.SRV})
_MAX_ADDITIONAL_TARGETS = 32
_NOT_READY = extended_error(14, "This zone has not loaded, or has expired.")


class Answerer:
    """Builds the response to one question. It is made anew for each query."""

    def __init__(self, zone: ZoneView, rtype: int, *, dnssec: bool, tcp: bool) -> None:
        self._zone = zone
        self._rtype = rtype
        self._dnssec = dnssec
        self._tcp = tcp
        self._apex = apex_node(zone)
        self._proofs = proofs_for(zone, self._apex) if dnssec else Proofs()
        self._response = Response(flags=AA)

    def answer(self, name: bytes) -> Response:
        """Build the response for a name. CNAMEs and DNAMEs are followed while they stay in the zone and do not loop.

        Raises CannotProve.
        """
        if rtypes.SOA not in self._apex:
            return Response(Rcode.SERVFAIL, options=(_NOT_READY,))
        visited: set[bytes] = set()
        current: bytes | None = name
        while current and names.is_within(current, self._zone.apex) and current.lower() not in visited:
            visited.add(current.lower())
            if len(visited) > limits.CNAME_CHAIN.value + 1:
                break
            current = self._look_up(current)
        return self._response

    def _look_up(self, name: bytes) -> bytes | None:
        """Add what the zone has for one name. Returns the next name to look up, if a CNAME or DNAME gives one."""
        match = self._search(name)
        if not self._response.source:
            self._response.source = self._zone.apex if match.kind is Kind.MISSING else match.name
        if match.kind is Kind.DNAME:
            return self._follow_dname(name, match.node[rtypes.DNAME])
        if match.kind is Kind.DELEGATION:
            self._add_referral(match)
            return None
        if match.kind is Kind.MISSING:
            self._response.rcode = Rcode.NXDOMAIN
            self._add_denial(self._proofs.no_name(name, match.name))
            return None
        return self._answer_from(name, match)

    def _search(self, name: bytes) -> Match:
        return search(self._zone, self._apex, name, self._rtype)

    def _cname_in(self, node: Node) -> RRset | None:
        """The CNAME to follow at a node that lacks the type asked for."""
        return records(node, rtypes.CNAME)

    def _answer_from(self, name: bytes, match: Match) -> bytes | None:
        """Add the answer, or NODATA, for a name that exists or that a wildcard covers. Returns a CNAME's target."""
        is_wildcard = match.kind is Kind.WILDCARD
        rrsets = self._matching_rrsets(match.node)
        cname = None if rrsets else self._cname_in(match.node)
        if cname:
            rrsets = [cname]
        if not rrsets:
            if is_wildcard:
                self._add_denial(self._proofs.wildcard_no_data(name, match.name))
            else:
                self._add_denial(self._proofs.no_data(name))
            return None
        if is_wildcard:
            _add(self._response.authority, self._proofs.wildcard_answer(name, match.name))
        _add(self._response.answer, [rrset.with_owner(name) for rrset in rrsets])
        if cname:
            return cname.rdatas[0]
        if self._rtype in _TYPES_WITH_ADDITIONAL_ADDRESSES:
            self._add_addresses(rrsets[0], None)
        return None

    def _matching_rrsets(self, node: Node) -> list[RRset]:
        """The RRsets of a node that match the type asked for."""
        if self._rtype == rtypes.RRSIG:
            return [rrset.signature_records() for rrset in node.values() if rrset.signatures]
        if self._rtype == rtypes.ANY:
            rrsets = [rrset for rrset in node.values() if rrset.rdatas]
            if not self._dnssec:
                rrsets = [rrset for rrset in rrsets if rrset.rtype != rtypes.NSEC]
            if self._tcp:
                return rrsets
            # RFC 8482 §4.1: over UDP, one RRset is no use for amplifying an attack. The NSEC is the last choice.
            rrsets.sort(key=lambda rrset: rrset.rtype == rtypes.NSEC)
            return rrsets[:1]
        rrset = records(node, self._rtype)
        return [rrset] if rrset else []

    def _follow_dname(self, name: bytes, dname: RRset) -> bytes | None:
        """Add a DNAME and the CNAME that it implies. Returns the next name to look up.

        RFC 6672 §3.1: the CNAME is synthesized here, and so is not signed.
        """
        _add(self._response.answer, [dname])
        target = names.substitute(name, dname.owner, dname.rdatas[0])
        if target is None:
            self._response.rcode = Rcode.YXDOMAIN
            return None
        _add(self._response.answer, [RRset(name, rtypes.CNAME, dname.ttl, (target,))])
        if self._rtype == rtypes.CNAME:
            return None
        return target

    def _add_referral(self, match: Match) -> None:
        """Add the NS RRset of a zone cut, then the DS RRset or the proof that there is none (RFC 4035 §3.1.4)."""
        response = self._response
        servers = match.node[rtypes.NS].signed_by(())
        if not response.answer:
            response.flags &= ~AA
        response.authority.insert(0, servers)
        if self._dnssec:
            if ds := records(match.node, rtypes.DS):
                _add(response.authority, [ds])
            else:
                _add(response.authority, self._proofs.no_data(match.name))
        self._add_addresses(servers, match.name)

    def _add_denial(self, proof: list[RRset]) -> None:
        """Add the authority section of NXDOMAIN or NODATA: the SOA, then the proof."""
        soa = self._apex[rtypes.SOA]
        self._response.authority.insert(0, soa.with_ttl(negative_ttl(soa)))
        _add(self._response.authority, proof)

    def _add_addresses(self, rrset: RRset, cut: bytes | None) -> None:
        """Add the addresses of the hosts that an NS, MX or SRV RRset names. `cut` is the zone cut of a referral.

        Glue is given for name servers only. RFC 9471: glue inside the delegated zone must fit in the response.
        """
        rdatas = rrset.rdatas if cut else rrset.rdatas[:_MAX_ADDITIONAL_TARGETS]
        for data in rdatas:
            target = rdata.target(rrset.rtype, data)
            if not names.is_within(target, self._zone.apex):
                continue
            if rrset.rtype == rtypes.NS:
                node = self._zone.nodes.get(names.sort_key(target)) or {}
            else:
                match = search(self._zone, self._apex, target, rtypes.A)
                if match.kind is not Kind.EXACT:
                    continue
                node = match.node
            addresses = filter(None, (records(node, rtypes.A), records(node, rtypes.AAAA)))
            if cut and names.is_within(target, cut):
                _add(self._response.glue, addresses)
            else:
                _add(self._response.additional, addresses)


def _add(section: list[RRset], rrsets: Iterable[RRset]) -> None:
    """Append the RRsets that the section does not have yet."""
    for rrset in rrsets:
        if rrset not in section:
            section.append(rrset)

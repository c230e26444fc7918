"""Serve zones of any generation. A legacy one gets "full server compliance" (RFC 2065 §8.1)."""

from collections.abc import Callable, Iterable, Iterator

from msgspec import structs

from rootward.authoritative import responder
from rootward.authoritative.responder import Finder
from rootward.authoritative.search import Kind, apex_node, search
from rootward.legacy import vouching
from rootward.legacy.answers import LegacyAnswerer, LegacyZone
from rootward.legacy.dialects import SECURITY_TYPES, Dialect, recognise
from rootward.legacy.signatures import as_records
from rootward.wire import names, rtypes
from rootward.wire.message import AA, AD, Message, Rcode
from rootward.wire.records import type_covered
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView


def as_served(zone: ZoneView) -> ZoneView:
    dialect = recognise(apex_node(zone))
    return LegacyZone(zone, dialect) if dialect else zone


class AnyGeneration:
    """`find` gives zones `as_served`. `certificates` are the KEYs of superzones (RFC 2065 §6.3)."""

    def __init__(self, certificates: Iterable[RRset], clock: Callable[[], float]) -> None:
        self._clock = clock
        self._certificates: dict[bytes, RRset] = {}
        for rrset in certificates:
            self._certificates[rrset.owner] = _with_sigs_of(self._certificates.get(rrset.owner, rrset), [rrset])

    def answer(self, query: Message, find: Finder, *, tcp: bool) -> Response:
        question = query.questions[0]
        zone = responder.zone_for(question, find)
        if question.rtype in SECURITY_TYPES and (response := self._from_several(query, zone, find, tcp)):
            return _on_the_wire(response, with_sigs=True)
        if not isinstance(zone, LegacyZone):
            return responder.answer(query, zone, tcp=tcp)
        return _on_the_wire(self._from_one(query, zone, tcp), with_sigs=_wants_sigs(query, zone))

    def _from_one(self, query: Message, zone: LegacyZone, tcp: bool) -> Response:
        question = query.questions[0]
        response = LegacyAnswerer(zone, question.rtype, dnssec=query.dnssec_ok, tcp=tcp).answer(question.name)
        if zone.dialect is Dialect.RFC2065:
            return vouching.checked(query, response, zone, int(self._clock()))
        return response if _wants_sigs(query, zone) else structs.replace(response, answer=_bare(response.answer))

    def _from_several(self, query: Message, zone: ZoneView | None, find: Finder, tcp: bool) -> Response | None:
        """RFC 2065 §4.2 and §5.6: at a cut both NXTs are given, and the parent's KEY is the one that counts."""
        name, rtype = query.questions[0].name.lower(), query.questions[0].rtype
        parent = _parent_of(name, find) if zone and len(zone.apex) == len(name) else None
        if parent and rtype == rtypes.KEY and parent.dialect is not Dialect.RFC2065:
            parent = None
        certificate = self._certificates.get(name) if rtype == rtypes.KEY else None
        if not parent and not certificate:
            return None
        parts = [self._from_one(query, one, tcp) for one in (parent, zone) if isinstance(one, LegacyZone)]
        if certificate:
            parts.append(vouching.checked_certificate(certificate, find, int(self._clock())))
        answered = [part for part in parts if part.answer]
        if parts[0].rcode == Rcode.SERVFAIL:
            return parts[0]
        if not answered:
            return parts[-1]
        rrsets = [rrset for part in answered for rrset in part.answer]
        if rtype == rtypes.KEY:
            rrsets = [_with_sigs_of(rrsets[0], rrsets).with_ttl(min(rrset.ttl for rrset in rrsets))]
        flags = answered[0].flags & AA | AD * all(part.flags & AD for part in answered)
        return Response(flags=flags, answer=rrsets, source=name, depends_on_time=True)


def _wants_sigs(query: Message, zone: LegacyZone) -> bool:
    """RFC 3225 §3."""
    return zone.dialect is Dialect.RFC2065 or query.dnssec_ok or query.questions[0].rtype == rtypes.ANY


def _bare(rrsets: list[RRset]) -> list[RRset]:
    return [rrset.signed_by(()) for rrset in rrsets]


def _parent_of(apex: bytes, find: Finder) -> LegacyZone | None:
    parent = next(filter(None, map(find, list(names.ancestry(apex))[1:])), None)
    if isinstance(parent, LegacyZone):
        match = search(parent, apex_node(parent), apex, rtypes.DS)
        return parent if match.kind is Kind.EXACT and rtypes.NS in match.node else None
    return None


def _with_sigs_of(rrset: RRset, others: Iterable[RRset]) -> RRset:
    alike = [other for other in (rrset, *others) if other.rdatas == rrset.rdatas]
    return rrset.signed_by(tuple(dict.fromkeys(data for other in alike for data in other.signatures)))


def _on_the_wire(response: Response, *, with_sigs: bool) -> Response:
    """RFC 2065 §4.2: a SIG must fit beside its RRset, except in the additional section."""

    def spread(rrsets: list[RRset]) -> list[RRset]:
        return list(as_records(rrsets)) if with_sigs else _bare(rrsets)

    optional = [rrset for rrset in spread(response.glue) if rrset.rtype == rtypes.SIG] + spread(response.additional)
    answer, authority, glue = spread(response.answer), spread(response.authority), _bare(response.glue)
    return structs.replace(response, answer=answer, authority=authority, glue=glue, additional=optional)


def in_transfer_order(apex: Node, rrsets: Iterator[RRset]) -> Iterator[RRset]:
    """RFC 2065 §4.1.3: the AXFR SIG comes straight after the opening SOA."""
    yield next(rrsets)
    sigs = apex.get(rtypes.SIG) or RRset(names.ROOT, rtypes.SIG, 0, ())
    if whole := tuple(data for data in sigs.rdatas if type_covered(data) == rtypes.AXFR):
        yield RRset(sigs.owner, rtypes.SIG, apex[rtypes.SOA].ttl, whole)
    for rrset in rrsets:
        for part in rrset.by_original_ttl() if rrset.rtype == rtypes.SIG else [rrset]:
            yield structs.replace(part, rdatas=tuple(data for data in part.rdatas if data not in whole))

"""Serve zones of any generation. A legacy one gets "full server compliance" (RFC 2065 §8.1)."""

from collections.abc import Callable, Iterable, Iterator

from msgspec import structs

from rootward.authority import authority
from rootward.authority.authority import Finder
from rootward.authority.search import Kind, apex_node, search
from rootward.legacy.answers import LegacyAnswerer, LegacyZone
from rootward.legacy.dialects import SECURITY_TYPES, Dialect, recognise
from rootward.legacy.signatures import as_records, only_by
from rootward.wire import names, rtypes, times
from rootward.wire.message import AA, AD, CD, Message, Rcode, extended_error
from rootward.wire.records import type_covered
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView

_BAD = extended_error(6, "The zone's SIG records for this do not verify.")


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
        zone = authority.zone_for(question, find)
        if question.rtype in SECURITY_TYPES and (response := self._from_several(query, zone, find, tcp)):
            return _on_the_wire(response, with_sigs=True)
        if not isinstance(zone, LegacyZone):
            return authority.answer(query, zone, tcp=tcp)
        return _on_the_wire(self._from_one(query, zone, tcp), with_sigs=_wants_sigs(query, zone))

    def _from_one(self, query: Message, zone: LegacyZone, tcp: bool) -> Response:
        question = query.questions[0]
        response = LegacyAnswerer(zone, question.rtype, dnssec=query.dnssec_ok, tcp=tcp).answer(question.name)
        if zone.dialect is Dialect.RFC2065:
            return _checked(response, zone, int(self._clock()), is_pending_wanted=bool(query.flags & CD))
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
        if not (answered := [part for part in parts if part.answer]):
            return Response(answer=[certificate]) if certificate else parts[-1]
        rrsets = [rrset for part in answered for rrset in part.answer]
        if rtype == rtypes.KEY:
            rrsets = [_with_sigs_of(rrsets[0], [*rrsets, *filter(None, [certificate])])]
        is_authentic = all(part.flags & AD for part in answered) and not certificate
        return Response(flags=AA | AD * is_authentic, answer=rrsets, source=name, depends_on_time=True)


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


def _checked(response: Response, zone: LegacyZone, now: int, *, is_pending_wanted: bool) -> Response:
    """RFC 2065 §6.1 and §4.4: AD says that every SIG has been verified, and no TTL outlasts one."""
    is_bad, is_authentic = False, bool(response.flags & AA)
    dnames = [rrset.owner for rrset in response.answer if rrset.rtype == rtypes.DNAME]

    def trimmed(rrset: RRset) -> RRset:
        nonlocal is_bad, is_authentic
        if right := zone.signers.judge(rrset, now)[0]:
            lasts = max(min(sig.original_ttl, times.unwrap(sig.expiration, now) - now) for sig in right)
            return rrset.with_ttl(min(rrset.ttl, lasts))
        is_authentic = False
        is_bad |= _must_verify(rrset, zone, dnames)
        return rrset

    for section in (response.answer, response.authority, response.glue, response.additional):
        section[:] = map(trimmed, section)
    if is_bad and not is_pending_wanted:
        return Response(Rcode.SERVFAIL, options=(_BAD,), depends_on_time=True)
    return structs.replace(response, flags=response.flags | AD * is_authentic, depends_on_time=True)


def _must_verify(rrset: RRset, zone: LegacyZone, dnames: list[bytes]) -> bool:
    """All must but SIGs, what a DNAME implies, delegations, glue, and an apex KEY that the zone has not signed."""
    if rrset.rtype == rtypes.KEY and len(rrset.owner) == len(zone.apex):
        return bool(only_by(zone.apex.lower(), rrset).signatures)
    if rrset.rtype == rtypes.CNAME:
        return not any(names.is_below(rrset.owner, owner) for owner in dnames)
    return rrset.rtype != rtypes.SIG and not zone.is_subzones(rrset)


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

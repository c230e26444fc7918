"""Serve zones that are signed with KEY, SIG and NXT, with "full server compliance" (RFC 2065 §8.1).

A query comes here only if such a zone, or a key file, has a part in its answer. `api/served_zones.py` decides that.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from msgspec import structs

from rootward.authoritative.search import Kind, apex_node, search
from rootward.legacy import response_check
from rootward.legacy.answers import LegacyAnswerer, LegacyZone
from rootward.legacy.dialects import Dialect, recognise
from rootward.legacy.signatures import as_records, signer_of
from rootward.wire import rtypes
from rootward.wire.message import AA, AD, Message, Question, Rcode
from rootward.wire.records import type_covered
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import ZoneView


class Certificates:
    """The contents of the key files: the KEY RRsets of superzones, with their SIGs (RFC 2065 §6.3)."""

    def __init__(self, rrsets: Iterable[RRset]) -> None:
        self.by_owner: dict[bytes, RRset] = {}
        for rrset in rrsets:
            first = self.by_owner.get(rrset.owner, rrset)
            self.by_owner[rrset.owner] = _with_sigs_of(first, [rrset])
        self.signers: set[bytes] = set()
        """The apexes of the zones that have signed any of the RRsets."""
        for rrset in self.by_owner.values():
            self.signers.update(map(signer_of, rrset.signatures))


class Sources(NamedTuple):
    """Everything that may hold KEY, SIG or NXT records for one name."""

    parent: LegacyZone | None
    """The zone above, if the name is the apex of a zone that is served."""
    zone: LegacyZone | None
    certificate: RRset | None
    """The name's KEY RRset from a key file, if the question is for KEY."""


def as_legacy_zone(zone: ZoneView, apex: Node) -> LegacyZone | None:
    """The zone with its SIGs attached to their RRsets. None if the zone is unsigned or modern."""
    dialect = recognise(apex)
    if dialect is None:
        return None
    return LegacyZone(zone, dialect)


def answer(query: Message, zone: LegacyZone, now: int, *, tcp: bool) -> Response:
    """Answer a query from one legacy zone."""
    response = _look_up(query, zone, now, tcp)
    return _with_sigs_as_records(response, with_sigs=_wants_sigs(query, zone))


def answer_from_several(
    query: Message, sources: Sources, signer_zones: Mapping[bytes, LegacyZone], now: int, *, tcp: bool
) -> Response | None:
    """Answer a query for KEY, SIG or NXT together with the parent or a key file. None if neither has a part in it.

    RFC 2065 §4.2 and §5.6: at a zone cut both NXTs are given, and the parent's KEY is the one that counts.
    `signer_zones` has the served zones that can check a certificate, by apex.
    """
    question = query.questions[0]
    parent = sources.parent
    if parent and not _answers_at_cut(parent, question):
        parent = None
    if not parent and not sources.certificate:
        return None
    parts = [_look_up(query, zone, now, tcp) for zone in (parent, sources.zone) if zone]
    if sources.certificate:
        parts.append(response_check.checked_certificate(sources.certificate, signer_zones.get, now))
    return _with_sigs_as_records(_merge(question, parts), with_sigs=True)


def _answers_at_cut(parent: LegacyZone, question: Question) -> bool:
    """Whether the parent delegates the very name, and may speak for the type there."""
    if question.rtype == rtypes.KEY and parent.dialect is not Dialect.RFC2065:
        return False
    match = search(parent, apex_node(parent), question.name.lower(), rtypes.DS)
    return match.kind is Kind.EXACT and rtypes.NS in match.node


def _merge(question: Question, parts: list[Response]) -> Response:
    """Join the responses of several sources, of which the first has the most authority."""
    if parts[0].rcode == Rcode.SERVFAIL:
        return parts[0]
    answered = [part for part in parts if part.answer]
    if not answered:
        return parts[-1]
    rrsets = [rrset for part in answered for rrset in part.answer]
    if question.rtype == rtypes.KEY:
        lowest_ttl = min(rrset.ttl for rrset in rrsets)
        rrsets = [_with_sigs_of(rrsets[0], rrsets).with_ttl(lowest_ttl)]
    flags = answered[0].flags & AA
    if all(part.flags & AD for part in answered):
        flags |= AD
    return Response(flags=flags, answer=rrsets, source=question.name.lower(), depends_on_time=True)


def _look_up(query: Message, zone: LegacyZone, now: int, tcp: bool) -> Response:
    """One zone's response, with its SIGs still attached to their RRsets."""
    question = query.questions[0]
    answerer = LegacyAnswerer(zone, question.rtype, dnssec=query.dnssec_ok, tcp=tcp)
    response = answerer.answer(question.name)
    if zone.dialect is Dialect.RFC2065:
        return response_check.checked(query, response, zone, now)
    if _wants_sigs(query, zone):
        return response
    return structs.replace(response, answer=_without_sigs(response.answer))


def _wants_sigs(query: Message, zone: LegacyZone) -> bool:
    """Whether the response gets SIGs. After RFC 2065 that takes the DO bit, or a query for ANY (RFC 3225 §3)."""
    return zone.dialect is Dialect.RFC2065 or query.dnssec_ok or query.questions[0].rtype == rtypes.ANY


def _without_sigs(rrsets: list[RRset]) -> list[RRset]:
    return [rrset.signed_by(()) for rrset in rrsets]


def _with_sigs_of(rrset: RRset, others: Iterable[RRset]) -> RRset:
    """The RRset with its own SIGs, and those of the other RRsets that have the same records."""
    sigs = list(rrset.signatures)
    for other in others:
        if other.rdatas == rrset.rdatas:
            sigs += other.signatures
    return rrset.signed_by(tuple(dict.fromkeys(sigs)))


def _with_sigs_as_records(response: Response, *, with_sigs: bool) -> Response:
    """The response as it is sent: attached SIGs become records of their own, or are dropped.

    RFC 2065 §4.2: a SIG must fit beside its RRset, except in the additional section.
    """

    def detach(rrsets: list[RRset]) -> list[RRset]:
        if with_sigs:
            return list(as_records(rrsets))
        return _without_sigs(rrsets)

    sigs_of_glue = [rrset for rrset in detach(response.glue) if rrset.rtype == rtypes.SIG]
    return structs.replace(
        response,
        answer=detach(response.answer),
        authority=detach(response.authority),
        glue=_without_sigs(response.glue),
        additional=sigs_of_glue + detach(response.additional),
    )


def in_transfer_order(apex: Node, rrsets: Iterator[RRset]) -> Iterator[RRset]:
    """Reorder the RRsets of an AXFR, so that the AXFR SIG comes straight after the opening SOA (RFC 2065 §4.1.3)."""
    yield next(rrsets)
    axfr_sigs: tuple[bytes, ...] = ()
    if apex_sigs := apex.get(rtypes.SIG):
        axfr_sigs = tuple(data for data in apex_sigs.rdatas if type_covered(data) == rtypes.AXFR)
        if axfr_sigs:
            yield RRset(apex_sigs.owner, rtypes.SIG, apex[rtypes.SOA].ttl, axfr_sigs)
    for rrset in rrsets:
        parts = rrset.by_original_ttl() if rrset.rtype == rtypes.SIG else [rrset]
        for part in parts:
            remaining = tuple(data for data in part.rdatas if data not in axfr_sigs)
            yield structs.replace(part, rdatas=remaining)

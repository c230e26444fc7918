"""An authoritative name server without the sockets."""

from collections.abc import Callable, Iterable

from rootward.authority.answers import Answerer
from rootward.authority.proofs import CannotProve
from rootward.authority.search import Kind, apex_node, search
from rootward.findings import content as faults
from rootward.findings.errors import ZoneError
from rootward.wire import names, respond, rtypes
from rootward.wire.message import Message, Question, Rcode, extended_error
from rootward.wire.respond import Response
from rootward.zone.zone import ZoneView

Finder = Callable[[bytes], ZoneView | None]
"""Gives the zone with that apex, which is in lower case."""

_NOT_AUTHORITATIVE = extended_error(20)


class Authority:
    """Answers queries from the zones that it is given, as they are."""

    def __init__(self, zones: Iterable[ZoneView]) -> None:
        self._zones: dict[bytes, ZoneView] = {}
        for zone in zones:
            if zone.apex.lower() in self._zones:
                raise ZoneError(faults.ZONE_TWICE(names.to_text(zone.apex)))
            self._zones[zone.apex.lower()] = zone

    def handle(self, query: bytes, *, tcp: bool = False) -> bytes:
        """The response to a message. It is empty if none should be sent."""
        request = respond.screen(query)
        if isinstance(request, bytes):
            return request
        return respond.render(request, answer(request, self._zones.get, tcp=tcp), tcp=tcp)


def answer(query: Message, find: Finder, *, tcp: bool) -> Response:
    question = query.questions[0]
    zone = _zone_for(question, find)
    if zone is None:
        return Response(Rcode.REFUSED, options=(_NOT_AUTHORITATIVE,))
    try:
        return Answerer(zone, question.rtype, dnssec=query.dnssec_ok, tcp=tcp).answer(question.name)
    except CannotProve:
        return Response(Rcode.SERVFAIL)


def _zone_for(question: Question, find: Finder) -> ZoneView | None:
    """The closest zone. RFC 4035 §3.1.4.1: for a DS that is the parent, if it is held too."""
    name = question.name.lower()
    held = filter(None, map(find, names.ancestry(name)))
    closest = next(held, None)
    if closest and question.rtype == rtypes.DS and len(closest.apex) == len(name):
        parent = next(held, None)
        if parent and search(parent, apex_node(parent), name, rtypes.DS).kind is not Kind.DELEGATION:
            return parent
    return closest

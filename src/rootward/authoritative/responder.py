"""Answer a query from the closest of the zones that are held."""

from collections.abc import Callable

from rootward.authoritative.answers import Answerer
from rootward.authoritative.proofs import CannotProve
from rootward.authoritative.search import Kind, apex_node, search
from rootward.wire import names, rtypes
from rootward.wire.message import Message, Question, Rcode, extended_error
from rootward.wire.respond import Response
from rootward.zone.zone import ZoneView

Finder = Callable[[bytes], ZoneView | None]
"""Gives the zone with that apex, which is in lower case."""

_NOT_AUTHORITATIVE = extended_error(20)


def answer(query: Message, zone: ZoneView | None, *, tcp: bool) -> Response:
    question = query.questions[0]
    if zone is None:
        return Response(Rcode.REFUSED, options=(_NOT_AUTHORITATIVE,))
    try:
        return Answerer(zone, question.rtype, dnssec=query.dnssec_ok, tcp=tcp).answer(question.name)
    except CannotProve:
        return Response(Rcode.SERVFAIL)


def zone_for(question: Question, find: Finder) -> ZoneView | None:
    """The closest zone. RFC 4035 §3.1.4.1: for a DS that is the parent, if it is held too."""
    name = question.name.lower()
    held = filter(None, map(find, names.ancestry(name)))
    closest = next(held, None)
    if closest and question.rtype == rtypes.DS and len(closest.apex) == len(name):
        parent = next(held, None)
        if parent and search(parent, apex_node(parent), name, rtypes.DS).kind is not Kind.DELEGATION:
            return parent
    return closest

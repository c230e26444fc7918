"""Answer a query from an unsigned zone, or from a zone with modern DNSSEC (RFC 4035)."""

from rootward.authoritative.answers import Answerer
from rootward.authoritative.proofs import CannotProve
from rootward.authoritative.search import Kind, apex_node, search
from rootward.wire import rtypes
from rootward.wire.message import Message, Question, Rcode, extended_error
from rootward.wire.respond import Response
from rootward.zone.zone import ZoneView

_NOT_AUTHORITATIVE = extended_error(20)


def answer(query: Message, zone: ZoneView | None, *, tcp: bool) -> Response:
    """Answer a query from the zone that was chosen for it. With no zone, the query is refused."""
    question = query.questions[0]
    if zone is None:
        return Response(Rcode.REFUSED, options=(_NOT_AUTHORITATIVE,))
    try:
        return Answerer(zone, question.rtype, dnssec=query.dnssec_ok, tcp=tcp).answer(question.name)
    except CannotProve:
        return Response(Rcode.SERVFAIL)


def parent_answers(question: Question, zone: ZoneView, parent: ZoneView) -> bool:
    """Whether `parent`, the nearest zone served above `zone`, answers the question in its place.

    RFC 4035 §3.1.4.1: the DS at a zone's apex is the parent's data. A more distant ancestor could only refer.
    """
    if question.rtype != rtypes.DS or len(question.name) != len(zone.apex):
        return False
    match = search(parent, apex_node(parent), question.name.lower(), rtypes.DS)
    return match.kind is not Kind.DELEGATION

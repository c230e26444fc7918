"""Look up zones and responses in a survey, and classify each response as the resolver would."""

from collections.abc import Iterator

from rootward.diagnose.survey import Exchange, Host, Survey, ZoneSurvey
from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.iterator.classify import classify
from rootward.resolver.scrub import Referral
from rootward.resolver.upstream import Server
from rootward.validator.reply import Kind, Reply
from rootward.wire import message, names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import Question
from rootward.wire.records import Ds
from rootward.wire.rrset import RRset

Outcome = Reply | Referral | str
"""What came of one query. A string says, in words, what the server did instead of answering."""


def read(survey: Survey, apex: bytes, host: Host, exchange: Exchange) -> Outcome:
    """Parse and classify one response from a server of the zone at `apex`."""
    try:
        response = message.parse_response(exchange.response)
    except WireError:
        return exchange.error or "sent a malformed message"
    if response.rcode not in message.CONCLUSIVE_RCODES:
        return f"answered {message.rcode_to_text(response.rcode)}"
    cut = ZoneCut(apex, (), is_recursive=survey.is_through_one_server)
    question = Question(exchange.name, exchange.rtype)
    outcome = classify(Server(host.address, host.port), cut, question, response)
    if outcome.failure or not outcome.result:
        return str(outcome.failure).removeprefix("is lame, and ")
    if isinstance(outcome.result, Referral):
        return outcome.result
    return outcome.result[0]


def outcomes(survey: Survey, zone: ZoneSurvey, name: bytes, rtype: int) -> Iterator[tuple[Host, Outcome]]:
    """Each server of the zone that was asked this question, with what came of it."""
    for host in zone.hosts:
        for exchange in host.exchanges:
            if (exchange.name, exchange.rtype) == (name, rtype):
                yield host, read(survey, zone.apex, host, exchange)


def replies(survey: Survey, zone: ZoneSurvey, name: bytes, rtype: int) -> Iterator[tuple[Host, Reply]]:
    """The outcomes that are answers, whether positive or negative. Referrals and failures are left out."""
    for host, outcome in outcomes(survey, zone, name, rtype):
        if isinstance(outcome, Reply):
            yield host, outcome


def answers(survey: Survey, zone: ZoneSurvey, name: bytes, rtype: int) -> list[tuple[Host, RRset]]:
    """Each server that gave the RRset that was asked for, with its version of that RRset."""
    return [(host, reply.answer[0]) for host, reply in replies(survey, zone, name, rtype) if reply.kind is Kind.ANSWER]


def zone_of(survey: Survey, name: bytes) -> ZoneSurvey | None:
    """The deepest surveyed zone that encloses the name."""
    enclosing = (zone for zone in survey.zones if names.is_within(name, zone.apex))
    return max(enclosing, key=lambda zone: len(zone.apex), default=None)


def parent_of(survey: Survey, zone: ZoneSurvey) -> ZoneSurvey | None:
    if zone.apex == names.ROOT:
        return None
    return zone_of(survey, names.parent(zone.apex))


def ds_of(survey: Survey, zone: ZoneSurvey) -> list[Ds]:
    """The zone's trust anchors, or else the DS records that any of its parent's servers gives."""
    records = [record for owner, record in survey.anchors if owner == zone.apex]
    parent = parent_of(survey, zone)
    if records or parent is None:
        return records
    for _, rrset in answers(survey, parent, zone.apex, rtypes.DS):
        records += map(Ds.from_wire, rrset.rdatas)
    return list(dict.fromkeys(records))

"""Read what a survey holds, as the resolver would."""

from collections.abc import Hashable, Iterator

from rootward.diagnose.survey import Exchange, Host, Survey, ZoneSurvey
from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.keys.policy import AlgorithmPolicy
from rootward.resolver.cache.delegations import ZoneCut
from rootward.resolver.iterator.classify import classify
from rootward.resolver.offline_validation import OfflineValidator
from rootward.resolver.scrub import Referral
from rootward.resolver.upstream import Server
from rootward.validator.reply import Kind, Reply
from rootward.validator.validator import holder_of
from rootward.wire import message, names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import Question
from rootward.wire.records import Ds
from rootward.wire.rrset import RRset, subject

Outcome = Reply | Referral | str
"""The last is what the server did instead of answering."""


def read(survey: Survey, apex: bytes, host: Host, exchange: Exchange) -> Outcome:
    try:
        response = message.parse_response(exchange.response)
    except WireError:
        return exchange.error or "sent a malformed message"
    if response.rcode not in message.ANSWERING:
        return f"answered {message.rcode_to_text(response.rcode)}"
    cut, question = (
        ZoneCut(apex, (), is_recursive=survey.is_through_one_server),
        Question(exchange.name, exchange.rtype),
    )
    outcome = classify(Server(host.address, host.port), cut, question, response)
    if outcome.failure or not outcome.result:
        return str(outcome.failure).removeprefix("is lame, and ")
    return outcome.result if isinstance(outcome.result, Referral) else outcome.result[0]


def outcomes(survey: Survey, zone: ZoneSurvey, name: bytes, rtype: int) -> Iterator[tuple[Host, Outcome]]:
    for host in zone.hosts:
        for exchange in host.exchanges:
            if (exchange.name, exchange.rtype) == (name, rtype):
                yield host, read(survey, zone.apex, host, exchange)


def answers(survey: Survey, zone: ZoneSurvey, name: bytes, rtype: int) -> list[tuple[Host, RRset]]:
    found = outcomes(survey, zone, name, rtype)
    return [(host, one.answer[0]) for host, one in found if isinstance(one, Reply) and one.kind is Kind.ANSWER]


def parent_of(survey: Survey, zone: ZoneSurvey) -> ZoneSurvey | None:
    return zone_of(survey, names.parent(zone.apex)) if zone.apex != names.ROOT else None


def ds_of(survey: Survey, zone: ZoneSurvey) -> list[Ds]:
    """Its trust anchors, or else the records that any of its parent's servers gives."""
    parent = parent_of(survey, zone)
    given = (rrset for _, rrset in answers(survey, parent, zone.apex, rtypes.DS)) if parent else ()
    anchored = [record for owner, record in survey.anchors if owner == zone.apex]
    return anchored or list(dict.fromkeys(Ds.from_wire(data) for rrset in given for data in rrset.rdatas))


def zone_of(survey: Survey, name: bytes) -> ZoneSurvey | None:
    enclosing = (zone for zone in survey.zones if names.is_within(name, zone.apex))
    return max(enclosing, key=lambda zone: len(zone.apex), default=None)


class Surveyed(OfflineValidator):
    """What a validating resolver would make of these very responses."""

    def __init__(self, survey: Survey, policy: AlgorithmPolicy) -> None:
        zones = {zone for zone, _ in survey.anchors}
        anchors = {zone: tuple(record for owner, record in survey.anchors if owner == zone) for zone in zones}
        super().__init__(anchors, policy, survey.now)
        self._survey = survey

    def reply(self, name: bytes, rtype: int, avoid: tuple[Hashable, ...]) -> Reply:
        zone, causes = zone_of(self._survey, holder_of(name, rtype)), []
        for host, outcome in outcomes(self._survey, zone, name, rtype) if zone else ():
            if isinstance(outcome, Reply) and outcome.source not in avoid:
                return outcome
            causes += [f"{host} {outcome}"] if isinstance(outcome, str) else []
        causes += [f"{host} {host.silence}" for host in zone.hosts if host.silence] if zone else []
        servers = f"the name servers of {names.to_text(zone.apex if zone else name)}"
        raise IndeterminateError(
            faults.NO_SERVER_ANSWERED(
                *subject(name, rtype), causes="; ".join(causes[:4]) or "none was asked", servers=servers
            )
        )

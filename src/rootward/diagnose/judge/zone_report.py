"""The results of all the checks on one zone."""

from dataclasses import dataclass

from rootward.diagnose import responses
from rootward.diagnose.judge import servers
from rootward.diagnose.judge.secure_entry import SecureEntry
from rootward.diagnose.judge.signed_data import SignedData
from rootward.diagnose.judge.survey_validator import SurveyValidator
from rootward.diagnose.survey import Host, Survey, ZoneSurvey
from rootward.findings.model import Finding
from rootward.validator.reply import Reply
from rootward.validator.validator import holder_of
from rootward.validator.verdict import Security
from rootward.wire import names, rtypes


@dataclass(frozen=True, slots=True)
class ZoneReport:
    """One zone's verdict, with the checked data behind it."""

    survey: ZoneSurvey
    security: Security
    data: SignedData
    entry: SecureEntry
    server_faults: list[tuple[Host, Finding | None]]
    needed_replies: list[Reply]
    """The zone's replies on which the answer depends: about a child's DS, and about the name itself."""


def check_zone(survey: Survey, zone: ZoneSurvey, validator: SurveyValidator) -> ZoneReport:
    data = SignedData(survey, zone)
    questions = [(other.apex, rtypes.DS) for other in survey.zones if other.apex != names.ROOT]
    questions += [(name, survey.rtype) for name in survey.targets]
    needed_replies = []
    for name, rtype in questions:
        if responses.zone_of(survey, holder_of(name, rtype)) is zone:
            needed_replies += [reply for _, reply in responses.replies(survey, zone, name, rtype)]
    server_faults = [(host, servers.check_server(survey, zone, host)) for host in zone.hosts]
    security = validator.resolve(zone.apex, rtypes.DNSKEY).verdict.security
    return ZoneReport(zone, security, data, SecureEntry(survey, zone, data), server_faults, needed_replies)

"""From a survey to a diagnosis: the verdict, the root cause first, and who must act."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rootward.diagnose.judge.causes import Cause, find_causes
from rootward.diagnose.judge.survey_validator import SurveyValidator
from rootward.diagnose.judge.zone_report import ZoneReport, check_zone
from rootward.diagnose.survey import Survey
from rootward.keys.policy import AlgorithmPolicy
from rootward.resolver.resolution import Resolution
from rootward.validator.verdict import Security
from rootward.wire import rtypes, times
from rootward.wire.message import Rcode
from rootward.wire.rrset import RRset, subject

_NEW_SENTENCE = re.compile(r"\. ([A-Z](?=[a-z ]))")


class Expiry(NamedTuple):
    """When the last valid signature of an RRset expires."""

    time: int
    rrset: RRset


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """All that `explain` reports about one name and type."""

    survey: Survey
    resolution: Resolution
    zones: list[ZoneReport]
    causes: list[Cause]
    """The root cause is first."""
    bogus_at: Expiry | None
    """When a secure answer will fail if nobody signs again, and which RRset goes first."""

    @property
    def is_healthy(self) -> bool:
        return self.resolution.verdict.is_usable and not any(cause.finding.is_error for cause in self.causes)

    @property
    def question(self) -> str:
        return " ".join(subject(self.survey.name, self.survey.rtype))

    @property
    def summary(self) -> str:
        """One sentence with the verdict, the root cause, who must fix it, and how."""
        state = self._describe_verdict()
        if not self.causes:
            return f"{state}; {self.outlook or 'nothing is wrong'}."
        cause = self.causes[0]
        finding = cause.finding
        joint = ", but" if self.resolution.verdict.security is Security.SECURE else ":"
        where = f"{finding.name} {finding.type}".strip()
        return f"{state}{joint} at {where}, {_as_clause(finding.message)}; for {cause.who} to fix: {finding.fix}"

    @property
    def outlook(self) -> str | None:
        """A clause that says when a secure answer would turn bogus."""
        if self.bogus_at is None:
            return None
        moment, rrset = self.bogus_at
        when = f"in {times.describe_duration(moment - self.survey.now)} ({times.describe_moment(moment)})"
        return f"if nobody signs again it goes bogus {when}, at {' '.join(rrset.subject)}"

    def _describe_verdict(self) -> str:
        verdict = self.resolution.verdict
        state = f"{self.question} is {verdict.security}"
        has_records = any(self.survey.rtype in (rrset.rtype, rtypes.ANY) for rrset in self.resolution.answer)
        if has_records or not verdict.is_usable:
            return state
        if self.resolution.rcode is Rcode.NXDOMAIN:
            return f"{state} (no such name)"
        return f"{state} (no such record)"


def judge(survey: Survey, policy: AlgorithmPolicy) -> Diagnosis:
    """Validate the surveyed answer, check each zone, and rank what is wrong."""
    validator = SurveyValidator(survey, policy)
    resolution = validator.resolve(survey.name, survey.rtype)
    reports = [check_zone(survey, zone, validator) for zone in survey.zones]
    causes = find_causes(survey, reports, resolution.verdict)
    bogus_at = None
    if resolution.verdict.security is Security.SECURE:
        expiries = [expiry for report in reports for expiry in _expiries(report, survey.now)]
        bogus_at = min(expiries, key=lambda expiry: expiry.time, default=None)
    return Diagnosis(survey, resolution, reports, causes, bogus_at)


def _expiries(report: ZoneReport, now: int) -> Iterator[Expiry]:
    """The expiry of each of a zone's RRsets on which the answer depends."""
    entry_keys = {report.entry.key_of(record) for record in report.entry.ds_records}
    rrsets = [key_set for _, key_set in report.data.key_sets]
    for reply in report.needed_replies:
        rrsets += reply.answer + reply.authority
    for rrset in rrsets:
        valid = [signature for signature in report.data.signatures(rrset) if not signature.fault]
        if rrset.rtype == rtypes.DNSKEY:
            valid = [signature for signature in valid if signature.key in entry_keys]
        if valid:
            yield Expiry(max(times.unwrap(signature.rrsig.expiration, now) for signature in valid), rrset)


def _as_clause(sentences: str) -> str:
    """Rewrite a finding's message so that it can stand inside another sentence."""
    if sentences[1].islower():  # Not an acronym.
        sentences = sentences[0].lower() + sentences[1:]
    clause = _NEW_SENTENCE.sub(lambda match: f"; {match[1].lower()}", sentences)
    return clause.rstrip(".")

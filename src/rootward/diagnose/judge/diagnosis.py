"""From a survey to a diagnosis: the verdict, the root cause first, and who must act."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from rootward.diagnose import responses
from rootward.diagnose.judge import servers
from rootward.diagnose.judge.secure_entry import SecureEntry
from rootward.diagnose.judge.signed_data import SignedData
from rootward.diagnose.survey import Host, Survey, ZoneSurvey
from rootward.findings import legacy, resolving
from rootward.findings.model import Finding
from rootward.keys.policy import AlgorithmPolicy
from rootward.legacy.dialects import has_old_signing
from rootward.resolver.resolution import Resolution
from rootward.validator.reply import Reply
from rootward.validator.validator import holder_of
from rootward.validator.verdict import Security
from rootward.wire import message, names, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import AA, Rcode
from rootward.wire.rrset import RRset, subject

ACTORS = {
    "operator": "the zone's operator",
    "registrar": "the registrar",
    "parent": "the operator of {zone}, a zone above it",
    "clock": "this machine's clock",
    "network": "this machine's network",
}
_CAUSES_FIRST = """
    resolver-strips-dnssec zone-is-old anchor-mismatch dnskey-missing servers-disagree-keys servers-disagree-signatures
    signature-expired signature-not-yet-valid signature-invalid signature-missing signature-key-unknown proof-missing
    proof-invalid bitmap-denies-type algorithm-missing edns-broken server-lame tcp-broken ds-missing algorithm-outdated
    nsec3-parameters cds-not-followed key-tag-collision
""".split()  # noqa: SIM905
_OF_THE_REGISTRAR = {
    "anchor-mismatch",
    "ds-missing",
    "ds-spare",
    "digest-outdated",
    "cds-not-followed",
    "ns-sets-differ",
}
_NEW_SENTENCE = re.compile(r"\. ([A-Z](?=[a-z ]))")
_OF_TIME = {"signature-expired", "signature-not-yet-valid"}
_OF_A_SERVER = {"server-lame", "tcp-broken", "edns-broken"}


class Cause(NamedTuple):
    finding: Finding
    zone: bytes
    actor: str

    @property
    def who(self) -> str:
        return ACTORS[self.actor].format(zone=names.to_text(self.zone))


@dataclass(frozen=True, slots=True)
class ZoneReport:
    survey: ZoneSurvey
    security: Security
    data: SignedData
    link: SecureEntry
    troubles: list[tuple[Host, Finding | None]]
    needed: list[Reply]
    """Its replies that the answer rests on: about a child's DS, and about the name."""


@dataclass(frozen=True, slots=True)
class Diagnosis:
    survey: Survey
    resolution: Resolution
    zones: list[ZoneReport]
    causes: list[Cause]
    bogus_at: tuple[int, RRset] | None
    """When a secure answer will fail if nobody signs again, and which RRset goes first."""

    @property
    def is_healthy(self) -> bool:
        return self.resolution.verdict.is_usable and not any(cause.finding.is_error for cause in self.causes)

    @property
    def question(self) -> str:
        return " ".join(subject(self.survey.name, self.survey.rtype))

    @property
    def summary(self) -> str:
        """One sentence."""
        verdict, resolution = self.resolution.verdict, self.resolution
        state = f"{self.question} is {verdict.security}"
        if verdict.is_usable and not any(self.survey.rtype in (r.rtype, rtypes.ANY) for r in resolution.answer):
            state += " (no such name)" if resolution.rcode is Rcode.NXDOMAIN else " (no such record)"
        if not self.causes:
            return f"{state}; {self.outlook or 'nothing is wrong'}."
        finding, joint = self.causes[0].finding, ", but" if verdict.security is Security.SECURE else ":"
        first, rest = finding.message[0], finding.message[1:]
        cause = (first.lower() if rest[0].islower() else first) + rest
        cause = _NEW_SENTENCE.sub(lambda match: f"; {match[1].lower()}", cause)
        where, who = f"{finding.name} {finding.type}".strip(), self.causes[0].who
        return f"{state}{joint} at {where}, {cause.rstrip('.')}; for {who} to fix: {finding.fix}"

    @property
    def outlook(self) -> str | None:
        if self.bogus_at is None:
            return None
        moment, rrset = self.bogus_at
        when = f"in {times.describe_duration(moment - self.survey.now)} ({times.describe_moment(moment)})"
        return f"if nobody signs again it goes bogus {when}, at {' '.join(rrset.subject)}"


def judge(survey: Survey, policy: AlgorithmPolicy) -> Diagnosis:
    resolver = responses.Surveyed(survey, policy)
    resolution = resolver.resolve(survey.name, survey.rtype)
    zones = [_report(survey, zone, resolver) for zone in survey.zones]
    causes = [*_stripping(survey), *(cause for report in zones for cause in _causes_in(survey, report))]
    has_error = any(cause.finding.is_error for cause in causes)
    for finding in resolution.verdict.findings:
        zone = responses.zone_of(survey, names.from_text(finding.name or ".").lower())
        is_explained = has_error if finding.is_error else any(cause.finding.code == "ds-missing" for cause in causes)
        if not is_explained:
            causes.append(Cause(finding, zone.apex if zone else names.ROOT, "operator"))
    depth = {zone.apex: place for place, zone in enumerate(survey.zones)}
    is_failing = not resolution.verdict.is_usable
    decisive = {finding.code for finding in resolution.verdict.findings}

    def rank(cause: Cause) -> tuple[object, ...]:
        """An error high in the tree causes those below. A warning matters most near the name."""
        code, place = cause.finding.code, depth.get(cause.zone, 0)
        order = _CAUSES_FIRST.index(code) if code in _CAUSES_FIRST else len(_CAUSES_FIRST)
        if cause.finding.is_error:
            return 0, is_failing and code not in decisive and cause.actor != "network", place, order
        return 1, cause.actor != "network", -place, order

    ordered = _with_clock_blamed(sorted(_folded(causes), key=rank), zones)
    is_secure = resolution.verdict.security is Security.SECURE
    return Diagnosis(survey, resolution, zones, ordered, _first_to_expire(zones, survey.now) if is_secure else None)


def _report(survey: Survey, zone: ZoneSurvey, resolver: responses.Surveyed) -> ZoneReport:
    data, children = SignedData(survey, zone), [other.apex for other in survey.zones if other.apex != names.ROOT]
    questions = [(name, rtypes.DS) for name in children] + [(name, survey.rtype) for name in survey.targets]
    own = [question for question in questions if responses.zone_of(survey, holder_of(*question)) is zone]
    needed = [
        one for question in own for _, one in responses.outcomes(survey, zone, *question) if isinstance(one, Reply)
    ]
    troubles = [(host, servers.trouble_of(survey, zone, host)) for host in zone.hosts]
    security = resolver.resolve(zone.apex, rtypes.DNSKEY).verdict.security
    return ZoneReport(zone, security, data, SecureEntry(survey, zone, data), troubles, needed)


def _causes_in(survey: Survey, report: ZoneReport) -> Iterator[Cause]:
    """What validators do not look at is no error, and nor is one bad server of a zone that is only passed through."""
    zone = report.survey
    is_own = any(responses.zone_of(survey, holder_of(name, survey.rtype)) is zone for name in survey.targets)
    is_cut_off = not responses.answers(survey, zone, zone.apex, rtypes.SOA)
    is_local = is_cut_off and zone is survey.zones[0] and all(host.silence for host in zone.hosts)
    actor = "network" if is_local else "operator" if is_own else "parent"
    for finding in servers.check(survey, zone):
        is_minor = not (is_own or is_cut_off)
        finding = replace(finding, fix="check this machine's connection and its firewall.") if is_local else finding
        yield Cause(
            finding.as_warning() if is_minor else finding,
            zone.apex,
            "registrar" if finding.code in _OF_THE_REGISTRAR else actor,
        )
    if _is_signed_the_old_way(survey, zone):
        yield Cause(legacy.ZONE_IS_OLD(*subject(zone.apex, rtypes.SIG)), zone.apex, actor)
    for finding in (*report.link.findings(), *report.data.findings):
        is_registrars = finding.code in _OF_THE_REGISTRAR and not report.link.is_anchored
        is_ignored = report.security is Security.INSECURE
        yield Cause(finding.as_warning() if is_ignored else finding, zone.apex, "registrar" if is_registrars else actor)


def _is_signed_the_old_way(survey: Survey, zone: ZoneSurvey) -> bool:
    """SIGs are asked for by type, since a server gives those even when it withholds the data that they cover."""
    answers = responses.answers(survey, zone, zone.apex, rtypes.SIG)
    return any(has_old_signing({rrset.rtype: rrset}) for _, rrset in answers)


def _stripping(survey: Survey) -> Iterator[Cause]:
    """The test is the keys of the trust anchor's own zone, which are signed if anything is."""
    anchored = {zone for zone, _ in survey.anchors}
    between = (
        [host for zone in survey.zones if zone.apex in anchored for host in zone.hosts]
        if survey.is_through_one_server
        else survey.resolvers
    )
    for host in between:
        for exchange in (one for one in host.exchanges if one.rtype == rtypes.DNSKEY and one.name in anchored):
            try:
                response = message.parse(exchange.response)
            except WireError:
                continue
            if not (response.flags & AA or response.rcode or any(r.rtype == rtypes.RRSIG for r in response.answer)):
                where = subject(exchange.name, rtypes.DNSKEY)
                finding = resolving.RESOLVER_STRIPS(*where, servers=host, records="signatures", outcome="")
                yield Cause(finding.as_error() if survey.is_through_one_server else finding, exchange.name, "network")


def _folded(causes: Iterable[Cause]) -> list[Cause]:
    """Like faults of one zone have one cause. Each server's are its own."""
    groups: dict[object, list[Cause]] = {}
    for cause in dict.fromkeys(causes):
        finding = cause.finding
        groups.setdefault(
            (cause.zone, finding.code, finding.severity, finding.code in _OF_A_SERVER and finding.message), []
        ).append(cause)
    return [group[0]._replace(finding=replace(group[0].finding, count=len(group))) for group in groups.values()]


def _with_clock_blamed(causes: list[Cause], zones: list[ZoneReport]) -> list[Cause]:
    """Several signers do not all go wrong in the same direction at once."""
    signed = {report.survey.apex for report in zones if report.data.keys}
    if not causes or (first := causes[0]).finding.code not in _OF_TIME or len(signed) < 2:
        return causes
    if signed - {cause.zone for cause in causes if cause.finding.code == first.finding.code}:
        return causes
    fix = "set it right: by it, the signatures of every zone on the way are wrong."
    return [Cause(replace(first.finding, fix=fix), first.zone, "clock"), *causes[1:]]


def _first_to_expire(zones: list[ZoneReport], now: int) -> tuple[int, RRset] | None:
    ends = []
    for report in zones:
        entry = {report.link.key_of(record) for record in report.link.records}
        rrsets = [rrset for reply in report.needed for rrset in reply.answer + reply.authority]
        for rrset in [rrset for _, rrset in report.data.key_sets] + rrsets:
            right = [one for one in report.data.signatures(rrset) if not one.fault]
            right = [one for one in right if rrset.rtype != rtypes.DNSKEY or one.key in entry]
            ends += [(max(times.unwrap(one.fields.expiration, now) for one in right), rrset)] if right else []
    return min(ends, key=lambda end: end[0], default=None)

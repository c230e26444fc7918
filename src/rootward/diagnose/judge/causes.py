"""Turn findings into causes: say who must fix each, and put the root cause first."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from rootward.diagnose import responses
from rootward.diagnose.judge import servers
from rootward.diagnose.judge.zone_report import ZoneReport
from rootward.diagnose.survey import Survey, ZoneSurvey
from rootward.findings import legacy, resolving
from rootward.findings.model import Finding
from rootward.legacy.dialects import has_legacy_signing
from rootward.validator.validator import holder_of
from rootward.validator.verdict import Security, Verdict
from rootward.wire import message, names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import AA
from rootward.wire.rrset import subject


class Actor(StrEnum):
    """Who must fix a fault. The values are the `who` of `explain --json`."""

    OPERATOR = "operator"
    REGISTRAR = "registrar"
    PARENT = "parent"
    CLOCK = "clock"
    NETWORK = "network"


_ACTOR_WORDS = {
    Actor.OPERATOR: "the zone's operator",
    Actor.REGISTRAR: "the registrar",
    Actor.PARENT: "the operator of {zone}, a zone above it",
    Actor.CLOCK: "this machine's clock",
    Actor.NETWORK: "this machine's network",
}
_CAUSES_FIRST = """
    resolver-strips-dnssec zone-is-old anchor-mismatch dnskey-missing servers-disagree-keys servers-disagree-signatures
    signature-expired signature-not-yet-valid signature-invalid signature-missing signature-key-unknown proof-missing
    proof-invalid bitmap-denies-type algorithm-missing edns-broken server-lame tcp-broken ds-missing algorithm-outdated
    nsec3-parameters cds-not-followed key-tag-collision
""".split()  # noqa: SIM905
"""Within one zone, a fault in this list comes before the faults that it may cause."""
_REGISTRAR_CODES = {
    "anchor-mismatch",
    "ds-missing",
    "ds-spare",
    "digest-outdated",
    "cds-not-followed",
    "ns-sets-differ",
}
_TIME_CODES = {"signature-expired", "signature-not-yet-valid"}
_PER_SERVER_CODES = {"server-lame", "tcp-broken", "edns-broken"}


class Cause(NamedTuple):
    """A finding, the zone in which it lies, and who must fix it."""

    finding: Finding
    zone: bytes
    actor: Actor

    @property
    def who(self) -> str:
        """The actor, in words."""
        return _ACTOR_WORDS[self.actor].format(zone=names.to_text(self.zone))


def find_causes(survey: Survey, reports: list[ZoneReport], verdict: Verdict) -> list[Cause]:
    """Everything that is wrong, with the root cause first."""
    causes = list(_stripping_resolvers(survey))
    for report in reports:
        causes += _causes_in_zone(survey, report)
    _add_unexplained(causes, survey, verdict)
    ranked = _ranked(_folded(causes), survey, verdict)
    return _with_clock_blamed(ranked, reports)


def _causes_in_zone(survey: Survey, report: ZoneReport) -> Iterator[Cause]:
    zone = report.survey
    holds_name = any(responses.zone_of(survey, holder_of(name, survey.rtype)) is zone for name in survey.targets)
    is_unreachable = not responses.answers(survey, zone, zone.apex, rtypes.SOA)
    is_network_down = is_unreachable and zone is survey.zones[0] and all(host.silence for host in zone.hosts)
    if is_network_down:
        actor = Actor.NETWORK
    elif holds_name:
        actor = Actor.OPERATOR
    else:
        actor = Actor.PARENT

    for finding in servers.check(survey, zone):
        if is_network_down:
            finding = replace(finding, fix="check this machine's connection and its firewall.")
        if not (holds_name or is_unreachable):
            finding = finding.as_warning()  # One bad server is no error in a zone that is only passed through.
        is_for_registrar = finding.code in _REGISTRAR_CODES
        yield Cause(finding, zone.apex, Actor.REGISTRAR if is_for_registrar else actor)
    if _has_legacy_signatures(survey, zone):
        yield Cause(legacy.ZONE_IS_OLD(*subject(zone.apex, rtypes.SIG)), zone.apex, actor)
    for finding in (*report.entry.findings(), *report.data.findings):
        if report.security is Security.INSECURE:
            finding = finding.as_warning()  # Validators do not look at this zone's signatures.
        is_for_registrar = finding.code in _REGISTRAR_CODES and not report.entry.is_anchored
        yield Cause(finding, zone.apex, Actor.REGISTRAR if is_for_registrar else actor)


def _has_legacy_signatures(survey: Survey, zone: ZoneSurvey) -> bool:
    """Whether the zone is signed with KEY, SIG and NXT.

    SIGs are asked for by type, since a server gives those even when it withholds the data that they cover.
    """
    answers = responses.answers(survey, zone, zone.apex, rtypes.SIG)
    return any(has_legacy_signing({rrset.rtype: rrset}) for _, rrset in answers)


def _stripping_resolvers(survey: Survey) -> Iterator[Cause]:
    """A cause for each resolver that does not pass signatures on.

    The test is the DNSKEY RRset of the trust anchor's own zone, which is signed if anything is.
    """
    anchored = {apex for apex, _ in survey.anchors}
    resolvers = survey.resolvers
    if survey.is_through_one_server:
        resolvers = [host for zone in survey.zones if zone.apex in anchored for host in zone.hosts]
    for host in resolvers:
        for exchange in host.exchanges:
            if exchange.rtype == rtypes.DNSKEY and exchange.name in anchored and _is_stripped(exchange.response):
                where = subject(exchange.name, rtypes.DNSKEY)
                finding = resolving.RESOLVER_STRIPS(*where, servers=host, records="signatures", outcome="")
                if survey.is_through_one_server:
                    finding = finding.as_error()
                yield Cause(finding, exchange.name, Actor.NETWORK)


def _is_stripped(wire: bytes) -> bool:
    """Whether this is a successful response from a resolver, with no signature in its answer."""
    try:
        response = message.parse(wire)
    except WireError:
        return False
    if response.flags & AA or response.rcode:
        return False
    return not any(rrset.rtype == rtypes.RRSIG for rrset in response.answer)


def _add_unexplained(causes: list[Cause], survey: Survey, verdict: Verdict) -> None:
    """Add the validator's own findings, where the checks of the zones have not found their cause."""
    has_error = any(cause.finding.is_error for cause in causes)
    lacks_ds = any(cause.finding.code == "ds-missing" for cause in causes)
    for finding in verdict.findings:
        is_explained = has_error if finding.is_error else lacks_ds
        if not is_explained:
            zone = responses.zone_of(survey, names.from_text(finding.name or ".").lower())
            causes.append(Cause(finding, zone.apex if zone else names.ROOT, Actor.OPERATOR))


def _folded(causes: Iterable[Cause]) -> list[Cause]:
    """Merge like faults of one zone into one cause, with a count. Each server's own faults stay apart."""
    groups: dict[object, list[Cause]] = {}
    for cause in dict.fromkeys(causes):
        finding = cause.finding
        server_message = finding.message if finding.code in _PER_SERVER_CODES else None
        groups.setdefault((cause.zone, finding.code, finding.severity, server_message), []).append(cause)
    folded = []
    for group in groups.values():
        first = group[0]
        folded.append(first._replace(finding=replace(first.finding, count=len(group))))
    return folded


def _ranked(causes: list[Cause], survey: Survey, verdict: Verdict) -> list[Cause]:
    """Errors from the root down, since one high in the tree causes those below. Then warnings from the name up."""
    depths = {zone.apex: depth for depth, zone in enumerate(survey.zones)}
    verdict_codes = {finding.code for finding in verdict.findings}

    def rank(cause: Cause) -> tuple[object, ...]:
        code = cause.finding.code
        depth = depths.get(cause.zone, 0)
        priority = _CAUSES_FIRST.index(code) if code in _CAUSES_FIRST else len(_CAUSES_FIRST)
        is_remote = cause.actor is not Actor.NETWORK
        if cause.finding.is_error:
            is_incidental = is_remote and not verdict.is_usable and code not in verdict_codes
            return 0, is_incidental, depth, priority
        return 1, is_remote, -depth, priority

    return sorted(causes, key=rank)


def _with_clock_blamed(causes: list[Cause], reports: list[ZoneReport]) -> list[Cause]:
    """Blame this machine's clock if the signatures of every signed zone have expired, or are not yet valid.

    Several signers do not all go wrong in the same direction at once.
    """
    signed_zones = {report.survey.apex for report in reports if report.data.keys}
    if not causes or len(signed_zones) < 2:
        return causes
    first = causes[0]
    affected_zones = {cause.zone for cause in causes if cause.finding.code == first.finding.code}
    if first.finding.code not in _TIME_CODES or not signed_zones <= affected_zones:
        return causes
    fix = "set the clock: by its time, no zone from the root down has valid signatures."
    return [Cause(replace(first.finding, fix=fix), first.zone, Actor.CLOCK), *causes[1:]]

"""What is wrong with a zone's servers themselves, and where they disagree."""

from collections.abc import Callable, Iterator

from rootward.diagnose import responses
from rootward.diagnose.survey import NO_ROUTE, Exchange, Host, Survey, ZoneSurvey
from rootward.findings import diagnosis as faults
from rootward.findings.model import Finding
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import EDNS_SIZE
from rootward.wire.rrset import RRset, serial_of, subject

_HOSTS_NAMED = 2


def check(survey: Survey, zone: ZoneSurvey) -> Iterator[Finding]:
    """Every finding about a zone's servers, apart from what needs its signatures to be checked."""
    for host in zone.hosts:
        if finding := check_server(survey, zone, host):
            yield finding
    yield from _check_truncation(survey, zone)
    soas = responses.answers(survey, zone, zone.apex, rtypes.SOA)
    if serials := describe_versions(soas, lambda soa: str(serial_of(soa))):
        yield faults.SERIALS_DIFFER(*subject(zone.apex, rtypes.SOA), versions=serials)
    if finding := _check_delegation(survey, zone):
        yield finding


def check_server(survey: Survey, zone: ZoneSurvey, host: Host) -> Finding | None:
    """The gravest fault of one server, if it has any."""
    where = subject(zone.apex, rtypes.NS)
    if host.silence == NO_ROUTE:
        return None  # That this machine has no route, as may be so for IPv6, is not the zone's fault.
    if host.silence:
        return faults.SERVER_LAME(*where, server=host, cause=host.silence)
    outcomes = [(exchange, responses.read(survey, zone.apex, host, exchange)) for exchange in host.exchanges]
    for exchange, outcome in outcomes:
        if (exchange.name, exchange.rtype) == (zone.apex, rtypes.SOA):
            if isinstance(outcome, str) and not exchange.was_truncated:
                return faults.SERVER_LAME(*where, server=host, cause=outcome)
            if isinstance(outcome, Reply) and outcome.kind is not Kind.ANSWER:
                return faults.SERVER_LAME(*where, server=host, cause="has no SOA record for the zone")
    if host.edns_fault:
        return faults.EDNS_BROKEN(*where, server=host, cause=host.edns_fault)
    if host.tcp_fault:
        return faults.TCP_BROKEN(*where, server=host, cause=host.tcp_fault)
    for exchange, outcome in outcomes:
        if isinstance(outcome, str) and _is_needed_by_resolvers(survey, exchange):
            question = " ".join(subject(exchange.name, exchange.rtype))
            return faults.SERVER_LAME(*where, server=host, cause=f"{outcome} when asked for {question}")
    return None


def _is_needed_by_resolvers(survey: Survey, exchange: Exchange) -> bool:
    if exchange.rtype in (rtypes.DNSKEY, rtypes.DS):
        return True
    return exchange.name in survey.targets and exchange.rtype == survey.rtype


def _check_truncation(survey: Survey, zone: ZoneSurvey) -> Iterator[Finding]:
    """A finding for each question whose answer was too large for UDP even with EDNS."""
    questions = []
    for host in zone.hosts:
        for exchange in host.exchanges:
            # The query for SIGs only finds out a zone's generation. No resolver sends it, so it shows no fault.
            is_generation_probe = exchange.rtype == rtypes.SIG and survey.rtype != rtypes.SIG
            if exchange.was_truncated and not host.edns_fault and not is_generation_probe:
                questions.append((exchange.name, exchange.rtype))
    for name, rtype in dict.fromkeys(questions):
        yield faults.TOO_LARGE(*subject(name, rtype), size=EDNS_SIZE)


def _check_delegation(survey: Survey, zone: ZoneSurvey) -> Finding | None:
    """Compare the NS RRset in the parent's referral with the zone's own."""
    if not zone.delegated_to:
        return None
    for _, rrset in responses.answers(survey, zone, zone.apex, rtypes.NS):
        ns_names = sorted({target.lower() for target in rrset.rdatas})
        if ns_names != zone.delegated_to:
            parent = " ".join(map(names.to_text, zone.delegated_to))
            child = " ".join(map(names.to_text, ns_names))
            return faults.NS_DIFFER(*rrset.subject, parent=parent, child=child)
    return None


def describe_versions(answers: list[tuple[Host, RRset]], describe: Callable[[RRset], str]) -> str | None:
    """Say which servers have which version of an RRset. Returns None if they all agree."""
    hosts_by_version: dict[str, list[Host]] = {}
    for host, rrset in answers:
        hosts_by_version.setdefault(describe(rrset), []).append(host)
    if len(hosts_by_version) <= 1:
        return None
    return "; ".join(f"{version} at {describe_hosts(hosts)}" for version, hosts in hosts_by_version.items())


def describe_hosts(hosts: list[Host]) -> str:
    """Name the first few hosts, and count the rest."""
    text = ", ".join(map(str, hosts[:_HOSTS_NAMED]))
    if len(hosts) > _HOSTS_NAMED:
        text += f" and {len(hosts) - _HOSTS_NAMED} more"
    return text

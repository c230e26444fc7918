"""What is wrong with a zone's servers themselves, and where they disagree."""

from collections.abc import Callable, Iterator

from rootward.diagnose import responses
from rootward.diagnose.collect.probing import NO_ROUTE
from rootward.diagnose.survey import Exchange, Host, Survey, ZoneSurvey
from rootward.findings import diagnosis as faults
from rootward.findings.model import Finding
from rootward.validator.reply import Kind, Reply
from rootward.wire import names, rtypes
from rootward.wire.message import EDNS_SIZE
from rootward.wire.rrset import RRset, serial_of, subject


def trouble_of(survey: Survey, zone: ZoneSurvey, host: Host) -> Finding | None:
    """An address for which this machine has no route, as IPv6 may be, is not the zone's fault."""
    where = subject(zone.apex, rtypes.NS)
    if host.silence:
        return None if host.silence == NO_ROUTE else faults.SERVER_LAME(*where, server=host, cause=host.silence)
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
        is_needed = exchange.rtype in (rtypes.DNSKEY, rtypes.DS) or (
            exchange.name in survey.targets and exchange.rtype == survey.rtype
        )
        if is_needed and isinstance(outcome, str):
            asked = "{} {}".format(*subject(exchange.name, exchange.rtype))
            return faults.SERVER_LAME(*where, server=host, cause=f"{outcome} when asked for {asked}")
    return None


def _judged(survey: Survey, host: Host) -> list[Exchange]:
    """The question for SIGs only finds out a zone's generation. No resolver asks it, so it shows no fault."""
    return [exchange for exchange in host.exchanges if exchange.rtype != rtypes.SIG or survey.rtype == rtypes.SIG]


def check(survey: Survey, zone: ZoneSurvey) -> Iterator[Finding]:
    yield from filter(None, (trouble_of(survey, zone, host) for host in zone.hosts))
    truncated = {
        (e.name, e.rtype): None for h in zone.hosts for e in _judged(survey, h) if e.was_truncated and not h.edns_fault
    }
    yield from (faults.TOO_LARGE(*subject(*question), size=EDNS_SIZE) for question in truncated)
    if serials := versions(responses.answers(survey, zone, zone.apex, rtypes.SOA), lambda soa: str(serial_of(soa))):
        yield faults.SERIALS_DIFFER(*subject(zone.apex, rtypes.SOA), versions=serials)
    for _, rrset in responses.answers(survey, zone, zone.apex, rtypes.NS) if zone.delegated_to else ():
        if (own := sorted({data.lower() for data in rrset.rdatas})) != zone.delegated_to:
            parent, child = (" ".join(map(names.to_text, listed)) for listed in (zone.delegated_to, own))
            yield faults.NS_DIFFER(*rrset.subject, parent=parent, child=child)
            break


def versions(answers: list[tuple[Host, RRset]], describe: Callable[[RRset], str]) -> str | None:
    """Each version and who has it, if there is more than one."""
    holders: dict[str, list[Host]] = {}
    for host, rrset in answers:
        holders.setdefault(describe(rrset), []).append(host)
    return "; ".join(f"{version} at {some(hosts)}" for version, hosts in holders.items()) if len(holders) > 1 else None


def some(hosts: list[Host]) -> str:
    return ", ".join(map(str, hosts[:2])) + (f" and {len(hosts) - 2} more" if len(hosts) > 2 else "")

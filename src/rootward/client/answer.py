"""A validated answer, in dnspython's objects."""

from dataclasses import dataclass

import dns.rcode
import dns.rrset

from rootward.findings.errors import BogusError, IndeterminateError
from rootward.findings.model import Finding
from rootward.resolver.resolution import Resolution
from rootward.validator.verdict import Security, Step
from rootward.wire import dnspython_bridge, rtypes


@dataclass(frozen=True, slots=True)
class Answer:
    """The result of a look-up. Its security is SECURE or INSECURE: the other two states raise."""

    security: Security
    rcode: dns.rcode.Rcode
    rrset: dns.rrset.RRset | None
    """The records asked for, at the end of any CNAME chain. None for NXDOMAIN and NODATA."""
    rrsets: list[dns.rrset.RRset]
    """The whole answer section, with any CNAME and DNAME records."""
    findings: list[Finding]
    """Warnings: why it is insecure, or that it is stale or was not had from the system's resolver."""
    chain: list[Step]
    distance: int | None = None
    """From a `LegacyResolver`: the zones between a configured key and the answer. Over 511 is insecure."""


def to_answer(resolution: Resolution, rtype: int) -> Answer:
    """Convert a resolution for the library's caller. Raises BogusError or IndeterminateError if it has failed."""
    verdict = resolution.verdict
    if verdict.security is Security.BOGUS:
        raise BogusError(*verdict.findings)
    if not verdict.is_usable:
        raise IndeterminateError(*verdict.findings)
    rrsets = []
    asked_for = None
    for rrset in resolution.answer:
        converted = dnspython_bridge.to_rrset(rrset.owner, rrset.rtype, rrset.ttl, rrset.rdatas)
        rrsets.append(converted)
        if rrset.owner.lower() == resolution.end and rtype in (rrset.rtype, rtypes.ANY):
            asked_for = converted
    return Answer(
        verdict.security,
        dns.rcode.Rcode(int(resolution.rcode)),
        asked_for,
        rrsets,
        list(verdict.findings),
        list(verdict.chain),
        resolution.distance,
    )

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
    """Its security is SECURE or INSECURE: the other two states raise."""

    security: Security
    rcode: dns.rcode.Rcode
    rrset: dns.rrset.RRset | None
    """The records asked for, at the end of any aliases. None for NXDOMAIN and for no data."""
    rrsets: list[dns.rrset.RRset]
    """The whole answer section, aliases included."""
    findings: list[Finding]
    """Warnings: why it is insecure, or that it is stale or was not had from the system's resolver."""
    chain: list[Step]
    distance: int | None = None
    """From a `LegacyResolver`: the zones between a configured key and the answer. Over 511 is insecure."""


def to_answer(resolution: Resolution, rtype: int) -> Answer:
    verdict = resolution.verdict
    if not verdict.is_usable:
        raise (BogusError if verdict.security is Security.BOGUS else IndeterminateError)(*verdict.findings)
    rrsets = [dnspython_bridge.to_rrset(item.owner, item.rtype, item.ttl, item.rdatas) for item in resolution.answer]
    asked_for = [
        rrset
        for item, rrset in zip(resolution.answer, rrsets, strict=True)
        if item.owner.lower() == resolution.end and rtype in (item.rtype, rtypes.ANY)
    ]
    rcode = dns.rcode.Rcode(int(resolution.rcode))
    return Answer(
        verdict.security,
        rcode,
        asked_for[-1] if asked_for else None,
        rrsets,
        list(verdict.findings),
        list(verdict.chain),
        resolution.distance,
    )

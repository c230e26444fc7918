"""Judge the signatures of a stored version by the clock, without reading the whole zone."""

from collections.abc import Iterator
from typing import NamedTuple

from rootward.authoritative.search import apex_node
from rootward.dnssec import signatures
from rootward.findings import signing as faults
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding
from rootward.legacy.dialects import recognise
from rootward.legacy.signatures import attached
from rootward.signer.settings import BACKDATE, Timing
from rootward.store.version import Version
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset
from rootward.zonecheck.verify_signatures import notice_before_expiry


class Judgement(NamedTuple):
    """The state of a version's signatures at one moment."""

    fault: Finding | None
    """An error if a signature is not valid now, or a warning if one expires soon."""
    changes_at: int | None
    """When time alone next makes the state worse."""


def judge(version: Version, now: int) -> Judgement:
    """Judge a version by the signatures that expire first, and by the SOA's, which are the newest."""
    warning = None
    deadlines = []
    for rrset, rrsig in _oldest_and_newest_signatures(version):
        try:
            signatures.check_validity_period(rrset, rrsig, now)
        except BogusError as error:
            return Judgement(error.findings[0], None)
        expiration = times.unwrap(rrsig.expiration, now)
        validity = expiration - times.unwrap(rrsig.inception, now)
        warn_at = expiration - notice_before_expiry(validity)
        deadlines += [warn_at + 1, expiration + 1]
        if warn_at < now and warning is None:
            span = times.describe_duration(expiration - now)
            when = times.describe_moment(expiration)
            warning = faults.SIGNATURE_EXPIRES_SOON(*rrset.subject, tag=rrsig.key_tag, span=span, when=when)
    next_deadline = min((deadline for deadline in deadlines if deadline > now), default=None)
    return Judgement(warning, next_deadline)


def _oldest_and_newest_signatures(version: Version) -> Iterator[tuple[RRset, Rrsig]]:
    rrsets: list[RRset] = []
    if first := next(version.expiries(), None):
        node = first.table.get(first.key) or {}
        rrsets += node.values()
    rrsets.append(_signed_soa(version))
    for rrset in rrsets:
        for rdata in rrset.signatures:
            yield rrset, Rrsig.from_wire(rdata)


def _signed_soa(version: Version) -> RRset:
    """The SOA with its RRSIGs or, in a legacy zone, its SIGs.

    The store does not index SIGs by their expiry, so a legacy zone is judged by those of its SOA alone.
    """
    apex = apex_node(version)
    if recognise(apex):
        return attached(apex)[rtypes.SOA]
    return version.soa


def first_expiration(version: Version, now: int) -> int | None:
    """When the zone's first signature expires, in any generation of DNSSEC. None for an unsigned zone."""
    indexed = version.first_expiration()
    if indexed is not None or version.metadata.serial is None:
        return indexed
    sigs = map(Rrsig.from_wire, _signed_soa(version).signatures)
    return min((times.unwrap(sig.expiration, now) for sig in sigs), default=None)


def is_from_the_future(version: Version, now: int) -> bool:
    """Whether the zone was last signed under a clock that was ahead by more than signatures are backdated."""
    return any(now < times.unwrap(Rrsig.from_wire(rdata).inception, now) for rdata in version.soa.signatures)


def could_not_be_made_now(version: Version, timing: Timing) -> bool:
    """Whether the zone has signatures from a clock that was ahead, or with a longer validity than is now set."""
    if is_from_the_future(version, timing.now):
        return True
    last_expiration = version.last_expiration()
    return last_expiration is not None and last_expiration > timing.expiration + BACKDATE

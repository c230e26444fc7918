"""Judge the signatures of a stored version by the clock, without reading the whole zone."""

from collections.abc import Iterator
from itertools import islice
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
    fault: Finding | None
    changes_at: int | None
    """When time alone next makes it worse."""


def judge(version: Version, now: int) -> Judgement:
    """By the signatures that expire first, and by the SOA's, which are the newest."""
    soon, moments = None, []
    for rrset, rrsig in _telling_signatures(version):
        try:
            signatures.check_validity_period(rrset, rrsig, now)
        except BogusError as error:
            return Judgement(error.findings[0], None)
        expiration = times.unwrap(rrsig.expiration, now)
        warn_at = expiration - notice_before_expiry(expiration - times.unwrap(rrsig.inception, now))
        moments += [warn_at + 1, expiration + 1]
        if warn_at < now and soon is None:
            span, when = times.describe_duration(expiration - now), times.describe_moment(expiration)
            soon = faults.SIGNATURE_EXPIRES_SOON(*rrset.subject, tag=rrsig.key_tag, span=span, when=when)
    return Judgement(soon, min((moment for moment in moments if moment > now), default=None))


def _telling_signatures(version: Version) -> Iterator[tuple[RRset, Rrsig]]:
    first = [table.get(key) or {} for _, table, key in islice(version.expiries(), 1)]
    for rrset in [*(rrset for node in first for rrset in node.values()), _signed_soa(version)]:
        for data in rrset.signatures:
            yield rrset, Rrsig.from_wire(data)


def _signed_soa(version: Version) -> RRset:
    """The store does not index SIGs by their expiry, so a legacy zone is judged by those of its SOA."""
    apex = apex_node(version)
    return attached(apex)[rtypes.SOA] if recognise(apex) else version.soa


def first_expiration(version: Version, now: int) -> int | None:
    """For a zone of any generation."""
    indexed = version.first_expiration()
    if indexed is not None or version.metadata.serial is None:
        return indexed
    sigs = map(Rrsig.from_wire, _signed_soa(version).signatures)
    return min((times.unwrap(sig.expiration, now) for sig in sigs), default=None)


def is_from_the_future(version: Version, now: int) -> bool:
    """Whether it was last signed under a clock that was ahead of this one by more than signatures are backdated."""
    return any(now < times.unwrap(Rrsig.from_wire(data).inception, now) for data in version.soa.signatures)


def could_not_be_made_now(version: Version, timing: Timing) -> bool:
    """Whether it has signatures from a clock that was ahead, or from a longer validity than is now wanted."""
    last = version.last_expiration()
    return is_from_the_future(version, timing.now) or (last is not None and last > timing.expiration + BACKDATE)

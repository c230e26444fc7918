"""Check that a legacy zone which came by transfer is whole, going by its own KEYs and whenever it was signed."""

from collections.abc import Iterator

from rootward.findings import legacy as faults
from rootward.findings.model import Finding, FindingLog
from rootward.legacy import zone_entries
from rootward.legacy.dialects import Dialect, keys_in, likeliest, recognise
from rootward.legacy.signatures import only_by
from rootward.legacy.verify import check_axfr, check_nxt
from rootward.legacy.zone_signers import ZoneSigners
from rootward.validator.verdict import Security
from rootward.wire import rtypes
from rootward.wire.records import ZONE_KEY
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone


def check_transfer(zone: Zone, dialect: Dialect | None = None) -> list[Finding]:
    """The findings about a transferred zone's legacy signing, if it has any.

    Unless the `dialect` is given, only a zone that is plainly of RFC 2065 gets errors. Others get warnings.
    """
    apex = zone.apex_node()
    if dialect:
        return _check_as(zone, dialect)
    if recognise(apex) is Dialect.RFC2065:
        return [_soften_unchecked(finding) for finding in _check_as(zone, Dialect.RFC2065)]
    traces = _traces_of_legacy_signing(zone)
    if not traces:
        return []
    findings = _check_as(zone, likeliest(apex))
    if not any(finding.is_error for finding in findings):
        return findings
    summary = faults.OLD_SIGNING_INCOMPLETE(zone.origin, what=traces, dialect=likeliest(apex))
    return [summary, *(finding.as_warning() for finding in findings)]


def _soften_unchecked(finding: Finding) -> Finding:
    """Make a warning of the finding that a SIG's algorithm cannot be checked here."""
    if finding.code == faults.SIGNATURE_UNCHECKED.code:
        return finding.as_warning()
    return finding


def _traces_of_legacy_signing(zone: Zone) -> str | None:
    """What the zone still has of a legacy signing, in words, or None.

    A sender can remove the records by which a legacy zone is recognised, or add a DNSKEY.
    """
    if any(key.flags & ZONE_KEY for key in keys_in(zone.apex_node())):
        return "a zone KEY"
    if any(rrset.rtype in (rtypes.SIG, rtypes.NXT) for rrset in rrsets_of(zone.nodes.packed)):
        return "SIG or NXT records"
    return None


def _check_as(zone: Zone, dialect: Dialect) -> list[Finding]:
    signers = ZoneSigners(zone, keys_in(zone.apex_node()), dialect)
    if not signers.own.keys:
        return [faults.APEX_KEY_MISSING(zone.origin, "KEY", dialect=dialect)]
    entries = zone_entries.entries_of(zone, dialect)
    log = FindingLog(_check_signatures(entries, signers, dialect))
    if dialect is Dialect.RFC2065:
        log.extend(check_axfr(entries, signers.own, None))
    else:
        expected = zone_entries.nxt_chain(entries, dialect)
        for entry in entries:
            log.extend(check_nxt(entry, expected.get(entry.sort_key)))
    return list(log.folded())


def _check_signatures(entries: list[zone_entries.Entry], signers: ZoneSigners, dialect: Dialect) -> Iterator[Finding]:
    """Check the SIGs of each RRset. The AXFR SIG stands for the zone's own, but not for entities' (RFC 2065 §4.1.3)."""
    apex = entries[0]
    for entry in entries:
        for rrset in entry.own_rrsets:
            is_apex_key = entry is apex and rrset.rtype == rtypes.KEY
            if is_apex_key and not only_by(signers.own.zone, rrset).signatures:
                continue
            if dialect is Dialect.RFC2065 and not signers.is_insecure and zone_entries.sigs_by_zone(apex, rrset):
                continue
            judgement = signers.judge(rrset, None)
            if judgement.state is not Security.SECURE:
                yield from judgement.findings

"""Whether a zone that came by transfer is whole, going by its own old keys and whenever it was signed."""

from collections.abc import Iterator

from rootward.findings import legacy as faults
from rootward.findings.model import Finding, FindingLog
from rootward.legacy import survey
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
    """Unless the `dialect` is given, only a zone that is plainly of RFC 2065 gets errors. Others get warnings."""
    apex = zone.apex_node()
    if dialect:
        return _faults_as(zone, dialect)
    if recognise(apex) is Dialect.RFC2065:
        found = _faults_as(zone, Dialect.RFC2065)
        return [one.as_warning() if one.code == faults.SIGNATURE_UNCHECKED.code else one for one in found]
    traces = _traces_of_old_signing(zone)
    if not traces:
        return []
    found = _faults_as(zone, likeliest(apex))
    if not any(finding.is_error for finding in found):
        return found
    summary = faults.OLD_SIGNING_INCOMPLETE(zone.origin, what=traces, dialect=likeliest(apex))
    return [summary, *(finding.as_warning() for finding in found)]


def _traces_of_old_signing(zone: Zone) -> str | None:
    """A sender can remove the records by which a legacy zone is recognised, or add a DNSKEY."""
    if any(key.flags & ZONE_KEY for key in keys_in(zone.apex_node())):
        return "a zone KEY"
    if any(rrset.rtype in (rtypes.SIG, rtypes.NXT) for rrset in rrsets_of(zone.nodes.packed)):
        return "SIG or NXT records"
    return None


def _faults_as(zone: Zone, dialect: Dialect) -> list[Finding]:
    signers = ZoneSigners(zone, keys_in(zone.apex_node()), dialect)
    if not signers.own.keys:
        return [faults.APEX_KEY_MISSING(zone.origin, "KEY", dialect=dialect)]
    entries = survey.entries(zone, dialect)
    log = FindingLog(_check_signatures(entries, signers, dialect))
    if dialect is Dialect.RFC2065:
        log.extend(check_axfr(entries, signers.own, None))
    else:
        expected = survey.chain(entries, dialect)
        for entry in entries:
            log.extend(check_nxt(entry, expected.get(entry.key)))
    return list(log.folded())


def _check_signatures(entries: list[survey.Entry], signers: ZoneSigners, dialect: Dialect) -> Iterator[Finding]:
    """RFC 2065 §4.1.3: the AXFR SIG stands for the zone's own SIGs, but not for those of entities."""
    apex = entries[0]
    for entry in entries:
        for rrset in entry.own:
            is_apex_key = entry is apex and rrset.rtype == rtypes.KEY
            if is_apex_key and not only_by(signers.own.zone, rrset).signatures:
                continue
            if dialect is Dialect.RFC2065 and not signers.is_insecure and survey.zones_sigs(apex, rrset):
                continue
            judged = signers.judge(rrset, None)
            if judged.state is not Security.SECURE:
                yield from judged.findings

"""Verify a zone of a legacy dialect from what it publishes."""

from collections.abc import Iterator

from rootward.dnssec import signatures
from rootward.findings import legacy as faults
from rootward.findings import signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding, FindingLog
from rootward.keys import ds
from rootward.legacy import record_rules, zone_entries
from rootward.legacy.boot import Trusted
from rootward.legacy.dialects import Dialect, keys_in
from rootward.legacy.key_records import EXPIRY_ONLY, is_zone_key_or_denial
from rootward.legacy.signatures import UNVERIFIABLE, Signers, attached, can_check, only_by, signer_of
from rootward.legacy.zone_entries import Entry
from rootward.legacy.zone_signers import ZoneSigners
from rootward.parallel import Workers
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Nxt, Rrsig
from rootward.wire.rrset import RRset, subject
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report, check_zone
from rootward.zonecheck.verify_chain import wrong_bitmap
from rootward.zonecheck.verify_signatures import SignatureChecker

_UNCHECKABLE = {*UNVERIFIABLE, signing.SIGNATURE_KEY_UNKNOWN.code, signing.KEY_UNUSABLE.code}
"""The finding codes of a SIG that nobody can check. Beside a valid SIG, such a SIG does no harm."""


def verify_zone(
    zone: Zone, dialect: Dialect, now: int, trusted: Trusted | None = None, expires_within: int | None = None
) -> Report:
    """Check a zone's content, SIGs and NXT chain. With `trusted`, its keys must also follow from those anchors."""
    log = FindingLog(_check_content(zone, dialect))
    entries = zone_entries.entries_of(zone, dialect)
    keys = Signers.of_zone(zone.apex, keys_in(zone.apex_node()), dialect).keys
    usable = keys
    if trusted:
        usable = _anchored_keys(zone, keys, dialect, trusted, now)
    if not usable:
        tags = ", ".join(str(key.tag) for key in keys)
        fault = faults.KEY_NOT_TRUSTED if keys else faults.APEX_KEY_MISSING
        log.add(fault(zone.origin, "KEY", dialect=dialect, found=tags))
        return Report(list(log.folded()))
    for key in usable:
        if not can_check(key, dialect) and key.public_key:
            algorithm = algorithm_numbers.to_text(key.algorithm)
            log.add(signing.ALGORITHM_UNKNOWN(zone.origin, "KEY", tag=key.tag, algorithm=algorithm))
    signers = ZoneSigners(zone, usable, dialect)
    audit = SignatureChecker(signers.own, frozenset(), now, expires_within)
    expected = zone_entries.nxt_chain(entries, dialect)
    if trusted:
        log.extend(_check_unsigned_keys(entries[0], trusted))
    for entry in entries:
        log.extend(_check_signatures(entry, signers, audit, dialect, now))
        log.extend(check_nxt(entry, expected.get(entry.sort_key)))
        if dialect is Dialect.RFC2065 and entry.is_cut and not any(map(is_zone_key_or_denial, keys_in(entry.node))):
            log.add(faults.SUBZONE_KEY_MISSING(*subject(entry.owner, rtypes.KEY)))
    if dialect is Dialect.RFC2065:
        log.extend(check_axfr(entries, signers.own, now))
    log.extend(record_rules.check(entries, dialect))
    return Report(list(log.folded()), audit.checked, audit.first_expiration)


def _check_content(zone: Zone, dialect: Dialect) -> Iterator[Finding]:
    """Check the zone as any zone is checked, but allow what the legacy specifications demand.

    Today's servers refuse some of that: see RFC 2065 §2.3.5, and §4.1 on algorithm 253.
    """
    allowed = {("refused-beside-cname", kind) for kind in ("KEY", "SIG", "NXT")}
    if dialect is Dialect.RFC2065:
        allowed.add(("refused-record-data", "SIG"))
    findings = check_zone(zone, Workers()).findings
    return (finding for finding in findings if (finding.code, finding.type) not in allowed)


def _check_unsigned_keys(apex: Entry, trusted: Trusted) -> Iterator[Finding]:
    """Check that an apex KEY RRset without a SIG holds only configured keys. A DS is not enough (draft §5.3)."""
    rrset = apex.node[rtypes.KEY]
    owner = apex.owner.lower()
    if _without_superzones(rrset, owner).signatures:
        return
    unconfigured = set(keys_in(apex.node)) - set(trusted.keys.get(owner, ()))
    if unconfigured:
        yield signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(owner))


def _anchored_keys(zone: Zone, keys: list[Dnskey], dialect: Dialect, trusted: Trusted, now: int) -> list[Dnskey]:
    """The keys that match a trust anchor, and all the other keys too if one of those signs the KEY RRset."""
    apex = zone.apex.lower()
    configured = Signers.of_zone(apex, trusted.keys.get(apex, ()), dialect).keys
    configured_material = {(key.algorithm, key.public_key) for key in configured}
    digests = trusted.digests.get(apex, ())
    matching = []
    for key in keys:
        is_configured = (key.algorithm, key.public_key) in configured_material
        if is_configured or any(ds.ds_matches(record, apex, key) for record in digests):
            matching.append(key)
    rrset = attached(zone.apex_node()).get(rtypes.KEY)
    if rrset and ZoneSigners(zone, matching, dialect).judge(rrset, now).valid:
        return keys
    return matching


def _check_signatures(
    entry: Entry, signers: ZoneSigners, audit: SignatureChecker, dialect: Dialect, now: int
) -> Iterator[Finding]:
    """Check the SIGs at one name, but for the AXFR SIG."""
    apex = signers.own.zone
    is_apex = len(entry.owner) == len(apex)
    for rtype, rrset in entry.node.items():
        if is_apex and rtype == rtypes.AXFR and dialect is Dialect.RFC2065:
            continue
        if rtype not in entry.own_types or not rrset.rdatas:
            yield from audit.check(rrset, is_own=False)
        elif is_apex and rtype == rtypes.KEY and not _without_superzones(rrset, apex).signatures:
            yield faults.APEX_KEY_UNSIGNED(*rrset.subject)
        else:
            checkable = _without_superzones(rrset, apex) if is_apex else rrset
            judgement = signers.judge(checkable, now)
            for finding in judgement.findings:
                is_harmless = judgement.valid and finding.code in _UNCHECKABLE
                yield finding.as_warning() if is_harmless else finding
            for sig in (*judgement.valid, *judgement.expiry_only):
                yield from audit.count_verified(rrset, sig)


def _without_superzones(rrset: RRset, apex: bytes) -> RRset:
    """An apex RRset without any superzone's SIG over the KEY, which cannot be checked from this zone."""
    if rrset.rtype != rtypes.KEY:
        return rrset
    return rrset.signed_by(tuple(data for data in rrset.signatures if not names.is_below(apex, signer_of(data))))


def check_nxt(entry: Entry, expected: Nxt | None) -> Iterator[Finding]:
    """Check that a name has exactly the NXT record that is expected, or none if none is."""
    where = subject(entry.owner, rtypes.NXT)
    records = []
    if rtypes.NXT in entry.node:
        records = [Nxt.from_wire(data) for data in entry.node[rtypes.NXT].rdatas]
    if expected is None:
        if records:
            yield signing.DENIAL_UNEXPECTED(*where, cause="is at a name that is not in the chain")
    elif not records:
        yield signing.DENIAL_MISSING(*where, detail="")
    elif len(records) > 1:
        yield signing.DENIAL_UNEXPECTED(*where, cause="is one of several at this name")
    elif records[0].next_name.lower() != expected.next_name:
        yield signing.DENIAL_CHAIN_BROKEN(
            *where, found=names.to_text(records[0].next_name), expected=names.to_text(expected.next_name)
        )
    elif records[0].types != expected.types:
        yield wrong_bitmap(where, records[0].types, expected.types)


def check_axfr(entries: list[Entry], signers: Signers, now: int | None) -> Iterator[Finding]:
    """Check the SIG over the whole zone (RFC 2065 §4.1.3). Without `now`, it is judged as of when it was made."""
    axfr = entries[0].node.get(rtypes.AXFR) or RRset(signers.zone, rtypes.AXFR, 0, ())
    rrset = only_by(signers.zone, axfr)
    sigs = [Rrsig.from_wire(data) for data in rrset.signatures]
    if not sigs:
        yield faults.AXFR_SIGNATURE_MISSING(*rrset.subject)
        return
    for with_glue in (True, False):
        records = zone_entries.axfr_data(entries, with_glue=with_glue)
        for sig in sigs:
            is_expiry_only = sig.algorithm == EXPIRY_ONLY and signers.named_by(sig) and not signers.can_authenticate
            if is_expiry_only or signers.matches(sig, sig.signed_fields() + records):
                moment = sig.inception if now is None else now
                try:
                    signatures.check_validity_period(rrset, sig, moment)
                except BogusError as error:
                    yield from error.findings
                return
    if signers.keys and not signers.can_authenticate:
        cause = "no key of the zone is of an algorithm that is implemented or registered"
        yield faults.SIGNATURE_UNCHECKED(*rrset.subject, tag=sigs[0].key_tag, cause=cause)
    else:
        yield faults.AXFR_SIGNATURE_WRONG(*rrset.subject)

"""Verify a zone of a legacy dialect from what it publishes."""

from collections.abc import Iterator

from rootward.dnssec import signatures
from rootward.findings import legacy as faults
from rootward.findings import signing
from rootward.findings.errors import BogusError
from rootward.findings.model import Finding, FindingLog
from rootward.keys import ds
from rootward.legacy import record_rules, survey
from rootward.legacy.boot import Trusted
from rootward.legacy.dialects import Dialect, keys_in
from rootward.legacy.key_records import EXPIRY_ONLY, speaks_for_zone
from rootward.legacy.signatures import UNVERIFIABLE, Signers, attached, can_check, only_by, signer_of
from rootward.legacy.survey import Entry
from rootward.legacy.zone_signers import ZoneSigners
from rootward.parallel import Workers
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Nxt, Rrsig
from rootward.wire.rrset import RRset, subject
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report, check_zone
from rootward.zonecheck.verify_chain import wrong_bitmap
from rootward.zonecheck.verify_signatures import SignatureAudit


def verify_zone(
    zone: Zone, dialect: Dialect, now: int, trusted: Trusted | None = None, expires_within: int | None = None
) -> Report:
    log = FindingLog(_check_content(zone, dialect))
    entries = survey.entries(zone, dialect)
    keys = Signers.of_zone(zone.apex, keys_in(zone.apex_node()), dialect).keys
    usable = _vouched_for(zone, keys, dialect, trusted, now) if trusted else keys
    if not usable:
        found = ", ".join(str(key.tag) for key in keys)
        fault = faults.KEY_NOT_TRUSTED if keys else faults.APEX_KEY_MISSING
        log.add(fault(zone.origin, "KEY", dialect=dialect, found=found))
        return Report(list(log.folded()))
    for key in (key for key in usable if not can_check(key, dialect) and key.public_key):
        algorithm = algorithm_numbers.to_text(key.algorithm)
        log.add(signing.ALGORITHM_UNKNOWN(zone.origin, "KEY", tag=key.tag, algorithm=algorithm))
    signers = ZoneSigners(zone, usable, dialect)
    audit = SignatureAudit(signers.own, frozenset(), now, expires_within)
    expected = survey.chain(entries, dialect)
    if trusted:
        log.extend(_check_unsigned_keys(entries[0], trusted))
    for entry in entries:
        log.extend(_check_signatures(entry, signers, audit, dialect, now))
        log.extend(check_nxt(entry, expected.get(entry.key)))
        if dialect is Dialect.RFC2065 and entry.is_cut and not any(map(speaks_for_zone, keys_in(entry.node))):
            log.add(faults.SUBZONE_KEY_MISSING(*subject(entry.owner, rtypes.KEY)))
    if dialect is Dialect.RFC2065:
        log.extend(check_axfr(entries, signers.own, now))
    log.extend(record_rules.check(entries, dialect))
    return Report(list(log.folded()), audit.checked, audit.first_expiration)


def _check_content(zone: Zone, dialect: Dialect) -> Iterator[Finding]:
    """Today's servers refuse some of what the old texts demand: see RFC 2065 §2.3.5, and §4.1 on algorithm 253."""
    demanded = {("refused-beside-cname", kind) for kind in ("KEY", "SIG", "NXT")}
    if dialect is Dialect.RFC2065:
        demanded.add(("refused-record-data", "SIG"))
    return (one for one in check_zone(zone, Workers()).findings if (one.code, one.type) not in demanded)


def _check_unsigned_keys(apex: Entry, trusted: Trusted) -> Iterator[Finding]:
    """An apex KEY RRset without a SIG may hold only trusted keys. A DS vouches for none unsigned (draft §5.3)."""
    rrset, owner = apex.node[rtypes.KEY], apex.owner.lower()
    if not _without_superzones(rrset, owner).signatures and set(keys_in(apex.node)) - {*trusted.keys.get(owner, ())}:
        yield signing.SIGNATURE_MISSING(*rrset.subject, zone=names.to_text(owner))


def _vouched_for(zone: Zone, keys: list[Dnskey], dialect: Dialect, trusted: Trusted, now: int) -> list[Dnskey]:
    """The trusted keys, and all the others too if one of those signs the KEY RRset."""
    apex = zone.apex.lower()
    given = Signers.of_zone(apex, trusted.keys.get(apex, ()), dialect).keys
    entry = [
        key
        for key in keys
        if any((key.algorithm, key.public_key) == (other.algorithm, other.public_key) for other in given)
        or any(ds.ds_matches(record, apex, key) for record in trusted.digests.get(apex, ()))
    ]
    rrset = attached(zone.apex_node()).get(rtypes.KEY)
    return keys if rrset and ZoneSigners(zone, entry, dialect).judge(rrset, now).right else entry


def _check_signatures(
    entry: Entry, signers: ZoneSigners, audit: SignatureAudit, dialect: Dialect, now: int
) -> Iterator[Finding]:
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
            judged = signers.judge(_without_superzones(rrset, apex) if is_apex else rrset, now)
            for finding in judged.findings:  # Beside a good SIG, one that nobody can check does no harm.
                yield finding.as_warning() if judged.right and finding.code in _UNCHECKABLE else finding
            for sig in (*judged.right, *judged.dated):
                yield from audit.tally(rrset, sig)


_UNCHECKABLE = {*UNVERIFIABLE, signing.SIGNATURE_KEY_UNKNOWN.code, signing.KEY_UNUSABLE.code}


def _without_superzones(rrset: RRset, apex: bytes) -> RRset:
    """A superzone's SIG over the apex KEY cannot be checked from this zone."""
    if rrset.rtype != rtypes.KEY:
        return rrset
    return rrset.signed_by(tuple(data for data in rrset.signatures if not names.is_below(apex, signer_of(data))))


def check_nxt(entry: Entry, expected: Nxt | None) -> Iterator[Finding]:
    where = subject(entry.owner, rtypes.NXT)
    records = [Nxt.from_wire(data) for data in entry.node[rtypes.NXT].rdatas] if rtypes.NXT in entry.node else []
    if expected is None:
        if records:
            yield signing.DENIAL_UNEXPECTED(*where, cause="is at a name that is not in the chain")
    elif not records:
        yield signing.DENIAL_MISSING(*where, detail="")
    elif len(records) > 1:
        yield signing.DENIAL_UNEXPECTED(*where, cause="is one of several at this name")
    elif (found := records[0].next_name).lower() != expected.next_name:
        yield signing.DENIAL_CHAIN_BROKEN(
            *where, found=names.to_text(found), expected=names.to_text(expected.next_name)
        )
    elif records[0].types != expected.types:
        yield wrong_bitmap(where, records[0].types, expected.types)


def check_axfr(entries: list[Entry], signers: Signers, now: int | None) -> Iterator[Finding]:
    rrset = only_by(signers.zone, entries[0].node.get(rtypes.AXFR) or RRset(signers.zone, rtypes.AXFR, 0, ()))
    sigs = [Rrsig.from_wire(data) for data in rrset.signatures]
    if not sigs:
        yield faults.AXFR_SIGNATURE_MISSING(*rrset.subject)
        return
    for with_glue in (True, False):
        records = survey.axfr_data(entries, with_glue=with_glue)
        for sig in sigs:
            is_only_dated = sig.algorithm == EXPIRY_ONLY and signers.named_by(sig) and not signers.can_authenticate
            if is_only_dated or signers.matches(sig, sig.signed_fields() + records):
                try:
                    signatures.check_validity_period(rrset, sig, sig.inception if now is None else now)
                except BogusError as error:
                    yield from error.findings
                return
    if signers.keys and not signers.can_authenticate:
        cause = "no key of the zone is of an algorithm that is implemented or registered"
        yield faults.SIGNATURE_UNCHECKED(*rrset.subject, tag=sigs[0].key_tag, cause=cause)
    else:
        yield faults.AXFR_SIGNATURE_WRONG(*rrset.subject)

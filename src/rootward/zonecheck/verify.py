"""Verify a whole zone from what it publishes: content, signatures, denial chain, digest and trust anchor."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import Struct

from rootward.dnssec import anchors as trust
from rootward.dnssec import nsec3, zonemd
from rootward.dnssec.denial_chain import Nsec3Entries, Nsec3Entry, listed_types
from rootward.dnssec.signatures import KeySet
from rootward.findings import signing as faults
from rootward.findings.model import Finding, FindingLog, has_errors
from rootward.keys.algorithms import ALGORITHMS, BEFORE_NSEC3
from rootward.keys.policy import AlgorithmPolicy
from rootward.parallel import Workers
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Nsec3, Nsec3Param, Rrsig
from rootward.wire.rrset import RRset, subject
from rootward.zone.nodes import owner_of, rrsets_of
from rootward.zone.spans import Span, hashed_spans, spans
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import check_policy, zone_keys
from rootward.zonecheck.content import check_content
from rootward.zonecheck.verify_chain import Nsec3Chain, NsecSegment
from rootward.zonecheck.verify_signatures import SignatureChecker

_MOST_ANCHORS_NAMED = 5


@dataclass(frozen=True, slots=True)
class Report:
    """What checking or verifying a zone found."""

    findings: list[Finding]
    signatures: int = 0
    """How many signatures were checked and found valid."""
    first_expiration: int | None = None
    """The earliest expiration of those signatures, in seconds since 1970."""

    @property
    def ok(self) -> bool:
        """Whether there is no error. There may be warnings."""
        return not has_errors(self.findings)

    def __bool__(self) -> bool:
        return self.ok


@dataclass(frozen=True, slots=True)
class VerifyOptions:
    """What a zone must meet beyond being valid."""

    anchors: trust.Anchors | None = None
    expires_within: int | None = None
    algorithm_policy: AlgorithmPolicy | None = None


class _Rules(Struct, frozen=True):
    """What a worker needs in order to verify a span of the zone."""

    keys: list[Dnskey]
    algorithms: frozenset[int]
    """The algorithms that must sign every RRset."""
    has_nsec: bool
    nsec3_parameters: list[Nsec3Param]
    """The parameters of each NSEC3 chain."""
    now: int
    expires_within: int | None


class _SpanJob(NamedTuple):
    """A span of nodes to verify."""

    span: Span
    rules: _Rules
    is_nsec3: bool
    """Whether the span holds NSEC3 records, rather than names of the zone."""


class _SpanResult(Struct):
    """The findings in a span, and its share of the denial chains, which are then checked as a whole."""

    findings: tuple[Finding, ...]
    signatures: int
    first_expiration: int | None
    nsec_segment: NsecSegment
    nsec3_entries: list[dict[bytes, Nsec3Entry]]
    """For each NSEC3 chain, the span's names by hash."""


def check_zone(zone: Zone, workers: Workers) -> Report:
    """Check a zone's content, signed or not. The report includes the warnings from reading the zone."""
    log = FindingLog([*zone.findings, *check_content(zone, workers)])
    return Report(list(log.folded()))


def verify_zone(zone: Zone, now: int, workers: Workers, options: VerifyOptions) -> Report:
    """Check a zone's content, and verify its digest, signatures and denial chain.

    An unsigned zone passes only if it has a ZONEMD that matches, and no trust anchor is given.
    """
    log = FindingLog(check_zone(zone, workers).findings)
    digest = zonemd.check(zone)
    log.extend(digest.findings)

    keys = zone_keys(zone)
    keys_in_force = [key for key in keys if not key.is_revoked] or keys
    if not any(key.algorithm in ALGORITHMS for key in keys_in_force):
        looks_signed = keys or any(rrset.signatures for rrset in zone.apex_node().values())
        has_checked_digest = digest.is_verified or has_errors(digest.findings)
        if options.anchors or looks_signed or not has_checked_digest:
            log.extend(_nothing_to_verify(zone, keys_in_force))
        return Report(list(log.folded()))

    shows_nsec3 = zone.hashed or zone.apex_rdatas(rtypes.NSEC3PARAM)
    has_nsec = bool(zone.apex_rdatas(rtypes.NSEC)) or not shows_nsec3
    algorithms = _signing_algorithms(zone, keys, log)
    nsec3_parameters = _nsec3_parameters(zone, algorithms, has_nsec, log)
    if options.anchors:
        log.extend(_check_anchors(zone, keys, options.anchors))
    if options.algorithm_policy:
        log.extend(check_policy(zone, keys, options.algorithm_policy))
    rules = _Rules(keys, algorithms, has_nsec, nsec3_parameters, now, options.expires_within)
    return _verify_spans(zone, rules, workers, log)


def _nothing_to_verify(zone: Zone, keys: list[Dnskey]) -> Iterator[Finding]:
    """The errors for a zone that has no key, or none of a known algorithm."""
    where = subject(zone.apex, rtypes.DNSKEY)
    for key in keys:
        algorithm = algorithm_numbers.to_text(key.algorithm)
        yield faults.ALGORITHM_UNKNOWN(*where, tag=key.tag, algorithm=algorithm).as_error()
    if not keys:
        yield faults.ZONE_UNSIGNED(*where)


def _signing_algorithms(zone: Zone, keys: list[Dnskey], log: FindingLog) -> frozenset[int]:
    """The algorithms that must sign every RRset. By RFC 4035 §2.2, those are all the published algorithms.

    But an algorithm that signs nothing at the apex is that of a stand-by key. It breaks no validator until a DS names
    it (RFC 6840 §5.11), which `_check_anchors` catches. So it earns one warning rather than an error for each RRset.
    """
    published = {key.algorithm for key in keys if not key.is_revoked} or {key.algorithm for key in keys}
    signing_apex = set()
    for rrset in zone.apex_node().values():
        signing_apex |= {Rrsig.from_wire(data).algorithm for data in rrset.signatures}
    in_use = published & signing_apex
    if in_use.isdisjoint(ALGORITHMS):
        return frozenset(published)
    for algorithm in sorted(published - in_use):
        log.add(faults.ALGORITHM_UNUSED(zone.origin, "DNSKEY", algorithm=algorithm_numbers.to_text(algorithm)))
    return frozenset(in_use)


def _nsec3_parameters(zone: Zone, algorithms: frozenset[int], has_nsec: bool, log: FindingLog) -> list[Nsec3Param]:
    """The parameters of each NSEC3 chain to check. An NSEC3PARAM with flags is ignored (RFC 5155 §4.1.2)."""
    records = [Nsec3Param.from_wire(data) for data in zone.apex_rdatas(rtypes.NSEC3PARAM)]
    usable = [record for record in records if record.flags == 0 and record.hash_algorithm == nsec3.SHA1]
    if usable:
        for algorithm in sorted(algorithms & BEFORE_NSEC3):
            name = algorithm_numbers.to_text(algorithm)
            log.add(faults.ALGORITHM_WITHOUT_NSEC3(zone.origin, "DNSKEY", algorithm=name))
    elif not has_nsec:
        cause = "No NSEC3PARAM has hash algorithm 1 and no flags, so servers cannot use the NSEC3 chain"
        log.add(faults.NSEC3_UNUSABLE(zone.origin, "NSEC3PARAM", cause=cause))
    return usable


def _check_anchors(zone: Zone, keys: list[Dnskey], anchors: trust.Anchors) -> Iterator[Finding]:
    """Check that each algorithm of the DS RRset has a key that signs the DNSKEY RRset (RFC 4035 §2.2)."""
    where = subject(zone.apex, rtypes.DNSKEY)
    records = anchors.get(zone.apex.lower())
    if records is None:
        other_zones = list(anchors)[:_MOST_ANCHORS_NAMED]
        yield faults.ANCHOR_ELSEWHERE(*where, others=", ".join(map(names.to_text, other_zones)))
        return
    usable = trust.strongest(records, ALGORITHMS)
    anchored_keys = trust.entry_keys(zone.apex, usable, key_set_signers(zone, keys))
    anchored_algorithms = {key.algorithm for key in anchored_keys}
    if usable:
        unmatched = [record for record in usable if record.algorithm not in anchored_algorithms]
    else:
        unmatched = list(records)
    if unmatched:
        anchor_tags = ", ".join(dict.fromkeys(str(record.key_tag) for record in unmatched))
        key_tags = ", ".join(str(key.tag) for key in keys)
        yield faults.ANCHOR_MISMATCH(*where, source="the trust anchor", expected=anchor_tags, found=key_tags)


def key_set_signers(zone: Zone, keys: list[Dnskey]) -> list[Dnskey]:
    """The keys that signed the DNSKEY RRset, whenever that was. An expired signature is a finding of its own."""
    return KeySet(zone.apex, keys).signers_of(zone.apex_node()[rtypes.DNSKEY])


def _verify_spans(zone: Zone, rules: _Rules, workers: Workers, log: FindingLog) -> Report:
    """Have the workers verify the spans, and then check the denial chains as a whole. The report includes `log`."""
    nsec_chain = NsecSegment()
    nsec3_chains = {parameters: Nsec3Chain(zone.apex, parameters) for parameters in rules.nsec3_parameters}
    jobs = [_SpanJob(span, rules, is_nsec3=False) for span in spans(zone)]
    jobs += [_SpanJob(span, rules, is_nsec3=True) for span in hashed_spans(zone)]
    signatures = 0
    expirations = []
    for result in workers.map(_verify_span, jobs, "Verifying", len(jobs)):
        log.extend(result.findings)
        log.extend(nsec_chain.join(result.nsec_segment))
        signatures += result.signatures
        if result.first_expiration is not None:
            expirations.append(result.first_expiration)
        for chain, entries in zip(nsec3_chains.values(), result.nsec3_entries, strict=True):
            chain.expected.merge(entries)

    log.extend(nsec_chain.join(NsecSegment(zone.apex)))  # The last NSEC points back to the apex.
    log.extend(_sort_into_chains(zone, nsec3_chains))
    for chain in nsec3_chains.values():
        log.extend(chain.check())
    return Report(list(log.folded()), signatures, min(expirations, default=None))


def _sort_into_chains(zone: Zone, chains: dict[Nsec3Param, Nsec3Chain]) -> Iterator[Finding]:
    """Add each NSEC3 record to the chain with its parameters, and report those that belong to none."""
    for rrset in rrsets_of(zone.hashed.packed):
        digest = nsec3.hash_in_owner(rrset.owner, zone.apex)
        for record in map(Nsec3.from_wire, rrset.rdatas):
            chain = chains.get(record.parameters)
            if chain and digest:
                yield from chain.add(digest, record)
            else:
                yield faults.NSEC3_STRAY(*rrset.subject)


def _verify_span(job: _SpanJob) -> _SpanResult:
    """One worker's share: a span's signatures, its segment of the NSEC chain, and the hashes of its names."""
    span, rules, is_nsec3 = job
    log = FindingLog()
    nsec_segment = NsecSegment()
    nsec3_chains = [Nsec3Entries(span.apex, parameters) for parameters in rules.nsec3_parameters]
    checker = SignatureChecker(KeySet(span.apex, rules.keys), rules.algorithms, rules.now, rules.expires_within)
    authoritative: list[RRset] = []
    for _, node, role, _ in span:
        for rtype, rrset in node.items():
            if rtype in role.own_types:
                authoritative.append(rrset)
            elif rrset.signatures:
                log.extend(checker.check(rrset, is_own=False))
        if is_nsec3:
            continue
        if rules.has_nsec:
            log.extend(nsec_segment.add(node, role))
        elif rtypes.NSEC in node:
            log.add(faults.DENIAL_UNEXPECTED(*node[rtypes.NSEC].subject, cause="is left over in an NSEC3 zone"))
        if not nsec3_chains:
            continue
        if types := listed_types(node, role):
            for entries in nsec3_chains:
                entries.add(owner_of(node), types, role)
    for rrset in checker.fast_check(authoritative):
        log.extend(checker.check(rrset, is_own=True))
    nsec3_entries = [entries.by_hash for entries in nsec3_chains]
    return _SpanResult(log.folded(), checker.checked, checker.first_expiration, nsec_segment, nsec3_entries)

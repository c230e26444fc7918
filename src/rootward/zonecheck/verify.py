"""Verify a whole zone from what it publishes: content, signatures, denial chain, digest and trust anchor."""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec import Struct

from rootward.dnssec import anchors as trust
from rootward.dnssec import nsec3, zonemd
from rootward.dnssec.denial_chain import Nsec3Entries, Nsec3Entry, listed_types
from rootward.dnssec.signatures import KeySet
from rootward.findings import signing as faults
from rootward.findings.errors import BogusError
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
from rootward.zonecheck.verify_chain import Nsec3Chain, NsecRun
from rootward.zonecheck.verify_signatures import SignatureAudit


@dataclass(frozen=True, slots=True)
class Report:
    """What checking or verifying a zone found."""

    findings: list[Finding]
    signatures: int = 0
    """How many were checked and found right."""
    first_expiration: int | None = None
    """Of those, in seconds since 1970."""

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
    keys: list[Dnskey]
    algorithms: frozenset[int]
    """Those that must sign every RRset."""
    has_nsec: bool
    chains: list[Nsec3Param]
    now: int
    expires_within: int | None


class _SpanResult(Struct):
    findings: tuple[Finding, ...]
    signatures: int
    first_expiration: int | None
    run: NsecRun
    links: list[dict[bytes, Nsec3Entry]]


def check_zone(zone: Zone, workers: Workers) -> Report:
    return Report(list(FindingLog([*zone.findings, *check_content(zone, workers)]).folded()))


def verify_zone(zone: Zone, now: int, workers: Workers, demands: VerifyOptions) -> Report:
    log = FindingLog(check_zone(zone, workers).findings)
    digest_matches, digest_findings = zonemd.check(zone)
    log.extend(digest_findings)
    keys = zone_keys(zone)
    in_force = [key for key in keys if not key.is_revoked] or keys
    if not any(key.algorithm in ALGORITHMS for key in in_force):
        shows_signing = keys or any(rrset.signatures for rrset in zone.apex_node().values())
        if demands.anchors or shows_signing or not (digest_matches or has_errors(digest_findings)):
            log.extend(_nothing_to_verify(zone, in_force))
        return Report(list(log.folded()))
    has_nsec = bool(zone.apex_rdatas(rtypes.NSEC)) or not (zone.hashed or zone.apex_rdatas(rtypes.NSEC3PARAM))
    algorithms = _signing_algorithms(zone, keys, log)
    rules = _Rules(
        keys, algorithms, has_nsec, _nsec3_chains(zone, algorithms, has_nsec, log), now, demands.expires_within
    )
    if demands.anchors:
        log.extend(_check_anchors(zone, keys, demands.anchors))
    if demands.algorithm_policy:
        log.extend(check_policy(zone, keys, demands.algorithm_policy))
    signatures, first_expiration = _verify_spans(zone, rules, workers, log)
    return Report(list(log.folded()), signatures, first_expiration)


def _nothing_to_verify(zone: Zone, keys: list[Dnskey]) -> Iterator[Finding]:
    where = subject(zone.apex, rtypes.DNSKEY)
    for key in keys:
        yield faults.ALGORITHM_UNKNOWN(
            *where, tag=key.tag, algorithm=algorithm_numbers.to_text(key.algorithm)
        ).as_error()
    if not keys:
        yield faults.ZONE_UNSIGNED(*where)


def _signing_algorithms(zone: Zone, keys: list[Dnskey], log: FindingLog) -> frozenset[int]:
    """RFC 4035 §2.2 wants every published algorithm on every RRset.

    One that signs nothing at the apex is a stand-by key. It breaks no validator until a DS names it
    (RFC 6840 §5.11), which `_check_anchors` catches, so it earns one warning rather than an error for each RRset.
    """
    published = {key.algorithm for key in keys if not key.is_revoked} or {key.algorithm for key in keys}
    seen = {Rrsig.from_wire(data).algorithm for rrset in zone.apex_node().values() for data in rrset.signatures}
    if not published & seen & ALGORITHMS.keys():
        return frozenset(published)
    for algorithm in sorted(published - seen):
        log.add(faults.ALGORITHM_UNUSED(zone.origin, "DNSKEY", algorithm=algorithm_numbers.to_text(algorithm)))
    return frozenset(published & seen)


def _nsec3_chains(zone: Zone, algorithms: frozenset[int], has_nsec: bool, log: FindingLog) -> list[Nsec3Param]:
    """RFC 5155 §4.1.2: an NSEC3PARAM with flags is ignored."""
    listed = [Nsec3Param.from_wire(data) for data in zone.apex_rdatas(rtypes.NSEC3PARAM)]
    chains = [chain for chain in listed if chain.flags == 0 and chain.hash_algorithm == nsec3.SHA1]
    if not chains and not has_nsec:
        cause = "No NSEC3PARAM has hash algorithm 1 and no flags, so servers cannot use the NSEC3 chain"
        log.add(faults.NSEC3_UNUSABLE(zone.origin, "NSEC3PARAM", cause=cause))
    for algorithm in sorted(algorithms & BEFORE_NSEC3) if chains else ():
        log.add(faults.ALGORITHM_WITHOUT_NSEC3(zone.origin, "DNSKEY", algorithm=algorithm_numbers.to_text(algorithm)))
    return chains


def _check_anchors(zone: Zone, keys: list[Dnskey], anchors: trust.Anchors) -> Iterator[Finding]:
    """RFC 4035 §2.2: each algorithm of the DS RRset must have a key that signs the DNSKEY RRset."""
    where, records = subject(zone.apex, rtypes.DNSKEY), anchors.get(zone.apex.lower())
    if records is None:
        yield faults.ANCHOR_ELSEWHERE(*where, others=", ".join(map(names.to_text, list(anchors)[:5])))
        return
    usable = trust.strongest(records, ALGORITHMS)
    signers = {key.algorithm for key in trust.entry_keys(zone.apex, usable, key_set_signers(zone, keys))}
    unmet = [record for record in usable if record.algorithm not in signers] if usable else records
    if unmet:
        expected = ", ".join(dict.fromkeys(str(record.key_tag) for record in unmet))
        found = ", ".join(str(key.tag) for key in keys)
        yield faults.ANCHOR_MISMATCH(*where, source="the trust anchor", expected=expected, found=found)


def key_set_signers(zone: Zone, keys: list[Dnskey]) -> list[Dnskey]:
    """The keys that signed the DNSKEY RRset, whenever that was. An expired signature is a finding of its own."""
    rrset, key_set, signers = zone.apex_node()[rtypes.DNSKEY], KeySet(zone.apex, keys), []
    for rrsig in map(Rrsig.from_wire, rrset.signatures):
        try:
            signers.append(key_set.check(rrset, rrsig, rrsig.inception))
        except BogusError:
            continue
    return signers


def _verify_spans(zone: Zone, rules: _Rules, workers: Workers, log: FindingLog) -> tuple[int, int | None]:
    run, chains = NsecRun(), {parameters: Nsec3Chain(zone.apex, parameters) for parameters in rules.chains}
    jobs = [(span, rules, False) for span in spans(zone)] + [(span, rules, True) for span in hashed_spans(zone)]
    signatures, expirations = 0, []
    for result in workers.map(_verify_span, jobs, "Verifying", len(jobs)):
        log.extend([*result.findings, *run.join(result.run)])
        signatures += result.signatures
        expirations += [] if result.first_expiration is None else [result.first_expiration]
        for chain, links in zip(chains.values(), result.links, strict=True):
            chain.links.absorb(links)
    log.extend(run.join(NsecRun(zone.apex)))
    log.extend(_sort_into_chains(zone, chains))
    for chain in chains.values():
        log.extend(chain.check())
    return signatures, min(expirations, default=None)


def _sort_into_chains(zone: Zone, chains: dict[Nsec3Param, Nsec3Chain]) -> Iterator[Finding]:
    for rrset in rrsets_of(zone.hashed.packed):
        digest = nsec3.hash_in_owner(rrset.owner, zone.apex)
        for record in map(Nsec3.from_wire, rrset.rdatas):
            chain = chains.get(record.parameters)
            if chain and digest:
                yield from chain.add(digest, record)
            else:
                yield faults.NSEC3_STRAY(*rrset.subject)


def _verify_span(job: tuple[Span, _Rules, bool]) -> _SpanResult:
    span, rules, is_hashed = job
    log, run = FindingLog(), NsecRun()
    audit = SignatureAudit(KeySet(span.apex, rules.keys), rules.algorithms, rules.now, rules.expires_within)
    chains = [Nsec3Entries(span.apex, parameters) for parameters in rules.chains]
    own: list[RRset] = []
    for _, node, standing, _ in span:
        for rtype, rrset in node.items():
            if rtype not in standing.own_types:
                log.extend(audit.check(rrset, is_own=False) if rrset.signatures else ())
            else:
                own.append(rrset)
        if is_hashed:
            continue
        if rules.has_nsec:
            log.extend(run.add(node, standing))
        elif rtypes.NSEC in node:
            log.add(faults.DENIAL_UNEXPECTED(*node[rtypes.NSEC].subject, cause="is left over in an NSEC3 zone"))
        if chains and (types := listed_types(node, standing)):
            for links in chains:
                links.add(owner_of(node), types, standing)
    for rrset in audit.sift(own):
        log.extend(audit.check(rrset, is_own=True))
    return _SpanResult(log.folded(), audit.checked, audit.first_expiration, run, [links.by_hash for links in chains])

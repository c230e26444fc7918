"""Sign a whole zone (RFC 4035 §2, RFC 5155 §7.1, RFC 8976 §3)."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from rootward.dnssec import nsec3, zonemd
from rootward.dnssec.denial_chain import Nsec3Entries, without_dnssec_records
from rootward.findings import signing as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding, FindingLog
from rootward.keys.key import Key
from rootward.parallel import Workers
from rootward.signer import keyring
from rootward.signer.keyring import Keyring
from rootward.signer.rrsets import KEY_SET_TYPES, RRsetSigner, SigningContext
from rootward.signer.settings import DenialKind, Settings
from rootward.signer.sign_spans import Denial, NodesJob, Nsec3Job, SignedSpan, sign_nodes, sign_nsec3_records
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3, Nsec3Param, Zonemd
from rootward.wire.rrset import RRset, negative_ttl, with_serial
from rootward.zone.nodes import NodeTable, owner_of, pack, rrsets_of, unpack
from rootward.zone.spans import SPAN_SIZE, Span, spans
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import zone_keys
from rootward.zonecheck.verify import VerifyOptions, check_zone, verify_zone


@dataclass(frozen=True, slots=True)
class PreviousVersion:
    """The last signed version of a zone, whose signatures may be reused."""

    zone: Zone
    is_intact: bool = False
    """Whether the zone is known to be exactly what the signer wrote."""


@dataclass(slots=True)
class SigningResult:
    """A signed zone, and the figures of the run that signed it."""

    zone: Zone
    entry_points: list[Key]
    """The keys that a DS record may name."""
    first_expiration: int
    warnings: list[Finding] = field(default_factory=list)
    made: int = 0
    """The number of new signatures."""
    kept: int = 0
    """The number of signatures that were reused."""
    longest_ttl: int = 0
    """The longest TTL of a signed RRset."""


def sign_zone(
    zone: Zone,
    keys: Sequence[Key],
    settings: Settings,
    workers: Workers,
    previous: PreviousVersion | None = None,
    *,
    verify: bool = True,
) -> SigningResult:
    """Sign a zone with the keys, as their timing fields say. Raises ZoneError rather than return a faulty zone."""
    earlier = previous.zone if previous else None
    missing = list(keyring.missing_private_keys(zone, earlier, keys, "the list of keys"))
    if missing:
        raise ZoneError(*missing)
    uses_nsec3 = bool(choose_denial(zone, settings).parameters)
    signing_keys = keyring.choose(zone, keys, settings.timing.now, settings.algorithm_policy, nsec3=uses_nsec3)
    return sign_with(zone, signing_keys, settings, workers, previous, verify=verify)


def sign_with(
    zone: Zone,
    keys: Keyring,
    settings: Settings,
    workers: Workers,
    previous: PreviousVersion | None,
    *,
    verify: bool = True,
) -> SigningResult:
    """Check a zone, sign it with a keyring, and verify the result. Raises ZoneError if either check fails."""
    earlier = previous.zone if previous else None
    denial = choose_denial(zone, settings)
    prepared = _with_new_apex(zone, keys, denial, settings, earlier)
    report = check_zone(prepared, workers)
    findings = list(FindingLog([*zone.findings, *report.findings]).folded())
    if not report.ok:
        raise ZoneError(*findings)

    earlier_keys = zone_keys(earlier) if earlier else []
    trusts_earlier = previous is not None and previous.is_intact
    context = SigningContext(keys, settings.timing, frozenset(earlier_keys), trusts_earlier)
    outcome = SigningResult(prepared, keys.entry_points, settings.timing.expiration, findings)
    _sign_all(outcome, context, denial, earlier, workers)
    outcome.zone = with_digest(outcome.zone, context)

    if verify:
        report = verify_zone(outcome.zone, settings.timing.now, workers, VerifyOptions())
        if not report.ok:
            raise ZoneError(*report.findings)
    return outcome


def unsigned(zone: Zone, settings: Settings, workers: Workers, previous: PreviousVersion | None) -> SigningResult:
    """Make the next version of a zone whose DNSSEC has been turned off: no keys, signatures or denial chain."""
    previous_serial = previous.zone.serial if previous else None
    serial = settings.serial_for(zone.serial, previous_serial)
    nodes = {}
    for key, packed in zone.nodes:
        if node := without_dnssec_records(unpack(packed)):
            nodes[key] = pack(node)
    dnssec_types = KEY_SET_TYPES | {rtypes.NSEC3PARAM}
    apex = {
        rtype: rrset for rtype, rrset in without_dnssec_records(zone.apex_node()).items() if rtype not in dnssec_types
    }
    apex[rtypes.SOA] = with_serial(apex[rtypes.SOA], serial)
    stripped = Zone(zone.apex, NodeTable.of(nodes), NodeTable([], [])).with_apex_node(apex)
    stripped = with_digest(stripped, None)

    report = check_zone(stripped, workers)
    if not report.ok:
        raise ZoneError(*report.findings)
    longest_ttl = max(rrset.ttl for rrset in rrsets_of(stripped.nodes.packed))
    warnings = [*zone.findings, *report.findings]
    return SigningResult(stripped, [], settings.timing.expiration, warnings, longest_ttl=longest_ttl)


def choose_denial(zone: Zone, settings: Settings) -> Denial:
    """Choose NSEC or NSEC3: as the settings say, or else as the zone has it. Raises ZoneError."""
    if settings.opt_out:
        uses_nsec3 = True
    elif settings.nsec3 is None:
        uses_nsec3 = bool(zone.apex_rdatas(rtypes.NSEC3PARAM))
    else:
        uses_nsec3 = settings.nsec3
    if uses_nsec3 and len(zone.apex) > nsec3.LONGEST_APEX:
        cause = "The zone's name leaves no room for a hash in front of it (RFC 5155 §10.1)"
        raise ZoneError(faults.NSEC3_IMPOSSIBLE(zone.origin, "NSEC3", cause=cause))
    ttl = negative_ttl(zone.apex_node()[rtypes.SOA])
    parameters = settings.nsec3_parameters if uses_nsec3 else None
    return Denial(ttl, parameters, settings.opt_out)


def denial_of(zone: Zone) -> DenialKind:
    """The kind of denial chain that a signed zone has. Only its apex and its first NSEC3 record are read."""
    if not zone.apex_rdatas(rtypes.NSEC3PARAM):
        return "nsec"
    for rrset in rrsets_of(zone.hashed.packed[:1]):
        if any(Nsec3.from_wire(data).opts_out for data in rrset.rdatas):
            return "opt-out"
    return "nsec3"


def _with_new_apex(zone: Zone, keys: Keyring, denial: Denial, settings: Settings, earlier: Zone | None) -> Zone:
    """The zone with the keys, serial and NSEC3PARAM of the new version, and without its old NSEC3 records.

    A ZONEMD in the input would go stale, so a placeholder takes its place until `with_digest` computes it.
    """
    key_rrsets = {rrset.rtype: rrset for rrset in (keys.dnskeys, *keys.requests)}
    node = without_dnssec_records(zone.apex_node()) | key_rrsets
    node = {rtype: rrset for rtype, rrset in node.items() if rrset.rdatas}

    soa = node[rtypes.SOA]
    previous_serial = earlier.serial if earlier else None
    serial = settings.serial_for(zone.serial, previous_serial)
    node[rtypes.SOA] = with_serial(soa, serial)

    node.pop(rtypes.NSEC3PARAM, None)
    if denial.parameters:
        node[rtypes.NSEC3PARAM] = RRset(zone.apex, rtypes.NSEC3PARAM, denial.ttl, (denial.parameters.to_wire(),))

    if settings.zonemd or rtypes.ZONEMD in node:
        placeholders = tuple(zonemd.placeholder(serial, algorithm).to_wire() for algorithm in _digest_algorithms(zone))
        node[rtypes.ZONEMD] = RRset(zone.apex, rtypes.ZONEMD, soa.ttl, placeholders)
    return Zone(zone.apex, zone.nodes, NodeTable([], [])).with_apex_node(node)


def _digest_algorithms(zone: Zone) -> list[int]:
    """The known hash algorithms of the zone's ZONEMD records, or else SHA-384."""
    records = map(Zonemd.from_wire, zone.apex_rdatas(rtypes.ZONEMD))
    algorithms = {record.hash_algorithm for record in records if zonemd.is_known(record)}
    return sorted(algorithms) or [zonemd.SHA384]


def _sign_all(
    outcome: SigningResult, context: SigningContext, denial: Denial, earlier: Zone | None, workers: Workers
) -> None:
    """Replace the outcome's zone with its signed form: first the nodes, then the NSEC3 chain that they call for."""
    zone = outcome.zone
    if earlier is None:
        earlier = Zone(zone.apex, NodeTable([], []), NodeTable([], []))
    nsec3_entries = Nsec3Entries(zone.apex, denial.parameters or Nsec3Param())

    def gather(results: Iterable[SignedSpan]) -> NodeTable:
        table = NodeTable([], [])
        for result in results:
            table.keys += result.keys
            table.packed += result.packed
            nsec3_entries.merge(result.nsec3_entries)
            outcome.made += result.made
            outcome.kept += result.kept
            outcome.longest_ttl = max(outcome.longest_ttl, result.longest_ttl)
            outcome.first_expiration = min(outcome.first_expiration, result.first_expiration)
        return table

    node_spans = spans(zone)
    node_jobs = _node_jobs(node_spans, context, denial, earlier.nodes)
    nodes = gather(workers.map(sign_nodes, node_jobs, "Signing", len(node_spans)))

    chain = sorted([(digest, entry.bitmap) for digest, entry in nsec3_entries.by_hash.items()])
    nsec3_entries.by_hash.clear()
    nsec3_jobs = _nsec3_jobs(chain, context, denial, earlier.hashed)
    job_count = math.ceil(len(chain) / SPAN_SIZE)
    nsec3_nodes = gather(workers.map(sign_nsec3_records, nsec3_jobs, "Signing NSEC3", job_count))
    outcome.zone = Zone(zone.apex, nodes, nsec3_nodes)


def _node_jobs(
    node_spans: list[Span], context: SigningContext, denial: Denial, earlier: NodeTable
) -> Iterator[NodesJob]:
    """A job for each span. Its last NSEC points to the first name of the chain after the span, or to the apex."""
    next_names = [node_spans[0].apex]
    for span in reversed(node_spans[1:]):
        in_chain = (owner_of(node) for _, node, role, _ in span if not role.is_hidden and without_dnssec_records(node))
        next_names.append(next(in_chain, next_names[-1]))
    for span, next_name in zip(node_spans, reversed(next_names), strict=True):
        yield NodesJob(context, denial, span, next_name, earlier.between(span.keys[0], span.keys[-1]))


def _nsec3_jobs(
    chain: list[tuple[bytes, bytes]], context: SigningContext, denial: Denial, earlier: NodeTable
) -> Iterator[Nsec3Job]:
    """Cut the NSEC3 chain, a sorted list of hashes with their type bitmaps, into jobs."""
    apex = context.keyring.dnskeys.owner
    for start in range(0, len(chain), SPAN_SIZE):
        entries = chain[start : start + SPAN_SIZE]
        first_hash, _ = entries[0]
        last_hash, _ = entries[-1]
        next_hash, _ = chain[(start + len(entries)) % len(chain)]
        first_key = names.sort_key(nsec3.hashed_owner(first_hash, apex))
        last_key = names.sort_key(nsec3.hashed_owner(last_hash, apex))
        yield Nsec3Job(context, denial, entries, next_hash, earlier.between(first_key, last_key))


def with_digest(zone: Zone, context: SigningContext | None) -> Zone:
    """The zone with its ZONEMD records, if it has any, computed anew. They are signed unless `context` is None."""
    placeholder = zone.apex_node().get(rtypes.ZONEMD)
    if placeholder is None:
        return zone
    digests = zonemd.digests(zone, _digest_algorithms(zone))
    records = [Zonemd(zone.serial, zonemd.SIMPLE, algorithm, digest).to_wire() for algorithm, digest in digests.items()]
    node = {rtypes.ZONEMD: RRset(zone.apex, rtypes.ZONEMD, placeholder.ttl, tuple(records))}
    if context:
        signer = RRsetSigner(context)
        signer.queue(node, types=node, earlier={})
        signer.flush()
    return zone.with_apex_rrset(node[rtypes.ZONEMD])

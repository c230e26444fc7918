"""Sign a whole zone (RFC 4035 §2, RFC 5155 §7.1, RFC 8976 §3)."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

from rootward.dnssec import nsec3, zonemd
from rootward.dnssec.denial_chain import Nsec3Entries, own_data
from rootward.findings import signing as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding, FindingLog
from rootward.keys.key import Key
from rootward.parallel import Workers
from rootward.signer import keyring
from rootward.signer.keyring import Keyring
from rootward.signer.rrsets import KEY_SET_TYPES, Plan, RRsetSigner
from rootward.signer.settings import DenialKind, Settings
from rootward.signer.sign_spans import Denial, HashesJob, NodesJob, Signed, sign_hashes, sign_nodes
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec3, Nsec3Param, Zonemd
from rootward.wire.rrset import RRset, negative_ttl, with_serial
from rootward.zone.nodes import NodeTable, owner_of, pack, rrsets_of, unpack
from rootward.zone.spans import SPAN_SIZE, Span, spans
from rootward.zone.zone import Zone
from rootward.zonecheck.apex import zone_keys
from rootward.zonecheck.verify import VerifyOptions, check_zone, verify_zone


@dataclass(frozen=True, slots=True)
class Previous:
    """The last signed version. It is intact if it is known to be exactly what the signer wrote."""

    zone: Zone
    is_intact: bool = False


@dataclass(slots=True)
class Outcome:
    zone: Zone
    entry_points: list[Key]
    first_expiration: int
    warnings: list[Finding] = field(default_factory=list)
    made: int = 0
    kept: int = 0
    longest_ttl: int = 0
    """Of what is signed."""


def sign_zone(
    zone: Zone,
    keys: Sequence[Key],
    settings: Settings,
    workers: Workers,
    previous: Previous | None = None,
    *,
    verify: bool = True,
) -> Outcome:
    """With the keys as their timing fields say. Raises ZoneError rather than give a zone that is faulty."""
    if missing := list(
        keyring.missing_private_keys(zone, previous.zone if previous else None, keys, "the list of keys")
    ):
        raise ZoneError(*missing)
    is_hashed = bool(choose_denial(zone, settings).parameters)
    ring = keyring.choose(zone, keys, settings.timing.now, settings.algorithm_policy, nsec3=is_hashed)
    return sign_with(zone, ring, settings, workers, previous, verify=verify)


def sign_with(
    zone: Zone, ring: Keyring, settings: Settings, workers: Workers, previous: Previous | None, *, verify: bool = True
) -> Outcome:
    earlier, denial = previous.zone if previous else None, choose_denial(zone, settings)
    prepared = _with_new_apex(zone, ring, denial, settings, earlier)
    report = check_zone(prepared, workers)
    findings = list(FindingLog([*zone.findings, *report.findings]).folded())
    if not report.ok:
        raise ZoneError(*findings)
    plan = Plan(
        ring, settings.timing, frozenset(zone_keys(earlier) if earlier else ()), bool(previous and previous.is_intact)
    )
    outcome = Outcome(prepared, ring.entry_points, settings.timing.expiration, findings)
    _sign_all(outcome, plan, denial, earlier, workers)
    outcome.zone = with_digest(outcome.zone, plan)
    if verify:
        report = verify_zone(outcome.zone, settings.timing.now, workers, VerifyOptions())
        if not report.ok:
            raise ZoneError(*report.findings)
    return outcome


def unsigned(zone: Zone, settings: Settings, workers: Workers, previous: Previous | None) -> Outcome:
    """For a zone whose DNSSEC has been turned off."""
    serial = settings.serial_for(zone.serial, previous.zone.serial if previous else None)
    nodes = {key: pack(node) for key, packed in zone.nodes if (node := own_data(unpack(packed)))}
    apex = {
        rtype: rrset
        for rtype, rrset in own_data(zone.apex_node()).items()
        if rtype not in (*KEY_SET_TYPES, rtypes.NSEC3PARAM)
    }
    apex[rtypes.SOA] = with_serial(apex[rtypes.SOA], serial)
    bare = with_digest(Zone(zone.apex, NodeTable.of(nodes), NodeTable([], [])).with_apex_node(apex), None)
    if not (report := check_zone(bare, workers)).ok:
        raise ZoneError(*report.findings)
    longest = max(rrset.ttl for rrset in rrsets_of(bare.nodes.packed))
    return Outcome(bare, [], settings.timing.expiration, [*zone.findings, *report.findings], longest_ttl=longest)


def choose_denial(zone: Zone, settings: Settings) -> Denial:
    hashed = settings.opt_out or (
        bool(zone.apex_rdatas(rtypes.NSEC3PARAM)) if settings.nsec3 is None else settings.nsec3
    )
    if hashed and len(zone.apex) > nsec3.LONGEST_APEX:
        cause = "The zone's name leaves no room for a hash in front of it (RFC 5155 §10.1)"
        raise ZoneError(faults.NSEC3_IMPOSSIBLE(zone.origin, "NSEC3", cause=cause))
    return Denial(
        negative_ttl(zone.apex_node()[rtypes.SOA]), settings.nsec3_parameters if hashed else None, settings.opt_out
    )


def denial_of(zone: Zone) -> DenialKind:
    """How a version that was signed denies names. Only its apex and its first NSEC3 record are read."""
    if not zone.apex_rdatas(rtypes.NSEC3PARAM):
        return "nsec"
    records = [Nsec3.from_wire(data) for rrset in rrsets_of(zone.hashed.packed[:1]) for data in rrset.rdatas]
    return "opt-out" if any(record.opts_out for record in records) else "nsec3"


def _with_new_apex(zone: Zone, ring: Keyring, denial: Denial, settings: Settings, earlier: Zone | None) -> Zone:
    """A digest that the input has would go stale, so it is made anew. Until then it is a placeholder."""
    node = own_data(zone.apex_node()) | {rrset.rtype: rrset for rrset in (ring.dnskeys, *ring.requests)}
    node = {rtype: rrset for rtype, rrset in node.items() if rrset.rdatas}
    soa = node[rtypes.SOA]
    serial = settings.serial_for(zone.serial, earlier.serial if earlier else None)
    node[rtypes.SOA] = with_serial(soa, serial)
    node.pop(rtypes.NSEC3PARAM, None)
    if denial.parameters:
        node[rtypes.NSEC3PARAM] = RRset(zone.apex, rtypes.NSEC3PARAM, denial.ttl, (denial.parameters.to_wire(),))
    if settings.zonemd or rtypes.ZONEMD in node:
        placeholders = tuple(
            Zonemd(serial, zonemd.SIMPLE, algorithm, b"\0").to_wire() for algorithm in _digest_algorithms(zone)
        )
        node[rtypes.ZONEMD] = RRset(zone.apex, rtypes.ZONEMD, soa.ttl, placeholders)
    return Zone(zone.apex, zone.nodes, NodeTable([], [])).with_apex_node(node)


def _digest_algorithms(zone: Zone) -> list[int]:
    given = map(Zonemd.from_wire, zone.apex_rdatas(rtypes.ZONEMD))
    return sorted({record.hash_algorithm for record in given if zonemd.is_known(record)} or {zonemd.SHA384})


def _sign_all(outcome: Outcome, plan: Plan, denial: Denial, earlier: Zone | None, workers: Workers) -> None:
    zone, empty = outcome.zone, NodeTable([], [])
    links = Nsec3Entries(zone.apex, denial.parameters or Nsec3Param())

    def gather(results: Iterable[Signed]) -> NodeTable:
        table = NodeTable([], [])
        for result in results:
            table.keys += result.keys
            table.packed += result.packed
            links.absorb(result.links)
            outcome.made += result.made
            outcome.kept += result.kept
            outcome.longest_ttl = max(outcome.longest_ttl, result.longest_ttl)
            outcome.first_expiration = min(outcome.first_expiration, result.first_expiration)
        return table

    batches = spans(zone)
    node_jobs = _node_jobs(batches, plan, denial, earlier.nodes if earlier else empty)
    nodes = gather(workers.map(sign_nodes, node_jobs, "Signing", len(batches)))
    chain = sorted([(digest, link.bitmap) for digest, link in links.by_hash.items()])
    links.by_hash.clear()
    hash_jobs = _hash_jobs(chain, plan, denial, earlier.hashed if earlier else empty)
    hashed = gather(workers.map(sign_hashes, hash_jobs, "Signing NSEC3", -(-len(chain) // SPAN_SIZE)))
    outcome.zone = Zone(zone.apex, nodes, hashed)


def _node_jobs(batches: list[Span], plan: Plan, denial: Denial, earlier: NodeTable) -> Iterator[NodesJob]:
    followers = [batches[0].apex]
    for span in reversed(batches[1:]):
        visible = (owner_of(node) for _, node, standing, _ in span if not standing.is_hidden and own_data(node))
        followers.append(next(visible, followers[-1]))
    for span, following in zip(batches, reversed(followers), strict=True):
        yield NodesJob(plan, denial, span, following, earlier.between(span.keys[0], span.keys[-1]))


def _hash_jobs(chain: list[tuple[bytes, bytes]], plan: Plan, denial: Denial, earlier: NodeTable) -> Iterator[HashesJob]:
    for start in range(0, len(chain), SPAN_SIZE):
        links = chain[start : start + SPAN_SIZE]
        following = chain[(start + len(links)) % len(chain)][0]
        first, last = (names.sort_key(nsec3.hashed_owner(links[at][0], plan.keyring.dnskeys.owner)) for at in (0, -1))
        yield HashesJob(plan, denial, links, following, earlier.between(first, last))


def with_digest(zone: Zone, plan: Plan | None) -> Zone:
    """With its ZONEMD records, if it has any, made anew. They are signed if there is a plan."""
    placeholder = zone.apex_node().get(rtypes.ZONEMD)
    if placeholder is None:
        return zone
    digests = zonemd.digests(zone, _digest_algorithms(zone))
    records = [Zonemd(zone.serial, zonemd.SIMPLE, algorithm, digest).to_wire() for algorithm, digest in digests.items()]
    node = {rtypes.ZONEMD: RRset(zone.apex, rtypes.ZONEMD, placeholder.ttl, tuple(records))}
    if plan:
        signer = RRsetSigner(plan)
        signer.queue(node, node, {})
        signer.flush()
    return zone.with_apex_rrset(node[rtypes.ZONEMD])

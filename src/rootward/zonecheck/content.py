"""Check what a zone holds, apart from its signatures."""

from collections.abc import Iterable, Iterator
from functools import partial

from msgspec import Struct

from rootward import limits
from rootward.dnssec import nsec3
from rootward.findings import content as faults
from rootward.findings.model import Finding, FindingLog, has_errors
from rootward.parallel import Workers
from rootward.wire import bitmaps, names, rdata, rtypes
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset
from rootward.zone.builder import message_size, too_large
from rootward.zone.changes import Editable
from rootward.zone.nodes import Node, owner_of, pack, rrsets_of
from rootward.zone.spans import Cut, NodeRole, Span, cut_above, spans
from rootward.zone.zone import Zone
from rootward.zonecheck import apex, loadability, portability, portable_rdata

_BESIDE_CNAME = frozenset({rtypes.CNAME, rtypes.NSEC, rtypes.KEY, rtypes.SIG, rtypes.NXT})
_SINGLETONS = frozenset({rtypes.CNAME, rtypes.DNAME, rtypes.SOA})
_ADDRESSES = frozenset({rtypes.A, rtypes.AAAA})
_AT_DELEGATION = _ADDRESSES | {rtypes.NS, rtypes.DS, rtypes.NSEC}
_WITH_TARGET = frozenset({rtypes.NS, rtypes.CNAME, rtypes.DNAME, rtypes.MX, rtypes.SRV, rtypes.PTR})
_COMMON_TOP_LEVEL = frozenset(
    b"com net org edu gov arpa info biz io co uk de fr nl eu ch au ca jp br example test".split()
)


class _Survey(Struct):
    findings: tuple[Finding, ...]
    targets: dict[tuple[bytes, int], bytes]
    """The names inside the zone that records point to, with the type and the owner of one such record."""
    dname_keys: list[bytes] = []


def check_content(zone: Zone, workers: Workers) -> tuple[Finding, ...]:
    log = FindingLog(apex.check_apex(zone))
    if not has_errors(log.folded()):
        log.extend(loadability.check_apex(zone))
    targets: dict[tuple[bytes, int], bytes] = {}
    dname_keys: list[bytes] = []
    batches = spans(zone)
    survey_span = partial(_survey_span, portability.signing_of(zone))
    for survey in workers.map(survey_span, batches, "Checking", len(batches)):
        log.extend(survey.findings)
        targets |= survey.targets
        dname_keys += survey.dname_keys
    log.extend(portability.check_below_dnames(zone, dname_keys))
    for (target, rtype), owner in targets.items():
        log.extend(_check_target(zone, target, (names.to_text(owner), rtypes.to_text(rtype))))
    for rrset in rrsets_of(zone.hashed.packed):
        log.extend(_check_nsec3_owner(rrset, zone.apex))
        for refusal in portability.check_rrsets([rrset]):
            log.add(refusal.to_finding())
    return log.folded()


def check_change(zone: Editable) -> Iterator[Finding]:
    """The errors at the names that a change has touched, and the refusals by secondaries that it introduces."""
    for key in zone.nodes.touched:
        if node := zone.nodes.get(key):
            span = Span(zone.apex, [key], [pack(node)], cut_above(zone, owner_of(node)))
            yield from _survey(zone.apex, span).findings
            yield from _check_sizes(node)
            if key == names.sort_key(zone.apex):
                yield from apex.check_apex(Zone.of_apex(node))
    for key in zone.hashed.touched:
        if node := zone.hashed.get(key):
            yield from _check_nsec3_owner(node[rtypes.NSEC3], zone.apex)
            yield from _check_sizes(node)
    yield from portability.check_change(zone)


def _check_sizes(node: Node) -> Iterator[Finding]:
    return (too_large(rrset) for rrset in node.values() if message_size(rrset) > limits.RRSET_SIZE.value)


def _check_nsec3_owner(rrset: RRset, zone: bytes) -> Iterator[Finding]:
    if rrset.rdatas and nsec3.hash_in_owner(rrset.owner, zone) is None:
        yield faults.NSEC3_OWNER(*rrset.subject)


def _survey_span(signing: portability.SigningKind, span: Span) -> _Survey:
    """One worker's share of a whole zone: `_survey`, and what other servers refuse."""
    entries = list(span)
    survey = _survey(span.apex, entries)
    log = FindingLog(survey.findings)
    dname_keys = []
    as_file = loadability.NodeCheck()
    for key, node, standing, _ in entries:
        if findings := as_file.check(node):
            log.extend(findings)
        for refusal in portability.check_node(node, standing, span.apex, signing):
            log.add(refusal.to_finding())
        if portability.has_records(node, rtypes.DNAME):
            dname_keys.append(key)
    return _Survey(log.folded(), survey.targets, dname_keys)


def _survey(origin: bytes, entries: Iterable[tuple[bytes, Node, NodeRole, Cut | None]]) -> _Survey:
    log, targets = FindingLog(), {}
    zone = origin.lower()
    doubled = zone[:-1] + zone
    for _, node, standing, cut in entries:
        owner = owner_of(node)
        if cut and (standing.is_hidden or (standing is NodeRole.DELEGATION and not node.keys() <= _AT_DELEGATION)):
            log.extend(_check_occlusion(node, standing, cut))
        if standing.is_hidden:
            continue
        if rtypes.DS in node or rtypes.DNSKEY in node or not _SINGLETONS.isdisjoint(node):
            log.extend(_check_node(node, origin))
        if zone != names.ROOT and owner.lower().endswith(doubled) and names.is_within(owner, doubled):
            log.add(_forgotten_dot(owner, zone, (names.to_text(owner), "")))
        for rtype in _WITH_TARGET.intersection(node):
            for data in node[rtype].rdatas:
                if data.lower().endswith(zone) and names.is_within(target := rdata.target(rtype, data), zone):
                    targets[target, rtype] = owner
    return _Survey(log.folded(), targets)


def _check_node(node: Node, zone: bytes) -> Iterator[Finding]:
    present = {rtype: rrset for rtype, rrset in node.items() if rrset.rdatas}
    is_apex = len(owner_of(node)) == len(zone)
    if rtypes.CNAME in present and (others := present.keys() - _BESIDE_CNAME):
        yield faults.CNAME_AND_OTHER_DATA(*present[rtypes.CNAME].subject, others=bitmaps.describe(others))
    for rtype in _SINGLETONS.intersection(present):
        if len(present[rtype].rdatas) > 1:
            yield faults.SEVERAL_RECORDS(*present[rtype].subject, count=len(present[rtype].rdatas))
    if rtypes.SOA in present and not is_apex:
        yield faults.SOA_NOT_AT_APEX(*present[rtypes.SOA].subject, apex=names.to_text(zone))
    if rtypes.DS in present and (is_apex or rtypes.NS not in present):
        yield (faults.DS_AT_APEX if is_apex else faults.DS_WITHOUT_DELEGATION)(*present[rtypes.DS].subject)
    below_apex = None if is_apex else present.get(rtypes.DNSKEY)
    if below_apex and any(map(_is_zone_key, below_apex.rdatas)):
        yield faults.ZONE_KEY_NOT_AT_APEX(*below_apex.subject)


def _is_zone_key(data: bytes) -> bool:
    return portable_rdata.is_well_formed(rtypes.DNSKEY, data) and Dnskey.from_wire(data).is_zone_key


def _check_occlusion(node: Node, standing: NodeRole, cut: Cut) -> Iterator[Finding]:
    """Addresses at or below a delegation may be glue."""
    at_cut = _AT_DELEGATION | {rtypes.KEY, rtypes.SIG, rtypes.NXT} if rtypes.SIG in node else _AT_DELEGATION
    expected = {NodeRole.DELEGATION: at_cut, NodeRole.BELOW_DELEGATION: _ADDRESSES}.get(standing, frozenset())
    cause = "DNAME" if standing is NodeRole.BELOW_DNAME else "delegation"
    for rtype, rrset in node.items():
        if rrset.rdatas and rtype not in expected:
            yield faults.OCCLUDED(*rrset.subject, cause=cause, cut=names.to_text(cut.owner))


def _check_target(zone: Zone, target: bytes, subject: tuple[str, str]) -> Iterator[Finding]:
    node = zone.nodes.get(names.sort_key(target))
    if node is None and _looks_absolute(target, zone.apex):
        yield _forgotten_dot(target, zone.apex, subject)
    elif subject[1] == "NS" and _ADDRESSES.isdisjoint(node or _matching_wildcard(zone, target)):
        yield faults.GLUE_MISSING(*subject, target=names.to_text(target))


def _matching_wildcard(zone: Zone, name: bytes) -> Node:
    for ancestor in reversed([zone.apex, *names.descent(zone.apex, name)][:-1]):
        if node := zone.nodes.get(names.sort_key(names.wildcard(ancestor))):
            return node
    return {}


def _without_origin(name: bytes, zone: bytes) -> bytes:
    return name[: -len(zone)] + names.ROOT


def _looks_absolute(target: bytes, zone: bytes) -> bool:
    """Whether what stands before the origin is a whole name: it ends like the zone, or in a well-known label."""
    written = names.labels(_without_origin(target, zone).lower())
    if zone == names.ROOT or len(written) < 2:
        return False
    return written[-1] in _COMMON_TOP_LEVEL or written[-1] == names.labels(zone.lower())[-1]


def _forgotten_dot(name: bytes, zone: bytes, subject: tuple[str, str]) -> Finding:
    return faults.FORGOTTEN_DOT(*subject, target=names.to_text(name), meant=names.to_text(_without_origin(name, zone)))

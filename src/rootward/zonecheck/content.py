"""Check a zone's records, apart from their signatures: CNAME rules, occluded data, glue and forgotten dots."""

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
_AT_LEGACY_DELEGATION = _AT_DELEGATION | {rtypes.KEY, rtypes.SIG, rtypes.NXT}
_WITH_TARGET = frozenset({rtypes.NS, rtypes.CNAME, rtypes.DNAME, rtypes.MX, rtypes.SRV, rtypes.PTR})
_COMMON_TOP_LEVEL = frozenset(
    b"com net org edu gov arpa info biz io co uk de fr nl eu ch au ca jp br example test".split()
)


class _SpanResult(Struct):
    """The findings in a span of nodes, and what remains to be checked against the whole zone."""

    findings: tuple[Finding, ...]
    targets: dict[tuple[bytes, int], bytes]
    """For each name inside the zone that records point to, and each type of such a record: one record's owner."""
    dname_keys: list[bytes] = []
    """The sort keys of the names that have a DNAME."""


def check_content(zone: Zone, workers: Workers) -> tuple[Finding, ...]:
    """Check a whole zone. The workers each check spans of nodes, and the rules that join distant names follow."""
    log = FindingLog(apex.check_apex(zone))
    if not has_errors(log.folded()):
        log.extend(loadability.check_apex(zone))
    targets: dict[tuple[bytes, int], bytes] = {}
    dname_keys: list[bytes] = []
    node_spans = spans(zone)
    check_span = partial(_check_span, portability.signing_of(zone))
    for result in workers.map(check_span, node_spans, "Checking", len(node_spans)):
        log.extend(result.findings)
        targets |= result.targets
        dname_keys += result.dname_keys
    log.extend(portability.check_below_dnames(zone, dname_keys))
    for (target, rtype), owner in targets.items():
        log.extend(_check_target(zone, target, (names.to_text(owner), rtypes.to_text(rtype))))
    for rrset in rrsets_of(zone.hashed.packed):
        log.extend(_check_nsec3_owner(rrset, zone.apex))
        for refusal in portability.check_rrsets([rrset]):
            log.add(refusal.to_finding())
    return log.folded()


def check_change(zone: Editable) -> Iterator[Finding]:
    """Report the faults at the names that a change has touched, and any new reason for a secondary to refuse it."""
    for key in zone.nodes.touched:
        if node := zone.nodes.get(key):
            span = Span(zone.apex, [key], [pack(node)], cut_above(zone, owner_of(node)))
            yield from _check_nodes(zone.apex, span).findings
            yield from _check_sizes(node)
            if key == names.sort_key(zone.apex):
                yield from apex.check_apex(Zone.of_apex(node))
    for key in zone.hashed.touched:
        if node := zone.hashed.get(key):
            yield from _check_nsec3_owner(node[rtypes.NSEC3], zone.apex)
            yield from _check_sizes(node)
    yield from portability.check_change(zone)


def _check_sizes(node: Node) -> Iterator[Finding]:
    for rrset in node.values():
        if message_size(rrset) > limits.RRSET_SIZE.value:
            yield too_large(rrset)


def _check_nsec3_owner(rrset: RRset, zone: bytes) -> Iterator[Finding]:
    if rrset.rdatas and nsec3.hash_in_owner(rrset.owner, zone) is None:
        yield faults.NSEC3_OWNER(*rrset.subject)


def _check_span(signing: portability.SigningKind, span: Span) -> _SpanResult:
    """One worker's share of a whole zone: `_check_nodes`, and what other servers refuse to transfer or to load."""
    entries = list(span)
    result = _check_nodes(span.apex, entries)
    log = FindingLog(result.findings)
    dname_keys = []
    load_check = loadability.NodeCheck()
    for key, node, role, _ in entries:
        if findings := load_check.check(node):
            log.extend(findings)
        for refusal in portability.check_node(node, role, span.apex, signing):
            log.add(refusal.to_finding())
        if portability.has_records(node, rtypes.DNAME):
            dname_keys.append(key)
    return _SpanResult(log.folded(), result.targets, dname_keys)


def _check_nodes(origin: bytes, entries: Iterable[tuple[bytes, Node, NodeRole, Cut | None]]) -> _SpanResult:
    """Check each node by itself. Every node passes through here, so a cheap test guards each rule."""
    log = FindingLog()
    targets = {}
    zone = origin.lower()
    origin_twice = zone[:-1] + zone  # As in www.example.com.example.com.
    for _, node, role, cut in entries:
        owner = owner_of(node)
        if cut and (role.is_hidden or (role is NodeRole.DELEGATION and not node.keys() <= _AT_DELEGATION)):
            log.extend(_check_occlusion(node, role, cut))
        if role.is_hidden:
            continue
        if rtypes.DS in node or rtypes.DNSKEY in node or not _SINGLETONS.isdisjoint(node):
            log.extend(_check_placement(node, origin))
        if zone != names.ROOT and owner.lower().endswith(origin_twice) and names.is_within(owner, origin_twice):
            log.add(_forgotten_dot(owner, zone, (names.to_text(owner), "")))
        for rtype in _WITH_TARGET.intersection(node):
            for data in node[rtype].rdatas:
                if not data.lower().endswith(zone):
                    continue
                target = rdata.target(rtype, data)
                if names.is_within(target, zone):
                    targets[target, rtype] = owner
    return _SpanResult(log.folded(), targets)


def _check_placement(node: Node, zone: bytes) -> Iterator[Finding]:
    """Check which types may share a name, which may have only one record, and which belong at or below the apex."""
    present = {rtype: rrset for rtype, rrset in node.items() if rrset.rdatas}
    is_apex = len(owner_of(node)) == len(zone)
    if rtypes.CNAME in present:
        others = present.keys() - _BESIDE_CNAME
        if others:
            yield faults.CNAME_AND_OTHER_DATA(*present[rtypes.CNAME].subject, others=bitmaps.describe(others))
    for rtype in _SINGLETONS.intersection(present):
        if len(present[rtype].rdatas) > 1:
            yield faults.SEVERAL_RECORDS(*present[rtype].subject, count=len(present[rtype].rdatas))
    if rtypes.SOA in present and not is_apex:
        yield faults.SOA_NOT_AT_APEX(*present[rtypes.SOA].subject, apex=names.to_text(zone))
    if rtypes.DS in present:
        if is_apex:
            yield faults.DS_AT_APEX(*present[rtypes.DS].subject)
        elif rtypes.NS not in present:
            yield faults.DS_WITHOUT_DELEGATION(*present[rtypes.DS].subject)
    if rtypes.DNSKEY in present and not is_apex:
        dnskeys = present[rtypes.DNSKEY]
        if any(map(_is_zone_key, dnskeys.rdatas)):
            yield faults.ZONE_KEY_NOT_AT_APEX(*dnskeys.subject)


def _is_zone_key(data: bytes) -> bool:
    return portable_rdata.is_well_formed(rtypes.DNSKEY, data) and Dnskey.from_wire(data).is_zone_key


def _check_occlusion(node: Node, role: NodeRole, cut: Cut) -> Iterator[Finding]:
    """Report the records that a delegation or a DNAME occludes. Addresses at or below a delegation may be glue."""
    if role is NodeRole.DELEGATION:
        expected = _AT_LEGACY_DELEGATION if rtypes.SIG in node else _AT_DELEGATION
    elif role is NodeRole.BELOW_DELEGATION:
        expected = _ADDRESSES
    else:
        expected = frozenset()
    cause = "DNAME" if role is NodeRole.BELOW_DNAME else "delegation"
    for rtype, rrset in node.items():
        if rrset.rdatas and rtype not in expected:
            yield faults.OCCLUDED(*rrset.subject, cause=cause, cut=names.to_text(cut.owner))


def _check_target(zone: Zone, target: bytes, subject: tuple[str, str]) -> Iterator[Finding]:
    """Check a name inside the zone that a record points to, for a forgotten dot or for missing glue."""
    _, rtype = subject
    node = zone.nodes.get(names.sort_key(target))
    if node is None and _looks_absolute(target, zone.apex):
        yield _forgotten_dot(target, zone.apex, subject)
    elif rtype == "NS" and _ADDRESSES.isdisjoint(node or _matching_wildcard(zone, target)):
        yield faults.GLUE_MISSING(*subject, target=names.to_text(target))


def _matching_wildcard(zone: Zone, name: bytes) -> Node:
    """The node of the closest wildcard above the name, or an empty node."""
    ancestors = [zone.apex, *names.descent(zone.apex, name)][:-1]
    for ancestor in reversed(ancestors):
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

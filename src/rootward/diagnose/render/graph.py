"""The chain of trust as nodes and edges. The terminal's tree, the SVG and the page all come from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import chain
from typing import NamedTuple

from rootward.diagnose.judge.diagnosis import Diagnosis
from rootward.diagnose.judge.signed_data import Signature
from rootward.diagnose.judge.zone_report import ZoneReport
from rootward.diagnose.survey import NO_ROUTE
from rootward.findings.model import Finding, printable
from rootward.validator.reply import Kind, Reply
from rootward.validator.verdict import Security
from rootward.wire import algorithm_numbers, names, rdata, rtypes, times
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset

_FAULT_WORDS = {
    "signature-expired": "expired",
    "signature-not-yet-valid": "not yet valid",
    "signature-key-unknown": "unknown key",
    "signature-invalid": "bad signature",
    "anchor-mismatch": "DS mismatch",
    "algorithm-missing": "algorithm missing",
    "bitmap-denies-type": "also denied",
}
_MAX_RECORDS = 40
_MAX_KEYS = 24
_MAX_MISSING_KEYS = 4
_ECDSA_ALGORITHMS = 13, 14
"""Their names are too long for a node, so the hash is left off."""


class State(StrEnum):
    """How a node or an edge is drawn. The values are CSS classes."""

    GOOD = "good"
    PLAIN = "plain"
    """Not faulty, but not part of a chain of trust either."""
    WARNING = "warning"
    BROKEN = "broken"


@dataclass(eq=False, slots=True)
class Node:
    """One box: a zone's servers, a trust anchor, a key, or an answer."""

    ident: str
    title: str
    note: str
    """The line below the title."""
    state: State
    details: list[str]
    heading: str
    """The full title, which stands above the details."""


@dataclass(frozen=True, slots=True)
class Edge:
    """An arrow from a DS or a trust anchor to a key, or from a key to what it signs."""

    source: Node
    target: Node
    state: State


@dataclass(frozen=True, slots=True)
class Span:
    """One signature's validity period, for the timeline."""

    node: Node
    label: str
    start: int
    end: int
    state: State


@dataclass(slots=True)
class Block:
    """The nodes of one zone."""

    name: str
    security: Security
    servers: Node
    anchor: Node | None = None
    key_set: Node | None = None
    keys: list[Node] = field(default_factory=list)
    records: list[Node] = field(default_factory=list)

    @property
    def servers_label(self) -> str:
        """Such as "2 servers, 1 of 2 failing"."""
        return ", ".join(filter(None, (self.servers.title, self.servers.note)))


class _SignedNode(NamedTuple):
    """The node of some RRsets, and the signatures over them."""

    node: Node
    signatures: list[Signature]


class Graph:
    """A diagnosis as a block for each zone, the edges between their nodes, and the signatures' validity periods."""

    def __init__(self, diagnosis: Diagnosis) -> None:
        self.blocks: list[Block] = []
        self.nodes: list[Node] = []
        self.edges: list[Edge] = []
        self.spans: list[Span] = []
        self._diagnosis = diagnosis
        self._now = diagnosis.survey.now
        self._ds_nodes: dict[bytes, Node] = {}
        """By the child's apex. Each is in the parent's block."""
        for report in diagnosis.zones:
            first_node = len(self.nodes)
            first_edge = len(self.edges)
            self._add_zone(report)
            if report.security is not Security.SECURE:
                self._show_as_untrusted(first_node, first_edge)

    def _show_as_untrusted(self, first_node: int, first_edge: int) -> None:
        """Draw the last zone's good parts as plain. Below a break or an unsigned delegation, nothing is trusted."""
        block = self.blocks[-1]
        for node in self.nodes[first_node:]:
            if node.state is State.GOOD and node not in (block.servers, block.anchor):
                node.state = State.PLAIN
        for index, edge in enumerate(self.edges[first_edge:], first_edge):
            if edge.state is State.GOOD:
                self.edges[index] = replace(edge, state=State.PLAIN)

    def _add_node(self, title: str, note: str, state: State, heading: str, details: list[str]) -> Node:
        node = Node(f"n{len(self.nodes)}", title, note, state, list(map(printable, details)), heading)
        self.nodes.append(node)
        return node

    def _add_zone(self, report: ZoneReport) -> None:
        apex = report.survey.apex
        name = names.to_text(apex)
        block = Block(name, report.security, self._add_servers(report, name))
        self.blocks.append(block)
        if report.entry.is_anchored:
            block.anchor = self._add_anchor(report, name)
        keys = self._add_keys(report, block)
        self._add_ds_edges(report, block, keys, block.anchor or self._ds_nodes.get(apex))
        by_question: dict[tuple[bytes, int], list[Reply]] = {}
        for reply in report.needed_replies:
            by_question.setdefault((reply.name, reply.rtype), []).append(reply)
        for (owner, rtype), replies in by_question.items():
            node = self._add_answer(report, replies, keys)
            block.records.append(node)
            if rtype == rtypes.DS:
                self._ds_nodes[owner] = node

    def _add_anchor(self, report: ZoneReport, name: str) -> Node:
        records = report.entry.ds_records
        lines = [f"DS {rdata.to_text(rtypes.DS, record.to_wire())}" for record in records]
        tags = ", ".join(dict.fromkeys(str(record.key_tag) for record in records))
        return self._add_node("Trust anchor", f"key {tags}", State.GOOD, f"The trust anchor for {name}", lines)

    def _add_servers(self, report: ZoneReport, name: str) -> Node:
        """Add the one node that stands for all of a zone's servers."""
        results = [fault for host, fault in report.server_faults if host.silence != NO_ROUTE]
        total = len(results)
        failing = total - results.count(None)
        findings = [cause.finding for cause in self._diagnosis.causes if cause.zone == report.survey.apex]
        disagreements = [finding for finding in findings if finding.code.startswith(("servers-disagree", "ns-sets"))]
        state = State.GOOD
        note = ""
        if failing:
            state = State.WARNING
            note = f"{failing} of {total} failing"
        elif disagreements:
            state = State.WARNING
            note = "they disagree"
        if failing == total:
            state = State.BROKEN
        lines = [finding.message for finding in disagreements]
        for host, fault in report.server_faults:
            if fault:
                lines.append(fault.message)
            else:
                lines.append(f"{host} {host.silence or 'answers'}")
        title = "1 server" if total == 1 else f"{total} servers"
        return self._add_node(title, note, state, f"The servers of {name}", lines)

    def _add_keys(self, report: ZoneReport, block: Block) -> dict[Dnskey, Node]:
        """Add the DNSKEY RRset and its keys: first those that a DS names, and last those that sign the zone."""
        data = report.data
        if not data.keys:
            return {}
        key_sets = list(dict.fromkeys(rrset for _, rrset in data.key_sets))
        faults = list(data.unauthenticated_key_sets.values())
        block.key_set = self._add_rrsets(report, "DNSKEY", "", key_sets, f"{block.name} DNSKEY", faults).node
        named_by_ds = {report.entry.key_of(record) for record in report.entry.ds_records}
        zone_signers = _signers_of(report, lambda rtype: rtype != rtypes.DNSKEY)
        keys = sorted(data.keys, key=lambda key: (key not in named_by_ds, key in zone_signers, key.tag))
        nodes = {key: self._add_key(report, key) for key in keys[:_MAX_KEYS]}
        block.keys += nodes.values()
        return nodes

    def _add_key(self, report: ZoneReport, key: Dnskey) -> Node:
        signs_zone = key in _signers_of(report, lambda rtype: rtype == rtypes.SOA)
        signed_parts = []
        if key in report.entry.signers:
            signed_parts.append("the DNSKEY RRset")
        if signs_zone:
            signed_parts.append("the zone")
        if signed_parts:
            state = State.GOOD
            usage = f"It signs {' and '.join(signed_parts)}."
        else:
            state = State.PLAIN
            usage = "It signs nothing that was seen."
        algorithm = algorithm_numbers.to_text(key.algorithm)
        if key.is_revoked:
            note = "revoked"
        elif key.algorithm in _ECDSA_ALGORITHMS:
            note = algorithm.partition("SHA")[0]
        else:
            note = algorithm
        heading = f"Key {key.tag} of {names.to_text(report.survey.apex)} ({algorithm})"
        lines = [usage, f"DNSKEY {rdata.to_text(rtypes.DNSKEY, key.to_wire())}"]
        return self._add_node(f"{_role_of(key, signs_zone)} {key.tag}", note, state, heading, lines)

    def _add_ds_edges(self, report: ZoneReport, block: Block, keys: dict[Dnskey, Node], source: Node | None) -> None:
        """Join `source`, a DS RRset or a trust anchor, to each key that it names. A missing key gets a node too."""
        entry = report.entry
        if source is None or (report.security is Security.INDETERMINATE and not keys):
            return
        keys_by_tag = {}
        for record in entry.ds_records:
            key = entry.key_of(record)
            if key and key in keys:
                keys_by_tag[record.key_tag] = key
        names_a_signer = any(key in entry.signers for key in keys_by_tag.values())
        is_key_set_valid = block.key_set is not None and block.key_set.state is not State.BROKEN
        for key in keys_by_tag.values():
            if key in entry.signers:
                state = State.GOOD if is_key_set_valid else State.BROKEN
            else:
                state = State.PLAIN if names_a_signer else State.BROKEN
            self.edges.append(Edge(source, keys[key], state))

        if names_a_signer and entry.is_anchored:
            return
        is_harmless = names_a_signer or report.security is Security.INSECURE
        state = State.WARNING if is_harmless else State.BROKEN
        missing_tags = [record.key_tag for record in entry.ds_records if record.key_tag not in keys_by_tag]
        for tag in list(dict.fromkeys(missing_tags))[:_MAX_MISSING_KEYS]:
            lines = [f"{source.heading} names key {tag}, but no key of {block.name} matches it."]
            missing_key = self._add_node(f"Key {tag}", "not there", state, f"The missing key {tag}", lines)
            block.keys.insert(0, missing_key)
            self.edges.append(Edge(source, missing_key, state))

    def _add_answer(self, report: ZoneReport, replies: list[Reply], keys: dict[Dnskey, Node]) -> Node:
        """Add one node for all the servers' replies to a question, with an edge from each key that signs them."""
        first = replies[0]
        name = names.to_text(first.name)
        if first.answer:
            type_name = rtypes.to_text(first.answer[0].rtype)
            title = type_name
        else:
            type_name = rtypes.to_text(first.rtype)
            title = "No such name" if first.kind is Kind.NXDOMAIN else f"No {type_name}"
        rrsets = []
        for reply in replies:
            for rrset in reply.answer + reply.authority:
                is_shown = rrset.rtype != rtypes.SOA or rrset in reply.answer
                if is_shown and rrset not in rrsets:
                    rrsets.append(rrset)
        label = name.removesuffix(".") or "."
        faults = self._other_faults(report, first, type_name)
        node, signatures = self._add_rrsets(report, title, label, rrsets, f"{name} {title}", faults)
        for key in dict.fromkeys(signature.key for signature in signatures):
            if key is None or key not in keys:
                continue
            if not any(signature.fault for signature in signatures if signature.key == key):
                state = State.GOOD
            elif node.state is State.BROKEN:
                state = State.BROKEN
            else:
                state = State.WARNING
            self.edges.append(Edge(keys[key], node, state))
        return node

    def _other_faults(self, report: ZoneReport, reply: Reply, type_name: str) -> list[Finding]:
        """The faults of a reply that its signatures do not show. Whatever the validator refused is among them."""
        verdict = self._diagnosis.resolution.verdict
        faults = []
        for finding in report.data.findings:
            if finding.code.startswith(("proof-", "bitmap-")) and finding.type == type_name:
                faults.append(finding)
        faults += [cause.finding for cause in self._diagnosis.causes if cause.finding.code == "algorithm-missing"]
        if report.security is Security.SECURE and verdict.security is Security.BOGUS:
            faults += [finding for finding in verdict.findings if finding.is_error]
        name = names.to_text(reply.name)
        type_names = type_name, rtypes.to_text(reply.rtype)
        return [finding for finding in faults if finding.name == name and finding.type in type_names]

    def _add_rrsets(
        self, report: ZoneReport, title: str, label: str, rrsets: list[RRset], heading: str, faults: list[Finding]
    ) -> _SignedNode:
        """Add a node for RRsets, and a span for each signature. Its note is `label`, unless something is wrong."""
        by_rrset = [report.data.signatures(rrset) for rrset in rrsets]
        signatures = list(dict.fromkeys(chain.from_iterable(by_rrset)))
        failed = [group for group in by_rrset if all(signature.fault for signature in group)]
        tags = ", ".join(dict.fromkeys(str(signature.rrsig.key_tag) for signature in signatures))
        note = label or f"signed by {tags}"
        if not report.data.keys:
            state = State.PLAIN
        elif failed or faults:
            state = State.WARNING if report.security is Security.INSECURE else State.BROKEN
            note = _describe_failure(failed, faults)
        elif any(signature.fault for signature in signatures):
            state = State.WARNING
        else:
            state = State.GOOD

        records = [line.replace("\t", " ") for rrset in rrsets for line in rrset.signed_by(()).to_lines()]
        details = list(dict.fromkeys(finding.message for finding in faults))
        details += map(self._describe_signature, signatures)
        details += dict.fromkeys(records[:_MAX_RECORDS])
        node = self._add_node(title, note, state, heading, details)
        self.spans += [self._span_of(signature, node) for signature in signatures]
        return _SignedNode(node, signatures)

    def _span_of(self, signature: Signature, node: Node) -> Span:
        rrsig = signature.rrsig
        start = times.unwrap(rrsig.inception, self._now)
        end = times.unwrap(rrsig.expiration, self._now)
        state = State.BROKEN if signature.fault else State.GOOD
        return Span(node, f"{node.heading}, by {rrsig.key_tag}", start, end, state)

    def _describe_signature(self, signature: Signature) -> str:
        if signature.fault:
            return signature.fault.message
        until = times.describe_moment(times.unwrap(signature.rrsig.expiration, self._now))
        return f"The signature by key {signature.rrsig.key_tag} is valid until {until}."


def _signers_of(report: ZoneReport, is_included: Callable[[int], bool]) -> set[Dnskey | None]:
    """The keys that the signatures name, in those of a zone's answers whose type is included."""
    keys: set[Dnskey | None] = set()
    for reply in report.data.replies:
        for rrset in reply.answer:
            if is_included(rrset.rtype):
                keys.update(signature.key for signature in report.data.signatures(rrset))
    return keys


def _role_of(key: Dnskey, signs_zone: bool) -> str:
    if not key.is_entry_point:
        return "ZSK"
    return "CSK" if signs_zone else "KSK"


def _describe_failure(failed: list[list[Signature]], faults: list[Finding]) -> str:
    """A word or two for a node's fault. `failed` has the signatures of each RRset that has no valid signature."""
    if not failed:
        return _FAULT_WORDS.get(faults[0].code, "no valid proof")
    for signature in failed[0]:
        if signature.fault:
            return _FAULT_WORDS.get(signature.fault.code, "bad signature")
    return "not signed"

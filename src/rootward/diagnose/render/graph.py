"""The chain of trust as things to draw. The terminal's tree, the SVG and the page all come from it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from itertools import count

from rootward.diagnose.collect.probing import NO_ROUTE
from rootward.diagnose.judge.diagnosis import Diagnosis, ZoneReport
from rootward.diagnose.judge.signed_data import Signature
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
    "anchor-mismatch": "no way in",
    "algorithm-missing": "algorithm missing",
    "bitmap-denies-type": "also denied",
}
_MOST_RECORDS, _MOST_KEYS = 40, 24


class State(StrEnum):
    GOOD = "good"
    PLAIN = "plain"
    WARNING = "warning"
    BROKEN = "broken"


@dataclass(eq=False, slots=True)
class Node:
    ident: str
    title: str
    note: str
    state: State
    details: list[str]
    heading: str


@dataclass(frozen=True, slots=True)
class Edge:
    source: Node
    target: Node
    state: State


@dataclass(frozen=True, slots=True)
class Span:
    """One signature's validity."""

    node: Node
    label: str
    start: int
    end: int
    state: State


@dataclass(slots=True)
class Block:
    """One zone."""

    name: str
    security: Security
    servers: Node
    anchor: Node | None = None
    key_set: Node | None = None
    keys: list[Node] = field(default_factory=list)
    records: list[Node] = field(default_factory=list)


class Graph:
    def __init__(self, diagnosis: Diagnosis) -> None:
        self.blocks: list[Block] = []
        self.nodes: list[Node] = []
        self.edges: list[Edge] = []
        self.spans: list[Span] = []
        self._diagnosis, self._now, self._numbers = diagnosis, diagnosis.survey.now, count()
        self._ds_nodes: dict[bytes, Node] = {}
        for report in diagnosis.zones:
            first_node, first_edge = len(self.nodes), len(self.edges)
            self._add_zone(report)
            if report.security is not Security.SECURE:
                self._mute(first_node, first_edge)

    def _mute(self, first_node: int, first_edge: int) -> None:
        """Below a break or an unsigned delegation, what is right in itself is still not trusted."""
        block = self.blocks[-1]
        for node in self.nodes[first_node:]:
            if node.state is State.GOOD and node not in (block.servers, block.anchor):
                node.state = State.PLAIN
        self.edges[first_edge:] = [
            replace(edge, state=State.PLAIN) if edge.state is State.GOOD else edge for edge in self.edges[first_edge:]
        ]

    def _node(self, title: str, note: str, state: State, heading: str, details: list[str]) -> Node:
        self.nodes.append(Node(f"n{next(self._numbers)}", title, note, state, list(map(printable, details)), heading))
        return self.nodes[-1]

    def _add_zone(self, report: ZoneReport) -> None:
        apex, link, name = report.survey.apex, report.link, names.to_text(report.survey.apex)
        self.blocks.append(block := Block(name, report.security, self._servers(report, name)))
        if link.is_anchored:
            lines = [f"DS {rdata.to_text(rtypes.DS, record.to_wire())}" for record in link.records]
            tags = ", ".join(dict.fromkeys(str(record.key_tag) for record in link.records))
            block.anchor = self._node("Trust anchor", f"key {tags}", State.GOOD, f"The trust anchor for {name}", lines)
        keys = self._add_keys(report, block)
        self._add_way_in(report, block, keys, block.anchor or self._ds_nodes.get(apex))
        for question in dict.fromkeys((reply.name, reply.rtype) for reply in report.needed):
            replies = [reply for reply in report.needed if (reply.name, reply.rtype) == question]
            block.records.append(node := self._record(report, replies, keys))
            if question[1] == rtypes.DS:
                self._ds_nodes[question[0]] = node

    def _servers(self, report: ZoneReport, name: str) -> Node:
        asked = [(host, trouble) for host, trouble in report.troubles if host.silence != NO_ROUTE]
        failing = sum(trouble is not None for _, trouble in asked)
        causes = [cause.finding for cause in self._diagnosis.causes if cause.zone == report.survey.apex]
        others = [finding for finding in causes if finding.code.startswith(("servers-disagree", "ns-sets"))]
        state = State.BROKEN if failing == len(asked) else State.WARNING if failing or others else State.GOOD
        note = f"{failing} of {len(asked)} failing" if failing else "they disagree" if others else ""
        lines = [
            trouble.message if trouble else f"{host} {host.silence or 'answers'}" for host, trouble in report.troubles
        ]
        title = f"{len(asked)} server{'s' * (len(asked) != 1)}"
        return self._node(title, note, state, f"The servers of {name}", [finding.message for finding in others] + lines)

    def _add_keys(self, report: ZoneReport, block: Block) -> dict[Dnskey, Node]:
        """Those that the DS leads to come first, and those that sign the zone last."""
        data, link = report.data, report.link
        if not data.keys:
            return {}
        rrsets = list(dict.fromkeys(rrset for _, rrset in data.key_sets))
        block.key_set = self._signed(report, "DNSKEY", "", rrsets, f"{block.name} DNSKEY", [*data.stray.values()])[0]
        used = {
            one.key
            for reply in data.replies
            for r in reply.answer
            if r.rtype != rtypes.DNSKEY
            for one in data.signatures(r)
        }
        named, nodes = {link.key_of(record) for record in link.records}, {}
        for key in sorted(data.keys, key=lambda key: (key not in named, key in used, key.tag))[:_MOST_KEYS]:
            nodes[key] = self._key(report, key)
        block.keys += nodes.values()
        return nodes

    def _key(self, report: ZoneReport, key: Dnskey) -> Node:
        soas = (rrset for reply in report.data.replies for rrset in reply.answer if rrset.rtype == rtypes.SOA)
        signs_zone = any(one.key == key for rrset in soas for one in report.data.signatures(rrset))
        role = "ZSK" if not key.is_entry_point else "CSK" if signs_zone else "KSK"
        jobs = ["the DNSKEY RRset"] * (key in report.link.signers) + ["the zone"] * signs_zone
        algorithm = algorithm_numbers.to_text(key.algorithm)
        lines = [
            f"It signs {' and '.join(jobs)}." if jobs else "It signs nothing that was seen.",
            f"DNSKEY {rdata.to_text(rtypes.DNSKEY, key.to_wire())}",
        ]
        note = (
            "revoked" if key.is_revoked else algorithm.partition("SHA")[0] if key.algorithm in (13, 14) else algorithm
        )
        heading = f"Key {key.tag} of {names.to_text(report.survey.apex)} ({algorithm})"
        return self._node(f"{role} {key.tag}", note, State.GOOD if jobs else State.PLAIN, heading, lines)

    def _add_way_in(self, report: ZoneReport, block: Block, keys: dict[Dnskey, Node], source: Node | None) -> None:
        """A DS that leads nowhere points at the key that is not there."""
        link = report.link
        if source is None or (report.security is Security.INDETERMINATE and not keys):
            return
        found = {record.key_tag: key for record in link.records if (key := link.key_of(record)) in keys and key}
        is_way_in = any(key in link.signers for key in found.values())
        is_sound = block.key_set is not None and block.key_set.state is not State.BROKEN
        for key in found.values():
            state = State.GOOD if key in link.signers else State.PLAIN if is_way_in else State.BROKEN
            self.edges.append(Edge(source, keys[key], state if is_sound or state is not State.GOOD else State.BROKEN))
        for tag in list(dict.fromkeys(record.key_tag for record in link.records if record.key_tag not in found))[:4]:
            if not (is_way_in and link.is_anchored):
                state = State.WARNING if is_way_in or report.security is Security.INSECURE else State.BROKEN
                lines = [f"{source.heading} names key {tag}, but no key of {block.name} matches it."]
                block.keys.insert(
                    0, ghost := self._node(f"Key {tag}", "not there", state, f"The missing key {tag}", lines)
                )
                self.edges.append(Edge(source, ghost, state))

    def _record(self, report: ZoneReport, replies: list[Reply], keys: dict[Dnskey, Node]) -> Node:
        first = replies[0]
        name, kind = names.to_text(first.name), rtypes.to_text(first.answer[0].rtype if first.answer else first.rtype)
        title = kind if first.answer else "No such name" if first.kind is Kind.NO_NAME else f"No {kind}"
        shown = (r for one in replies for r in one.answer + one.authority if r.rtype != rtypes.SOA or r in one.answer)
        label, faults = name if name == "." else name.removesuffix("."), self._faults_of(report, first, kind)
        node, signatures = self._signed(report, title, label, list(dict.fromkeys(shown)), f"{name} {title}", faults)
        for key in dict.fromkeys(one.key for one in signatures if one.key in keys):
            is_right = all(not one.fault for one in signatures if one.key == key)
            state = State.GOOD if is_right else State.BROKEN if node.state is State.BROKEN else State.WARNING
            self.edges += [Edge(keys[key], node, state)] if key else []
        return node

    def _faults_of(self, report: ZoneReport, reply: Reply, kind: str) -> list[Finding]:
        """Those that its signatures do not show. Whatever the validator has refused is among them."""
        name, verdict = names.to_text(reply.name), self._diagnosis.resolution.verdict
        faults = [f for f in report.data.findings if f.code.startswith(("proof-", "bitmap-")) and f.type == kind]
        faults += [cause.finding for cause in self._diagnosis.causes if cause.finding.code == "algorithm-missing"]
        if report.security is Security.SECURE and verdict.security is Security.BOGUS:
            faults += [finding for finding in verdict.findings if finding.is_error]
        return [f for f in faults if f.name == name and f.type in (kind, rtypes.to_text(reply.rtype))]

    def _signed(
        self, report: ZoneReport, title: str, label: str, rrsets: list[RRset], heading: str, faults: list[Finding]
    ) -> tuple[Node, list[Signature]]:
        """Its note is its label, or else what is wrong with it."""
        by_rrset = [report.data.signatures(rrset) for rrset in rrsets]
        signatures = list(dict.fromkeys(one for listed in by_rrset for one in listed))
        failed = [listed for listed in by_rrset if all(one.fault for one in listed)]
        state, note = (
            State.GOOD,
            label or f"signed by {', '.join(dict.fromkeys(str(one.fields.key_tag) for one in signatures))}",
        )
        if not report.data.keys:
            state = State.PLAIN
        elif failed or faults:
            state = State.WARNING if report.security is Security.INSECURE else State.BROKEN
            note = _in_a_word(failed[0]) if failed else _FAULT_WORDS.get(faults[0].code, "no valid proof")
        elif any(one.fault for one in signatures):
            state = State.WARNING
        lines = [line.replace("\t", " ") for rrset in rrsets for line in rrset.signed_by(()).to_lines()][:_MOST_RECORDS]
        node = self._node(
            title,
            note,
            state,
            heading,
            [*dict.fromkeys(f.message for f in faults), *self._told(signatures), *dict.fromkeys(lines)],
        )
        for one in signatures:
            start, end = (times.unwrap(moment, self._now) for moment in (one.fields.inception, one.fields.expiration))
            self.spans.append(
                Span(node, f"{heading}, by {one.fields.key_tag}", start, end, State.BROKEN if one.fault else State.GOOD)
            )
        return node, signatures

    def _told(self, signatures: list[Signature]) -> Iterator[str]:
        for one in signatures:
            until = times.describe_moment(times.unwrap(one.fields.expiration, self._now))
            yield (
                one.fault.message if one.fault else f"The signature by key {one.fields.key_tag} is valid until {until}."
            )


def _in_a_word(signatures: list[Signature]) -> str:
    return next((_FAULT_WORDS.get(one.fault.code, "bad signature") for one in signatures if one.fault), "not signed")

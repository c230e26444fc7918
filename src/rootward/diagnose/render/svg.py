"""The chain of trust as a picture. It is narrow, so that it reads on a phone; wide rows wrap."""

from importlib.resources import files
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from rootward.diagnose.render.graph import Block, Edge, Graph, Node, State

WIDTH = 384
_MARGIN, _PADDING, _GAP, _COLUMNS = 4, 18, 8, 3
_NODE_WIDTH, _NODE_HEIGHT = (WIDTH - 2 * (_MARGIN + _PADDING) - (_COLUMNS - 1) * _GAP) / _COLUMNS, 44
_HEADER, _BETWEEN_ROWS, _BETWEEN_ZONES = 50, 34, 22


class _Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float = _NODE_HEIGHT

    @property
    def middle(self) -> float:
        return self.x + self.width / 2

    @property
    def bottom(self) -> float:
        return self.y + self.height


def asset(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def add(parent: Element, tag: str, kind: str = "", text: str | None = None, **attributes: object) -> Element:
    """Text only ever goes in through here, and is escaped when the tree is written."""
    element = SubElement(parent, tag, {"class": kind} if kind else {})
    element.attrib |= {
        name.replace("_", "-"): f"{value:g}" if isinstance(value, float) else str(value)
        for name, value in attributes.items()
    }
    element.text = text
    return element


def _fitted(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


class _Drawing:
    def __init__(self, graph: Graph, label: str) -> None:
        self.root = Element(
            "svg", {"xmlns": "http://www.w3.org/2000/svg", "class": "chain", "role": "group", "aria-label": label}
        )
        self._zones, self._edges, self._nodes, self._marks = (add(self.root, "g") for _ in range(4))
        self._boxes: dict[Node, _Box] = {}
        top = float(_MARGIN)
        for block in graph.blocks:
            top = self._zone(block, top) + _BETWEEN_ZONES
        for edge in sorted(graph.edges, key=lambda edge: edge.state is State.BROKEN):
            self._edge(edge)
        self.height = top - _BETWEEN_ZONES + _MARGIN
        self.root.set("viewBox", f"0 0 {WIDTH} {self.height:g}")

    def _zone(self, block: Block, top: float) -> float:
        """Gives where it ends."""
        group, left, right = (
            add(self._zones, "g", f"zone {block.security}"),
            _MARGIN + _PADDING - 4,
            WIDTH - _MARGIN - _PADDING + 4,
        )
        frame = add(group, "rect", "frame", x=_MARGIN, y=top, width=WIDTH - 2 * _MARGIN, rx=14)
        add(
            add(
                self._marks,
                "text",
                "name",
                _fitted("the root" if block.name == "." else block.name.removesuffix("."), 27),
                x=left,
                y=top + 24,
            ),
            "title",
            text=block.name,
        )
        width = 16 + 6.6 * len(block.security)
        add(group, "rect", "pill", x=right - width, y=top + 10, width=width, height=20, rx=10)
        add(group, "text", "verdict", block.security, x=right - width / 2, y=top + 24)
        words = ", ".join(filter(None, (block.servers.title, block.servers.note)))
        add(self._clickable(block.servers, "servers"), "text", "", words, x=left, y=top + 40)
        y = top + _HEADER
        if block.anchor:
            y = self._row([block.anchor], y) + _BETWEEN_ROWS - 8
        if block.keys:
            y = self._keys(block, y) + _BETWEEN_ROWS
        y = (
            self._row(block.records, y)
            if block.records
            else y - _BETWEEN_ROWS * bool(block.keys) - _GAP * (not block.keys)
        )
        frame.set("height", f"{y + 14 - top:g}")
        return y + 14

    def _keys(self, block: Block, top: float) -> float:
        if block.key_set is None:
            return self._row(block.keys, top + 12)
        group, bottom = self._clickable(block.key_set, "set", self._zones), self._row(block.keys, top + 28) + _GAP
        left = _MARGIN + _PADDING - _GAP
        add(group, "rect", x=left, y=top, width=WIDTH - 2 * left, height=bottom - top, rx=10)
        add(group, "text", "label", "DNSKEY", x=left + 10, y=top + 18)
        add(group, "text", "status", _fitted(block.key_set.note, 22), x=WIDTH - left - 10, y=top + 18)
        return bottom

    def _row(self, nodes: list[Node], top: float) -> float:
        for start in range(0, len(nodes), _COLUMNS):
            row = nodes[start : start + _COLUMNS]
            width = _NODE_WIDTH if len(nodes) > 2 else _NODE_WIDTH * 1.5
            left = (WIDTH - len(row) * (width + _GAP) + _GAP) / 2
            for place, node in enumerate(row):
                self._node(node, _Box(left + place * (width + _GAP), top, width))
            top += _NODE_HEIGHT + _GAP
        return top - _GAP

    def _clickable(self, node: Node, kind: str, layer: Element | None = None) -> Element:
        group = add(
            self._nodes if layer is None else layer,
            "g",
            f"{kind} {node.state}",
            data_node=node.ident,
            tabindex=0,
            role="button",
        )
        add(group, "title", text="\n".join([node.heading, *(_fitted(line, 160) for line in node.details[:8])]))
        return group

    def _node(self, node: Node, box: _Box) -> None:
        self._boxes[node], group = box, self._clickable(node, "node")
        add(group, "rect", x=box.x, y=box.y, width=box.width, height=box.height, rx=9)
        add(group, "text", "title", _fitted(node.title, int(box.width / 8)), x=box.middle, y=box.y + 19)
        add(group, "text", "note", _fitted(node.note, int(box.width / 6.4)), x=box.middle, y=box.y + 34)

    def _edge(self, edge: Edge) -> None:
        """One that passes over another zone goes round by the margin."""
        source, target = self._boxes[edge.source], self._boxes[edge.target]
        (x1, y1), (x2, y2) = (source.middle, source.bottom), (target.middle, target.y - 6)
        x2 += max(-24, min(24, (x1 - x2) / 4))  # Clear of the labels at the sides.
        y0 = y1 + 14 + _BETWEEN_ZONES if y2 - y1 > 80 else y1
        bend = min((y2 - y0) / 2, 50)
        path = f"M{x1:g} {y1:g}V{y0:g}C{x1:g} {y0 + bend:g} {x2:g} {y2 - bend:g} {x2:g} {y2:g}"
        spot = (x1, y0 - _BETWEEN_ZONES / 2) if y0 > y1 else ((x1 + x2) / 2, (y1 + y2) / 2)
        if y2 - y1 > 240:
            path = f"M{x1:g} {y1:g}V{y1 + 7:g}H{WIDTH - _MARGIN - 5}V{y2 - 28:g}H{x2:g}V{y2:g}"
            spot = x2, y2 - 28
        group = add(self._edges, "g", f"edge {edge.state}")
        add(group, "path", "line", d=path)
        add(group, "path", "head", d=f"M{x2 - 4.5:g} {y2 - 2:g}h9l-4.5 8z")
        if edge.state is State.BROKEN:
            mark = add(self._marks, "g", "break", transform=f"translate({spot[0]:g} {spot[1]:g})")
            add(mark, "circle", r=10)
            add(mark, "path", d="M-4 -4l8 8M4 -4l-8 8")


def element(graph: Graph, label: str) -> Element:
    return _Drawing(graph, label).root


def document(graph: Graph, label: str) -> bytes:
    drawing = _Drawing(graph, label)
    drawing.root.attrib |= {"width": f"{WIDTH * 1.4:g}", "height": f"{drawing.height * 1.4:g}"}
    add(drawing.root, "style", text=asset("chain.css"))
    return bytes(tostring(drawing.root, "utf-8", xml_declaration=True))

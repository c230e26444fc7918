"""The chain of trust as a picture. It is narrow, so that it reads on a phone; wide rows wrap."""

from importlib.resources import files
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from rootward.diagnose.render.graph import Block, Edge, Graph, Node, State

WIDTH = 384
_MARGIN = 4
_PADDING = 18
_GAP = 8
_COLUMNS = 3
_NODE_WIDTH = (WIDTH - 2 * (_MARGIN + _PADDING) - (_COLUMNS - 1) * _GAP) / _COLUMNS
_NODE_HEIGHT = 44
_ZONE_HEADER = 50
_ZONE_FOOTER = 14
_BETWEEN_ROWS = 34
_BETWEEN_ZONES = 22
_DROP_TO_NEXT_ZONE = 80
"""An edge that descends further than this leaves its zone."""
_DROP_PAST_A_ZONE = 240
"""An edge that descends further than this passes another zone."""
_STANDALONE_SCALE = 1.4


class _Box(NamedTuple):
    """Where a node is drawn."""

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
    """The text of a style sheet or script that ships in this package."""
    return (files(__package__) / name).read_text("utf-8")


def add(parent: Element, tag: str, css_class: str = "", text: str | None = None, **attributes: object) -> Element:
    """Append a child element. An underscore in the name of an attribute becomes a hyphen.

    Text only ever goes in through here, and is escaped when the tree is written.
    """
    element = SubElement(parent, tag)
    if css_class:
        element.set("class", css_class)
    for name, value in attributes.items():
        value_text = f"{value:g}" if isinstance(value, float) else str(value)
        element.set(name.replace("_", "-"), value_text)
    element.text = text
    return element


def _shortened(text: str, max_length: int) -> str:
    if len(text) <= max_length:
        return text
    return text[: max_length - 1] + "\N{HORIZONTAL ELLIPSIS}"


class _Drawing:
    """Lays a graph out from the top down. A method that takes `top` returns the bottom of what it has drawn."""

    def __init__(self, graph: Graph, label: str) -> None:
        self.root = Element(
            "svg", {"xmlns": "http://www.w3.org/2000/svg", "class": "chain", "role": "group", "aria-label": label}
        )
        # The layers, from back to front.
        self._zones = add(self.root, "g")
        self._edges = add(self.root, "g")
        self._nodes = add(self.root, "g")
        self._marks = add(self.root, "g")
        self._boxes: dict[Node, _Box] = {}
        top = float(_MARGIN)
        for block in graph.blocks:
            top = self._draw_zone(block, top) + _BETWEEN_ZONES
        for edge in sorted(graph.edges, key=lambda edge: edge.state is State.BROKEN):
            self._draw_edge(edge)
        self.height = top - _BETWEEN_ZONES + _MARGIN
        self.root.set("viewBox", f"0 0 {WIDTH} {self.height:g}")

    def _draw_zone(self, block: Block, top: float) -> float:
        group = add(self._zones, "g", f"zone {block.security}")
        frame = add(group, "rect", "frame", x=_MARGIN, y=top, width=WIDTH - 2 * _MARGIN, rx=14)
        self._draw_zone_header(block, group, top)
        y = top + _ZONE_HEADER
        if block.anchor:
            y = self._draw_rows([block.anchor], y) + _BETWEEN_ROWS - 8
        if block.keys:
            y = self._draw_keys(block, y) + _BETWEEN_ROWS
        if block.records:
            y = self._draw_rows(block.records, y)
        elif block.keys:
            y -= _BETWEEN_ROWS
        else:
            y -= _GAP
        bottom = y + _ZONE_FOOTER
        frame.set("height", f"{bottom - top:g}")
        return bottom

    def _draw_zone_header(self, block: Block, group: Element, top: float) -> None:
        """Draw the zone's name, its verdict and the state of its servers."""
        left = _MARGIN + _PADDING - 4
        right = WIDTH - left
        name = "the root" if block.name == "." else block.name.removesuffix(".")
        name_element = add(self._marks, "text", "name", _shortened(name, 27), x=left, y=top + 24)
        add(name_element, "title", text=block.name)
        width = 16 + 6.6 * len(block.security)
        add(group, "rect", "pill", x=right - width, y=top + 10, width=width, height=20, rx=10)
        add(group, "text", "verdict", block.security, x=right - width / 2, y=top + 24)
        servers = _add_clickable(self._nodes, block.servers, "servers")
        add(servers, "text", "", block.servers_label, x=left, y=top + 40)

    def _draw_keys(self, block: Block, top: float) -> float:
        """Draw the keys, inside a frame that stands for the DNSKEY RRset if the zone has one."""
        if block.key_set is None:
            return self._draw_rows(block.keys, top + 12)
        group = _add_clickable(self._zones, block.key_set, "set")
        bottom = self._draw_rows(block.keys, top + 28) + _GAP
        left = _MARGIN + _PADDING - _GAP
        add(group, "rect", x=left, y=top, width=WIDTH - 2 * left, height=bottom - top, rx=10)
        add(group, "text", "label", "DNSKEY", x=left + 10, y=top + 18)
        add(group, "text", "status", _shortened(block.key_set.note, 22), x=WIDTH - left - 10, y=top + 18)
        return bottom

    def _draw_rows(self, nodes: list[Node], top: float) -> float:
        """Draw nodes in centred rows. They are wider if there are too few to fill a row."""
        width = _NODE_WIDTH if len(nodes) >= _COLUMNS else _NODE_WIDTH * 1.5
        for start in range(0, len(nodes), _COLUMNS):
            row = nodes[start : start + _COLUMNS]
            left = (WIDTH - len(row) * (width + _GAP) + _GAP) / 2
            for column, node in enumerate(row):
                self._draw_node(node, _Box(left + column * (width + _GAP), top, width))
            top += _NODE_HEIGHT + _GAP
        return top - _GAP

    def _draw_node(self, node: Node, box: _Box) -> None:
        self._boxes[node] = box
        group = _add_clickable(self._nodes, node, "node")
        add(group, "rect", x=box.x, y=box.y, width=box.width, height=box.height, rx=9)
        add(group, "text", "title", _shortened(node.title, int(box.width / 8)), x=box.middle, y=box.y + 19)
        add(group, "text", "note", _shortened(node.note, int(box.width / 6.4)), x=box.middle, y=box.y + 34)

    def _draw_edge(self, edge: Edge) -> None:
        """Draw an arrow, with a cross on it if it is broken. One that would pass over a zone goes by the margin."""
        source = self._boxes[edge.source]
        target = self._boxes[edge.target]
        x1 = source.middle
        y1 = source.bottom
        x2 = target.middle + max(-24, min(24, (x1 - target.middle) / 4))  # Clear of the labels at the sides.
        y2 = target.y - 6
        if y2 - y1 > _DROP_PAST_A_ZONE:
            path = f"M{x1:g} {y1:g}V{y1 + 7:g}H{WIDTH - _MARGIN - 5}V{y2 - 28:g}H{x2:g}V{y2:g}"
            cross_x = x2
            cross_y = y2 - 28
        else:
            if y2 - y1 > _DROP_TO_NEXT_ZONE:
                curve_top = y1 + _ZONE_FOOTER + _BETWEEN_ZONES
                cross_x = x1
                cross_y = curve_top - _BETWEEN_ZONES / 2
            else:
                curve_top = y1
                cross_x = (x1 + x2) / 2
                cross_y = (y1 + y2) / 2
            bend = min((y2 - curve_top) / 2, 50)
            path = f"M{x1:g} {y1:g}V{curve_top:g}C{x1:g} {curve_top + bend:g} {x2:g} {y2 - bend:g} {x2:g} {y2:g}"
        group = add(self._edges, "g", f"edge {edge.state}")
        add(group, "path", "line", d=path)
        add(group, "path", "head", d=f"M{x2 - 4.5:g} {y2 - 2:g}h9l-4.5 8z")
        if edge.state is State.BROKEN:
            mark = add(self._marks, "g", "break", transform=f"translate({cross_x:g} {cross_y:g})")
            add(mark, "circle", r=10)
            add(mark, "path", d="M-4 -4l8 8M4 -4l-8 8")


def _add_clickable(layer: Element, node: Node, css_class: str) -> Element:
    """Add a group that opens the node's details when it is clicked, and shows their start as a tooltip."""
    group = add(layer, "g", f"{css_class} {node.state}", data_node=node.ident, tabindex=0, role="button")
    lines = [_shortened(line, 160) for line in node.details[:8]]
    add(group, "title", text="\n".join([node.heading, *lines]))
    return group


def element(graph: Graph, label: str) -> Element:
    """The picture, to be put in a page. `label` is its description for screen readers."""
    return _Drawing(graph, label).root


def document(graph: Graph, label: str) -> bytes:
    """The picture as an SVG file, with its styles inside it."""
    drawing = _Drawing(graph, label)
    drawing.root.set("width", f"{WIDTH * _STANDALONE_SCALE:g}")
    drawing.root.set("height", f"{drawing.height * _STANDALONE_SCALE:g}")
    add(drawing.root, "style", text=asset("chain.css"))
    return bytes(tostring(drawing.root, "utf-8", xml_declaration=True))

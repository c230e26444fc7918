"""The chain of trust for a terminal. Each line has a mark, so that it can be read without colours."""

from collections.abc import Callable, Iterator

from rootward.diagnose.render.graph import Block, Graph, Node, State
from rootward.validator.verdict import Security

Paint = Callable[[str, str], str]
"""Takes text and the name of a colour."""

_MARKS = {
    State.GOOD: ("ok", "green"),
    State.PLAIN: ("--", "white"),
    State.WARNING: ("!!", "yellow"),
    State.BROKEN: ("XX", "red"),
}
_COLOURS = {Security.SECURE: "green", Security.INSECURE: "yellow"}


def lines(graph: Graph, paint: Paint) -> Iterator[str]:
    for block in graph.blocks:
        yield f"{block.name}  {paint(block.security, _COLOURS.get(block.security, 'red'))}"
        rows = list(_rows(block))
        for number, (node, text) in enumerate(rows, 1):
            branch = "`-" if number == len(rows) else "|-"
            mark = paint(*_MARKS[node.state])
            yield f"{branch} {mark}  {text}"


def _rows(block: Block) -> Iterator[tuple[Node, str]]:
    """The text of each line below a zone's name, with the node whose state it shows."""
    yield block.servers, block.servers_label
    if block.anchor:
        yield block.anchor, f"trust anchor: {block.anchor.note}"
    missing_keys = [key for key in block.keys if key.state in (State.BROKEN, State.WARNING)]
    for key in missing_keys:
        yield key, f"{key.title.lower()}: {key.note}"
    if block.key_set:
        published = ", ".join(key.title for key in block.keys if key not in missing_keys)
        yield block.key_set, f"DNSKEY ({published}): {block.key_set.note}"
    for node in block.records:
        if node.heading.startswith(node.note):  # The note is only the owner name.
            yield node, node.heading
        else:
            yield node, f"{node.heading}: {node.note}"

"""The chain of trust for a terminal. Each line's mark says what its colour does."""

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
        for place, (node, text) in enumerate(rows, 1):
            yield f"{'`-' if place == len(rows) else '|-'} {paint(*_MARKS[node.state])}  {text}"


def _rows(block: Block) -> Iterator[tuple[Node, str]]:
    yield block.servers, ", ".join(filter(None, (block.servers.title, block.servers.note)))
    if block.anchor:
        yield block.anchor, f"trust anchor: {block.anchor.note}"
    missing = [key for key in block.keys if key.state in (State.BROKEN, State.WARNING)]
    for key in missing:
        yield key, f"{key.title.lower()}: {key.note}"
    if block.key_set:
        yield (
            block.key_set,
            f"DNSKEY ({', '.join(key.title for key in block.keys if key not in missing)}): {block.key_set.note}",
        )
    for node in block.records:
        yield node, node.heading + ("" if node.heading.startswith(node.note) else f": {node.note}")

"""Write a zone as a master file: a record a line, with absolute names."""

from collections.abc import Iterator
from itertools import islice

from rootward.parallel import Workers
from rootward.wire import names, rtypes
from rootward.zone.nodes import unpack
from rootward.zone.spans import SPAN_SIZE
from rootward.zone.zone import Zone


def chunks(zone: Zone, workers: Workers | None = None) -> Iterator[bytes]:
    nodes = zone.packed_nodes()
    batches = iter(lambda: list(islice(nodes, SPAN_SIZE)), [])
    total = -(-(len(zone.nodes) + len(zone.hashed)) // SPAN_SIZE)
    return (workers or Workers()).map(_format_nodes, batches, "Writing", total)


def _format_nodes(batch: list[bytes]) -> bytes:
    lines: list[str] = []
    owner, text = b"", ""
    for packed in batch:
        node = unpack(packed)
        if rtypes.SOA in node:
            node = {rtypes.SOA: node[rtypes.SOA]} | node
        for rrset in node.values():
            if rrset.owner != owner:
                owner, text = rrset.owner, names.to_text(rrset.owner)
            lines += rrset.to_lines(text)
    return "\n".join([*lines, ""]).encode()

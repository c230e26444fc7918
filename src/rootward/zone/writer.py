"""Write a zone as a master file: a record a line, with absolute names."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

from rootward.parallel import Workers
from rootward.wire import names, portable, rtypes
from rootward.wire.rrset import RRset
from rootward.zone.nodes import unpack
from rootward.zone.spans import SPAN_SIZE
from rootward.zone.zone import Zone


def chunks(zone: Zone, workers: Workers | None = None) -> Iterator[bytes]:
    nodes = zone.packed_nodes()
    batches = iter(lambda: list(islice(nodes, SPAN_SIZE)), [])
    total = -(-(len(zone.nodes) + len(zone.hashed)) // SPAN_SIZE)
    format_nodes = partial(_format_nodes, rtypes.SIG in zone.apex_node())
    return (workers or Workers()).map(format_nodes, batches, "Writing", total)


def _format_nodes(has_old_signing: bool, batch: list[bytes]) -> bytes:
    """A zone that is signed with SIG is for the servers of its time, which predate the generic form."""
    to_lines = RRset.to_lines if has_old_signing else portable.to_lines
    lines: list[str] = []
    owner, text = b"", ""
    for packed in batch:
        node = unpack(packed)
        if rtypes.SOA in node:
            node = {rtypes.SOA: node[rtypes.SOA]} | node
        for rrset in node.values():
            if rrset.owner != owner:
                owner, text = rrset.owner, names.to_portable_text(rrset.owner)
            lines += to_lines(rrset, text)
    return "\n".join([*lines, ""]).encode()

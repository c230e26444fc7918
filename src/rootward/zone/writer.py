"""Write a zone as a master file: a record a line, with absolute names."""

from collections.abc import Container, Iterator
from functools import partial
from itertools import islice

from rootward.parallel import Workers
from rootward.wire import names, portable, rtypes
from rootward.zone.nodes import unpack
from rootward.zone.spans import SPAN_SIZE
from rootward.zone.zone import Zone


def chunks(zone: Zone, workers: Workers | None = None) -> Iterator[bytes]:
    nodes = zone.packed_nodes()
    batches = iter(lambda: list(islice(nodes, SPAN_SIZE)), [])
    total = -(-(len(zone.nodes) + len(zone.hashed)) // SPAN_SIZE)
    format_nodes = partial(_format_nodes, _written_by_name(zone))
    return (workers or Workers()).map(format_nodes, batches, "Writing", total)


def _written_by_name(zone: Zone) -> Container[int]:
    """The types that keep their usual text, although not every server of today reads it."""
    if zone.is_signed_with_sig:
        return range(1 << 16)  # The servers of its time predate the generic form.
    return (rtypes.SIG, rtypes.NXT) if zone.names_old_types else ()


def _format_nodes(by_name: Container[int], batch: list[bytes]) -> bytes:
    lines: list[str] = []
    owner, text = b"", ""
    for packed in batch:
        node = unpack(packed)
        if rtypes.SOA in node:
            node = {rtypes.SOA: node[rtypes.SOA]} | node
        for rrset in node.values():
            if rrset.owner != owner:
                owner, text = rrset.owner, names.to_portable_text(rrset.owner)
            lines += rrset.to_lines(text) if rrset.rtype in by_name else portable.to_lines(rrset, text)
    return "\n".join([*lines, ""]).encode()

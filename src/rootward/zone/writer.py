"""Write a zone as a master file: a record a line, with absolute names."""

import math
from collections.abc import Container, Iterator
from functools import partial
from itertools import islice
from typing import Protocol

from rootward.parallel import Workers
from rootward.wire import names, portable, rtypes
from rootward.zone.nodes import NodeTable, unpack

SPAN_SIZE = 1000
"""How many nodes a worker formats at a time."""


class WritableZone(Protocol):
    """What the writer reads of a `Zone`."""

    nodes: NodeTable
    hashed: NodeTable
    names_old_types: bool

    @property
    def is_signed_with_sig(self) -> bool: ...

    def packed_nodes(self) -> Iterator[bytes]: ...


def chunks(zone: WritableZone, workers: Workers | None = None) -> Iterator[bytes]:
    """The master file, piece by piece."""
    nodes = zone.packed_nodes()
    batches = iter(lambda: list(islice(nodes, SPAN_SIZE)), [])
    batch_count = math.ceil((len(zone.nodes) + len(zone.hashed)) / SPAN_SIZE)
    format_nodes = partial(_format_nodes, _types_kept_as_text(zone))
    return (workers or Workers()).map(format_nodes, batches, "Writing", batch_count)


def _types_kept_as_text(zone: WritableZone) -> Container[int]:
    """The types that keep their usual text, although not every server of today reads it."""
    if zone.is_signed_with_sig:
        return range(1 << 16)  # All types: the servers of its time predate the generic form.
    if zone.names_old_types:
        return rtypes.SIG, rtypes.NXT
    return ()


def _format_nodes(kept_as_text: Container[int], batch: list[bytes]) -> bytes:
    lines: list[str] = []
    owner = b""
    owner_text = ""
    for packed in batch:
        node = unpack(packed)
        if rtypes.SOA in node:
            node = {rtypes.SOA: node[rtypes.SOA]} | node  # The SOA comes first.
        for rrset in node.values():
            if rrset.owner != owner:
                owner = rrset.owner
                owner_text = names.to_portable_text(owner)
            if rrset.rtype in kept_as_text:
                lines += rrset.to_lines(owner_text)
            else:
                lines += portable.to_lines(rrset, owner_text)
    return "\n".join([*lines, ""]).encode()

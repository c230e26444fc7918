"""A zone in memory. It never changes: signing makes a new one."""

import heapq
import io
import os
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from rootward.findings.model import Finding, Place
from rootward.wire import names, rtypes
from rootward.wire.records import Soa
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, Nodes, NodeTable, has_sig_over_soa, pack, unpack

# The master file code is imported only when it is used, so that commands which read no zone start sooner.
if TYPE_CHECKING:
    from rootward.zone.loader import ZoneParts


class ZoneView(Protocol):
    """One version of a zone, as `Authority` reads it."""

    @property
    def apex(self) -> bytes: ...

    @property
    def nodes(self) -> Nodes: ...

    @property
    def hashed(self) -> Nodes: ...


class Zone:
    """A DNS zone. Make one with `from_file` or `from_text`."""

    def __init__(self, apex: bytes, nodes: NodeTable, hashed: NodeTable, findings: tuple[Finding, ...] = ()) -> None:
        self.apex = apex
        self.nodes = nodes
        self.hashed = hashed
        """The NSEC3 records. They stand apart, since their owners are not names of the zone (RFC 5155 §7.2.8)."""
        self.findings = findings
        """The warnings that reading it gave."""
        self.origin_guessed_from: str | None = None
        """Where its name was taken from, if neither the caller nor its file stated it."""
        self.open_end: tuple[Place, bytes] | None = None
        """The last line of a file of its own that lacks a newline, and that file's last owner."""
        self.names_old_types = False
        """Whether its file has the mnemonic SIG or NXT. Knot did not load that file, so the output may have it too."""

    @staticmethod
    def from_file(path: str | os.PathLike[str], origin: str | None = None) -> "Zone":
        """Read a master file. Raises ZoneError with every error in it, or OSError."""
        from rootward.zone import loader

        file = Path(path)
        apex = names.from_text(str(origin)) if origin else None
        with file.open("rb") as stream:
            return zone_of(loader.load_zone(stream, str(file), apex, path=file))

    @staticmethod
    def from_text(text: str, origin: str | None = None) -> "Zone":
        """Like `from_file`, except that $INCLUDE is refused."""
        from rootward.zone import loader

        apex = names.from_text(str(origin)) if origin else None
        stream = io.BytesIO(text.encode("utf-8", "surrogateescape"))
        return zone_of(loader.load_zone(stream, "<text>", apex, may_include=False))

    def to_text(self) -> str:
        """The zone as a master file, a record a line: the SOA, and then all others in canonical order."""
        from rootward.zone import writer

        return b"".join(writer.chunks(self)).decode()

    def to_file(self, path: str | os.PathLike[str]) -> None:
        """Write `to_text` atomically."""
        from rootward.files import write_atomically
        from rootward.zone import writer

        write_atomically(Path(path), writer.chunks(self))

    @property
    def origin(self) -> str:
        return names.to_text(self.apex)

    @property
    def serial(self) -> int:
        return Soa.from_wire(self.apex_node()[rtypes.SOA].rdatas[0]).serial

    @property
    def is_signed_with_sig(self) -> bool:
        """Whether a SIG covers its SOA, as in the two older generations of DNSSEC."""
        return has_sig_over_soa(self.apex_node())

    def apex_node(self) -> Node:
        return unpack(self.nodes.packed[0])

    def apex_rdatas(self, rtype: int) -> tuple[bytes, ...]:
        rrset = self.apex_node().get(rtype)
        return rrset.rdatas if rrset else ()

    @staticmethod
    def of_apex(node: Node) -> "Zone":
        """A zone of just this apex node, for the checks that read nothing else."""
        apex = node[rtypes.SOA].owner
        return Zone(apex, NodeTable([names.sort_key(apex)], [pack(node)]), NodeTable([], []))

    def with_apex_node(self, node: Node) -> "Zone":
        return Zone(self.apex, NodeTable(self.nodes.keys, [pack(node), *self.nodes.packed[1:]]), self.hashed)

    def with_apex_rrset(self, rrset: RRset) -> "Zone":
        return self.with_apex_node(self.apex_node() | {rrset.rtype: rrset})

    def packed_nodes(self) -> Iterator[bytes]:
        """All of the zone in canonical order, with the NSEC3 records in their places."""
        if not self.hashed:
            yield from self.nodes.packed
            return
        for _, entries in groupby(heapq.merge(self.nodes, self.hashed), itemgetter(0)):
            (_, packed), *same_owner = entries
            for _, nsec3_node in same_owner:
                packed = pack(unpack(packed) | unpack(nsec3_node))
            yield packed

    def __repr__(self) -> str:
        return f"<Zone {self.origin} serial {self.serial}>"


def zone_of(parts: "ZoneParts") -> Zone:
    """The zone that a master file was found to hold."""
    zone = Zone(parts.apex, parts.nodes, parts.hashed, parts.findings)
    zone.origin_guessed_from = parts.origin_guessed_from
    zone.open_end = parts.open_end
    zone.names_old_types = parts.names_old_types
    return zone

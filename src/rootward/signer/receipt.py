"""A record of the signer's last output, kept beside the keys, so that an untouched output can be trusted.

Verifying a signature costs more than making one, so reusing signatures is cheap only if they need no check. Parsing
a large output costs about as much, so a packed copy is kept beside the output. Losing either file loses only speed.
"""

import contextlib
import hashlib
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, cast

import msgspec

from rootward.files import write_atomically
from rootward.keys import keyfiles
from rootward.parallel import Workers
from rootward.signer.sign import PreviousVersion
from rootward.zone import reader, writer
from rootward.zone.nodes import NodeTable
from rootward.zone.zone import Zone

_VERSION = 1
_WORTH_PACKING = 5000
"""The number of nodes from which a zone gets a packed copy."""
_NODES_PER_PIECE = 10_000
_LENGTH_SIZE = 4
"""The bytes of the length in front of each piece."""
_Piece = tuple[bool, list[bytes], list[bytes]]
"""A part of the packed copy: whether its nodes are NSEC3 records, their sort keys, and the nodes."""


class _HashingReader(io.BufferedReader):
    """A file reader that hashes what it reads, so that the digest is of the very bytes that were parsed."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self.digest = hashlib.sha256()

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        self.digest.update(data)
        return data


class Receipt:
    """Reads and writes a zone's signed output, and remembers the output's digest in the key directory."""

    def __init__(self, directory: Path, apex: bytes) -> None:
        self._apex = apex
        self._path = directory / f".{keyfiles.name_in_file(apex)}output.json"

    def read_output(self, path: Path, workers: Workers) -> PreviousVersion:
        """Read the previous output, from its packed copy if both files are untouched."""
        receipt = self._load()
        if "packed" in receipt:
            zone = self._read_packed(_packed_copy(path), receipt["packed"])
            if zone and _file_digest(path) == receipt.get("sha256"):
                return PreviousVersion(zone, is_intact=True)
        with _HashingReader(path) as stream:
            zone = reader.read_stream(cast(BinaryIO, stream), str(path), self._apex, workers, path=path)
        return PreviousVersion(zone, is_intact=stream.digest.hexdigest() == receipt.get("sha256"))

    def write_output(self, zone: Zone, path: Path, workers: Workers) -> None:
        """Write the signed zone, then its packed copy and the receipt."""
        digest = _write(path, writer.chunks(zone, workers))
        receipt = {"version": _VERSION, "sha256": digest}
        with contextlib.suppress(OSError):  # The key directory may be read-only.
            if len(zone.nodes) >= _WORTH_PACKING:
                receipt["packed"] = _write(_packed_copy(path), _pieces(zone), is_copy=True)
            write_atomically(self._path, [json.dumps(receipt).encode()])

    def discard(self) -> None:
        """Delete the receipt, so that the next run verifies each signature before it reuses it."""
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _load(self) -> dict[str, object]:
        """The receipt's fields. There are none if it is missing, damaged or of another version."""
        try:
            receipt = json.loads(self._path.read_bytes())
        except (OSError, ValueError):
            return {}
        if isinstance(receipt, dict) and receipt.get("version") == _VERSION:
            return receipt
        return {}

    def _read_packed(self, path: Path, digest: object) -> Zone | None:
        """The zone in a packed copy, or None unless the copy has this digest."""
        nodes = NodeTable([], [])
        nsec3_nodes = NodeTable([], [])
        try:
            with _HashingReader(path) as stream:
                while size := int.from_bytes(stream.read(_LENGTH_SIZE)):
                    is_nsec3, keys, packed = msgspec.msgpack.decode(stream.read(size), type=_Piece)
                    table = nsec3_nodes if is_nsec3 else nodes
                    table.keys += keys
                    table.packed += packed
        except (OSError, msgspec.DecodeError):
            return None
        if stream.digest.hexdigest() != digest:
            return None
        return Zone(self._apex, nodes, nsec3_nodes)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _packed_copy(output: Path) -> Path:
    return output.with_name(f".{output.name}.packed")


def _pieces(zone: Zone) -> Iterator[bytes]:
    """The content of the packed copy: each `_Piece` in MessagePack, behind its length."""
    for table in (zone.nodes, zone.hashed):
        for start in range(0, len(table), _NODES_PER_PIECE):
            part = slice(start, start + _NODES_PER_PIECE)
            piece = msgspec.msgpack.encode((table is zone.hashed, table.keys[part], table.packed[part]))
            yield len(piece).to_bytes(_LENGTH_SIZE) + piece


def _write(path: Path, chunks: Iterable[bytes], *, is_copy: bool = False) -> str:
    """Write a file atomically, and return its SHA-256 digest."""
    digest = hashlib.sha256()

    def hashed_chunks() -> Iterator[bytes]:
        for chunk in chunks:
            digest.update(chunk)
            yield chunk

    mode = 0o600 if is_copy else 0o666
    write_atomically(path, hashed_chunks(), mode=mode, is_durable=not is_copy)
    return digest.hexdigest()

"""A note beside the keys of what the signer last wrote, so that an untouched output can be trusted.

Verifying a signature costs more than making one, so keeping signatures is cheap only if they need no check. Parsing
a large output costs about as much, so a packed copy is kept beside it. Losing either file loses only that speed.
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
from rootward.signer.sign import Previous
from rootward.zone import reader, writer
from rootward.zone.nodes import NodeTable
from rootward.zone.zone import Zone

_VERSION = 1
_WORTH_PACKING = 5000
_PIECE = 10_000
_Piece = tuple[bool, list[bytes], list[bytes]]
"""Whether its nodes are NSEC3 records, their keys, and the nodes."""


class _HashingReader(io.BufferedReader):
    """The digest is of the very bytes that were parsed."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self.digest = hashlib.sha256()

    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        self.digest.update(data)
        return data


class Receipt:
    def __init__(self, directory: Path, apex: bytes) -> None:
        self._apex = apex
        self._path = directory / f".{keyfiles.name_in_file(apex)}output.json"

    def read_output(self, path: Path, workers: Workers) -> Previous:
        note = self._note()
        if "packed" in note and (zone := self._read_packed(_packed_copy(path), note["packed"])):
            with path.open("rb") as file:
                if hashlib.file_digest(file, "sha256").hexdigest() == note.get("sha256"):
                    return Previous(zone, is_intact=True)
        with _HashingReader(path) as stream:
            zone = reader.read_stream(cast(BinaryIO, stream), str(path), self._apex, workers, path=path)
        return Previous(zone, stream.digest.hexdigest() == note.get("sha256"))

    def write_output(self, zone: Zone, path: Path, workers: Workers) -> None:
        note = {"version": _VERSION, "sha256": _write(path, writer.chunks(zone, workers))}
        with contextlib.suppress(OSError):  # The key directory may be read-only.
            if len(zone.nodes) >= _WORTH_PACKING:
                note["packed"] = _write(_packed_copy(path), _pieces(zone), is_copy=True)
            write_atomically(self._path, [json.dumps(note).encode()])

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()

    def _note(self) -> dict[str, object]:
        try:
            note = json.loads(self._path.read_bytes())
        except (OSError, ValueError):
            return {}
        return note if isinstance(note, dict) and note.get("version") == _VERSION else {}

    def _read_packed(self, path: Path, digest: object) -> Zone | None:
        tables = NodeTable([], []), NodeTable([], [])
        try:
            with _HashingReader(path) as stream:
                while size := int.from_bytes(stream.read(4)):
                    is_hashed, keys, packed = msgspec.msgpack.decode(stream.read(size), type=_Piece)
                    tables[is_hashed].keys += keys
                    tables[is_hashed].packed += packed
        except (OSError, msgspec.DecodeError):
            return None
        return Zone(self._apex, *tables) if stream.digest.hexdigest() == digest else None


def _packed_copy(output: Path) -> Path:
    return output.with_name(f".{output.name}.packed")


def _pieces(zone: Zone) -> Iterator[bytes]:
    for table in (zone.nodes, zone.hashed):
        for start in range(0, len(table), _PIECE):
            part = slice(start, start + _PIECE)
            piece = msgspec.msgpack.encode((table is zone.hashed, table.keys[part], table.packed[part]))
            yield len(piece).to_bytes(4) + piece


def _write(path: Path, chunks: Iterable[bytes], *, is_copy: bool = False) -> str:
    """Gives the digest of what it wrote."""
    digest = hashlib.sha256()

    def hashed() -> Iterator[bytes]:
        for chunk in chunks:
            digest.update(chunk)
            yield chunk

    write_atomically(path, hashed(), mode=0o600 if is_copy else 0o666, is_durable=not is_copy)
    return digest.hexdigest()

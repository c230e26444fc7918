"""A note beside the keys of what the signer last wrote, so that an untouched output can be trusted.

Verifying a signature costs more than making one. Keeping signatures is cheap only if they need no check.
Losing the note loses nothing but that speed.
"""

import contextlib
import hashlib
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, cast

from rootward.files import write_atomically
from rootward.keys import keyfiles
from rootward.parallel import Workers
from rootward.signer.sign import Previous
from rootward.zone import reader, writer
from rootward.zone.zone import Zone

_VERSION = 1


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
    def __init__(self, folder: Path, apex: bytes) -> None:
        self._apex = apex
        self._path = folder / f".{keyfiles.name_in_file(apex)}output.json"

    def read_output(self, path: Path, workers: Workers) -> Previous:
        with _HashingReader(path) as stream:
            zone = reader.read_stream(cast(BinaryIO, stream), str(path), self._apex, workers, path=path)
        try:
            return Previous(zone, json.loads(self._path.read_bytes()) == _note(stream.digest.hexdigest()))
        except (OSError, ValueError):
            return Previous(zone)

    def write_output(self, zone: Zone, path: Path, workers: Workers) -> None:
        digest = hashlib.sha256()

        def hashed(chunks: Iterable[bytes]) -> Iterator[bytes]:
            for chunk in chunks:
                digest.update(chunk)
                yield chunk

        write_atomically(path, hashed(writer.chunks(zone, workers)))
        with contextlib.suppress(OSError):  # The key folder may be read-only.
            write_atomically(self._path, [json.dumps(_note(digest.hexdigest())).encode()])

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self._path.unlink()


def _note(digest: str) -> dict[str, object]:
    return {"version": _VERSION, "sha256": digest}

"""The database that all of a server's processes share. Each opens it for itself, after the fork."""

import contextlib
import errno
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

import lmdb
import msgspec

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.store.tables import Table
from rootward.store.version import About, Version

_FORMAT = b"1"
_LARGEST = 1 << 38 if sys.maxsize > 2**32 else 1 << 30
"""Of address space only: the file grows as it is needed."""
_MOST_READERS = 8192
_decode_about = msgspec.msgpack.Decoder(About).decode


class View:
    """Every zone at one moment. Old pages cannot be reused while one is open."""

    def __init__(self, transaction: "lmdb.Transaction[bytes]") -> None:
        self._transaction = transaction
        self._abouts, self._general = Table(transaction, b"a"), Table(transaction, b"g")
        self._requests = Table(transaction, b"r")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transaction.abort()

    def zone(self, apex: bytes) -> Version | None:
        packed = self._abouts.raw(apex.lower())
        return Version(self._transaction, _decode_about(packed)) if packed else None

    def outcome_of(self, request: bytes) -> tuple[int, str] | None:
        """The code and the cause with which a request was answered."""
        packed = self._requests.raw(request)
        return (packed[0], packed[1:].decode()) if packed else None

    def has_zone(self, apex: bytes) -> bool:
        return self._transaction.get(b"a" + apex) is not None

    def zones(self) -> list[Version]:
        return [Version(self._transaction, _decode_about(packed)) for _, packed in self._abouts.items()]

    @property
    def secret(self) -> bytes:
        """Random, and the same after a restart."""
        return self._general.raw(b"secret") or b""


class Change(View):
    def __init__(self, transaction: "lmdb.Transaction[bytes]") -> None:
        super().__init__(transaction)
        self._opened: dict[bytes, Version] = {}

    def edit(self, apex: bytes) -> Version:
        """A zone that is not there is added, with no version."""
        if (apex := apex.lower()) not in self._opened:
            self._opened[apex] = self.zone(apex) or Version(self._transaction, About(apex, self._next_number()))
        return self._opened[apex]

    def remove(self, apex: bytes) -> None:
        self.edit(apex).clear()
        del self._opened[apex]
        self._abouts.write(apex, None)

    def note_outcome(self, request: bytes, rcode: int, cause: str, now: int) -> None:
        """A request is known by eight bytes that say until when it could come again, and then its digest."""
        while (oldest := next(self._requests.items(), None)) and int.from_bytes(oldest[0][:8]) < now:
            self._requests.write(oldest[0], None)
        self._requests.write(request, bytes([rcode]) + cause.encode())

    def _next_number(self) -> int:
        number = int.from_bytes(self._general.raw(b"number") or b"") + 1
        self._general.write(b"number", number.to_bytes(4))
        return number

    def commit(self, now: int) -> None:
        for apex, version in self._opened.items():
            version.conclude(now)
            if (packed := msgspec.msgpack.encode(version.about)) != self._abouts.raw(apex):
                self._abouts.write(apex, packed)
        if not self.secret:
            self._general.write(b"format", _FORMAT)
            self._general.write(b"secret", secrets.token_bytes(16))
        self._transaction.commit()


class Store:
    """Its failures are OSErrors. `on_commit` is called once a change is durable."""

    def __init__(self, folder: Path, *, readonly: bool = False, on_commit: Callable[[], None] | None = None) -> None:
        self._path, self._on_commit = folder / "zones.mdb", on_commit
        with self._failures():
            self._environment = lmdb.open(
                str(self._path),
                map_size=_LARGEST,
                subdir=False,
                readonly=readonly,
                mode=0o600,
                readahead=False,
                max_readers=_MOST_READERS,
            )
            with self._environment.begin() as transaction:
                found = transaction.get(b"gformat") or _FORMAT
        if found != _FORMAT:
            self.close()
            raise Error(faults.STORE_VERSION(path=folder, version=found.decode(errors="replace")))

    @staticmethod
    def exists_in(folder: Path) -> bool:
        return (folder / "zones.mdb").exists()

    def close(self) -> None:
        self._environment.close()

    def view(self) -> View:
        with self._failures():
            return View(self._environment.begin())

    @contextlib.contextmanager
    def change(self, now: float) -> Iterator[Change]:
        """All of it or, after an exception, none of it."""
        with self._failures():
            self._environment.reader_check()  # A process that was killed may have left a view open.
            with Change(self._environment.begin(write=True)) as change:
                yield change
                change.commit(int(now))
        if self._on_commit:
            self._on_commit()

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            raise OSError(errno.EIO, str(error).rpartition(": ")[2], str(self._path)) from None

"""The database that all of a server's processes share. Each opens it for itself, after the fork."""

import contextlib
import errno
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Self

import lmdb
import msgspec

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.store.files import DATA_FILE, HeldFiles, StoreError, map_size_for
from rootward.store.tables import Table
from rootward.store.version import Version, ZoneMetadata

DAMAGE_ERRORS = (lmdb.CorruptedError, lmdb.InvalidError, lmdb.PageNotFoundError, lmdb.VersionMismatchError)
_FORMAT = b"2"
_READABLE_FORMATS = (b"1", _FORMAT)
"""Format 1 noted updates otherwise, and `server/zones/primary.py` migrates each name's note when it next needs it."""
_MOST_READERS = 8192
_decode_about = msgspec.msgpack.Decoder(ZoneMetadata).decode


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

    def rejected_files(self) -> dict[bytes, str]:
        """The files that the last load could not use and that belong to no known zone, with their faults' codes."""
        packed = self._general.raw(b"rejected")
        return msgspec.msgpack.decode(packed, type=dict[bytes, str]) if packed else {}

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
            self._opened[apex] = self.zone(apex) or Version(self._transaction, ZoneMetadata(apex, self._next_number()))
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

    def note_rejected_files(self, files: dict[bytes, str]) -> None:
        if files != self.rejected_files():
            self._general.write(b"rejected", msgspec.msgpack.encode(files))

    def _next_number(self) -> int:
        number = int.from_bytes(self._general.raw(b"number") or b"") + 1
        self._general.write(b"number", number.to_bytes(4))
        return number

    def commit(self, now: int) -> None:
        for apex, version in self._opened.items():
            version.conclude(now)
            if (packed := msgspec.msgpack.encode(version.metadata)) != self._abouts.raw(apex):
                self._abouts.write(apex, packed)
        if self._general.raw(b"format") != _FORMAT:
            self._general.write(b"format", _FORMAT)
        if not self.secret:
            self._general.write(b"secret", secrets.token_bytes(16))
        self._transaction.commit()


class Store:
    """The zones of one server, in an LMDB file. Its failures are OSErrors.

    `on_commit` is called once a change is durable. A server's processes pass the `held` files that they share.
    """

    def __init__(
        self,
        directory: Path,
        *,
        readonly: bool = False,
        on_commit: Callable[[], None] | None = None,
        held: HeldFiles | None = None,
    ) -> None:
        self._path = directory / DATA_FILE
        self._on_commit = on_commit
        self._held = held
        self._write_lock = threading.Lock()
        with self._failures():
            if held:
                with held.data_path() as path:
                    self.environment = _open(path, held.map_size, readonly=readonly)
            else:
                if not readonly and not self.exists_in(directory):
                    _create(self._path)
                self.environment = _open(self._path, map_size_for(self._path), readonly=readonly)
            try:
                self._check_format()
            except (Error, lmdb.Error):
                self.close()
                raise

    def _check_format(self) -> None:
        with self.environment.begin() as transaction:
            found = transaction.get(b"gformat") or _FORMAT
        if found not in _READABLE_FORMATS:
            raise Error(faults.STORE_VERSION(path=self._path.parent, version=found.decode(errors="replace")))

    @staticmethod
    def exists_in(directory: Path) -> bool:
        path = directory / DATA_FILE
        return path.exists() or path.is_symlink()

    @property
    def page_size(self) -> int:
        return self.environment.stat()["psize"]

    def close(self) -> None:
        self.environment.close()

    def view(self) -> View:
        with self._failures():
            return View(self.environment.begin())

    @contextlib.contextmanager
    def change(self, now: float, *, must_last: bool = False) -> Iterator[Change]:
        """A write transaction: all of it takes effect or, after an exception, none of it.

        With `must_last` it also fails if a restart would not find it, because the held files have lost their names.
        If they lose them during the commit itself, it fails although it has taken effect.
        """
        with self._write_lock, self._failures():
            self._check_files(must_last)
            self.environment.reader_check()  # A process that was killed may have left a view open.
            transaction = self.environment.begin(write=True)
            accounting = self._held.writing(transaction.id()) if self._held else contextlib.nullcontext()
            with Change(transaction) as change, accounting:
                yield change
                self._check_files(must_last)
                change.commit(int(now))
        if self._on_commit:
            self._on_commit()
        if must_last:
            self._check_files(must_last)

    def _check_files(self, must_last: bool) -> None:
        """No change at all goes into a file that was overwritten, since it could ruin the backup that is now there."""
        if self._held and (must_last or self._held.is_overwritten()) and (fault := self._held.fault()):
            raise StoreError(fault)

    @contextlib.contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except lmdb.Error as error:
            cause = str(error).rpartition(": ")[2]
            if isinstance(error, lmdb.MapFullError | lmdb.MapResizedError | lmdb.MemoryError):
                raise StoreError(faults.STORE_FULL(path=self._path)) from None
            if isinstance(error, DAMAGE_ERRORS):
                if self._held:
                    self._held.require_check()
                raise StoreError(faults.STORE_DAMAGED(path=self._path, cause=f'LMDB says "{cause}"')) from None
            raise OSError(errno.EIO, cause, str(self._path)) from None


def _open(path: Path, map_size: int, *, readonly: bool = False, lock: bool = True) -> lmdb.Environment:
    return lmdb.open(
        str(path),
        map_size=map_size,
        subdir=False,
        readonly=readonly,
        lock=lock,
        mode=0o600,
        readahead=False,
        max_readers=_MOST_READERS,
    )


def _create(path: Path) -> None:
    """Make an empty store in one step, so that a kill or a full disk cannot leave a file that looks damaged."""
    draft = path.with_name(f"{path.name}-new")
    draft.unlink(missing_ok=True)
    with _open(draft, map_size_for(draft), lock=False) as environment:
        environment.sync(True)
    draft.rename(path)
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):  # Some file systems cannot sync a directory.
            os.fsync(directory)
    finally:
        os.close(directory)

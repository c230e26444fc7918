"""The database that all of a server's processes share. Each process opens it for itself, after the fork.

The first byte of a key says which table the entry belongs to:

    a   each zone's metadata, by its apex
    g   general values: the format, the secret, the last zone number and the rejected files
    r   the outcomes of recent dynamic updates, so that a repeated request gets its first answer
    z   each zone's own tables, which `version.py` describes
"""

import contextlib
import errno
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

import lmdb
import msgspec

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.store.files import DATA_FILE, HeldFiles, StoreError, map_size_for
from rootward.store.tables import Table
from rootward.store.version import Version, ZoneMetadata

DAMAGE_ERRORS = (lmdb.CorruptedError, lmdb.InvalidError, lmdb.PageNotFoundError, lmdb.VersionMismatchError)
_METADATA_TABLE = b"a"
_GENERAL_TABLE = b"g"
_REQUESTS_TABLE = b"r"
FORMAT_KEY = _GENERAL_TABLE + b"format"
_FORMAT = b"2"
_READABLE_FORMATS = (b"1", _FORMAT)
"""Format 1 recorded dynamic updates differently. Each name's record is migrated when it is next needed."""
_MOST_READERS = 8192
_REQUEST_EXPIRY = slice(0, 8)
_SECRET_SIZE = 16
_decode_metadata = msgspec.msgpack.Decoder(ZoneMetadata).decode


class RecordedOutcome(NamedTuple):
    """How a dynamic update was answered."""

    rcode: int
    cause: str


class View:
    """A read transaction: every zone at one moment. LMDB cannot reuse old pages while a view is open."""

    def __init__(self, transaction: "lmdb.Transaction[bytes]") -> None:
        self._transaction = transaction
        self._metadata = Table(transaction, _METADATA_TABLE)
        self._general = Table(transaction, _GENERAL_TABLE)
        self._requests = Table(transaction, _REQUESTS_TABLE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transaction.abort()

    def zone(self, apex: bytes) -> Version | None:
        packed = self._metadata.raw(apex.lower())
        if not packed:
            return None
        return Version(self._transaction, _decode_metadata(packed))

    def outcome_of(self, request: bytes) -> RecordedOutcome | None:
        """How a request was answered, if it has come before. See `Change.record_outcome`."""
        packed = self._requests.raw(request)
        if not packed:
            return None
        return RecordedOutcome(packed[0], packed[1:].decode())

    def has_zone(self, apex: bytes) -> bool:
        """Whether a zone has this apex, which must be in lower case."""
        return self._transaction.get(_METADATA_TABLE + apex) is not None

    def zones(self) -> list[Version]:
        return [Version(self._transaction, _decode_metadata(packed)) for _, packed in self._metadata.items()]

    def rejected_files(self) -> dict[bytes, str]:
        """The files that the last load could not use and that belong to no known zone, with their faults' codes."""
        packed = self._general.raw(b"rejected")
        if not packed:
            return {}
        return msgspec.msgpack.decode(packed, type=dict[bytes, str])

    @property
    def secret(self) -> bytes:
        """Random bytes that stay the same after a restart."""
        return self._general.raw(b"secret") or b""


class Change(View):
    """A write transaction, which may edit any number of zones."""

    def __init__(self, transaction: "lmdb.Transaction[bytes]") -> None:
        super().__init__(transaction)
        self._edited: dict[bytes, Version] = {}

    def edit(self, apex: bytes) -> Version:
        """Open a zone for editing. A zone that is not in the store is added, with no records and no serial."""
        apex = apex.lower()
        if apex not in self._edited:
            version = self.zone(apex)
            if version is None:
                version = Version(self._transaction, ZoneMetadata(apex, self._next_zone_number()))
            self._edited[apex] = version
        return self._edited[apex]

    def remove(self, apex: bytes) -> None:
        self.edit(apex).clear()
        del self._edited[apex]
        self._metadata.write(apex, None)

    def record_outcome(self, request: bytes, rcode: int, cause: str, now: int) -> None:
        """Remember how a request was answered, and forget the requests that have expired.

        `request` is eight bytes that say until when the request could come again, and then its digest.
        """
        while oldest := next(self._requests.items(), None):
            key, _ = oldest
            if int.from_bytes(key[_REQUEST_EXPIRY]) >= now:
                break
            self._requests.write(key, None)
        self._requests.write(request, bytes([rcode]) + cause.encode())

    def record_rejected_files(self, files: dict[bytes, str]) -> None:
        if files != self.rejected_files():
            self._general.write(b"rejected", msgspec.msgpack.encode(files))

    def _next_zone_number(self) -> int:
        number = int.from_bytes(self._general.raw(b"number") or b"") + 1
        self._general.write(b"number", number.to_bytes(4))
        return number

    def commit(self, now: int) -> None:
        """Bring each edited zone's journal, index and metadata up to date, and commit the transaction."""
        for apex, version in self._edited.items():
            version.finish_change(now)
            packed = msgspec.msgpack.encode(version.metadata)
            if packed != self._metadata.raw(apex):
                self._metadata.write(apex, packed)
        if self._general.raw(b"format") != _FORMAT:
            self._general.write(b"format", _FORMAT)
        if not self.secret:
            self._general.write(b"secret", secrets.token_bytes(_SECRET_SIZE))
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
        with self._as_os_errors():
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
            stored_format = transaction.get(FORMAT_KEY) or _FORMAT
        if stored_format not in _READABLE_FORMATS:
            raise Error(faults.STORE_VERSION(path=self._path.parent, version=stored_format.decode(errors="replace")))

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
        with self._as_os_errors():
            return View(self.environment.begin())

    @contextlib.contextmanager
    def change(self, now: float, *, must_last: bool = False) -> Iterator[Change]:
        """A write transaction: all of it takes effect or, after an exception, none of it.

        With `must_last` it also fails if a restart would not find it, because the held files have lost their names.
        If they lose them during the commit itself, it fails although it has taken effect.
        """
        with self._write_lock, self._as_os_errors():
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
        """Raise StoreError if the held files are not fit for this change.

        No change at all goes into a file that was overwritten, since it could ruin the backup that is now there.
        """
        if self._held and (must_last or self._held.is_overwritten()):
            fault = self._held.fault()
            if fault:
                raise StoreError(fault)

    @contextlib.contextmanager
    def _as_os_errors(self) -> Iterator[None]:
        """Turn LMDB's exceptions into OSErrors, with a finding where there is one."""
        try:
            yield
        except lmdb.Error as error:
            cause = lmdb_cause(error)
            if isinstance(error, lmdb.MapFullError | lmdb.MapResizedError | lmdb.MemoryError):
                raise StoreError(faults.STORE_FULL(path=self._path)) from None
            if isinstance(error, DAMAGE_ERRORS):
                if self._held:
                    self._held.require_check()
                raise StoreError(faults.STORE_DAMAGED(path=self._path, cause=f'LMDB says "{cause}"')) from None
            raise OSError(errno.EIO, cause, str(self._path)) from None


def lmdb_cause(error: lmdb.Error) -> str:
    """LMDB's own words for a failure, without the path or the function that it puts before them."""
    return str(error).rpartition(": ")[2]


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

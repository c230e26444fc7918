"""The files of a zone store, and the hold that a running server keeps on them."""

import contextlib
import ctypes
import mmap
import os
import resource
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rootward.findings import serving as faults
from rootward.findings.model import Finding

DATA_FILE = "zones.mdb"
LOCK_FILE = "zones.mdb-lock"
STAMP_FILE = "zones.mdb-stamp"
"""The stamp describes the data file as the server left it. A data file that still matches needs no integrity check."""

_LARGEST_MAP = 1 << 38 if sys.maxsize > 2**32 else 1 << 30
_META_SIZE = 256
"""LMDB's file starts with two meta pages, and commit N rewrites the start of page N % 2."""
_NO_PAGE = -1


class StoreError(OSError):
    """A failure of the store that has a finding to explain it."""

    def __init__(self, finding: Finding) -> None:
        super().__init__(finding)
        self.finding = finding

    def __str__(self) -> str:
        return f"{self.finding.code}: {self.finding.message} Fix: {self.finding.fix}"


def map_size_for(path: Path) -> int:
    """The address space to reserve for a store, which is also the most that the store can grow to.

    Under RLIMIT_AS, the store may grow by a quarter of the limit. Reading and signing zones need the rest.
    """
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return _LARGEST_MAP
    size = limit // 4
    with contextlib.suppress(FileNotFoundError):
        size += path.stat().st_size
    whole_pages = size - size % mmap.PAGESIZE
    return min(whole_pages, _LARGEST_MAP)


def matches_stamp(directory: Path) -> bool:
    """Whether nothing but a server's own commits has changed the data file since it was checked."""
    try:
        status = (directory / DATA_FILE).stat()
        return (directory / STAMP_FILE).read_bytes() == _stamp(status.st_ino, status.st_size, status.st_ctime_ns)
    except OSError:
        return False


def _stamp(inode: int, size: int, changed: int) -> bytes:
    return f"{inode} {size} {changed}\n".encode()


class _LastWrite(ctypes.Structure):
    """The data file as the server's last write left it, in memory that the server's processes share.

    `changed` is the file's ctime, and `page_in_flux` is the meta page that a commit under way will rewrite, if any.
    """

    _fields_ = (
        ("size", ctypes.c_int64),
        ("changed", ctypes.c_int64),
        ("page_in_flux", ctypes.c_int64),
        ("meta_pages", ctypes.c_ubyte * _META_SIZE * 2),
    )


class HeldFiles:
    """The files of a valid store, opened before a server forks.

    Every process of the server uses these files, whatever happens to their names afterwards.
    """

    def __init__(self, directory: Path, page_size: int) -> None:
        self.directory = directory
        if os.access(directory.absolute(), os.X_OK):  # The working directory may be renamed too.
            self.directory = directory.absolute()
        self.map_size = map_size_for(directory / DATA_FILE)
        self._page_size = page_size
        self._descriptors = {name: os.open(directory / name, os.O_RDONLY) for name in (DATA_FILE, LOCK_FILE)}
        self._data = self._descriptors[DATA_FILE]
        self._last_write = _LastWrite.from_buffer(mmap.mmap(-1, ctypes.sizeof(_LastWrite)))
        self._needs_check = ctypes.c_bool.from_buffer(mmap.mmap(-1, 1))
        self._saved_stamp = b""
        self._record_write()

    def close(self) -> None:
        """Close the files. The store must not be open in this process.

        Closing the lock file releases all of the process's locks on that file, and so LMDB's too.
        """
        for descriptor in self._descriptors.values():
            os.close(descriptor)

    @contextlib.contextmanager
    def data_path(self) -> Iterator[Path]:
        """A path by which LMDB, which opens files only by name, can open the held files."""
        if self._has_its_name(DATA_FILE) and self._has_its_name(LOCK_FILE):
            yield self.directory / DATA_FILE
            return
        with tempfile.TemporaryDirectory(prefix="rootward-") as symlinks:
            for name, descriptor in self._descriptors.items():
                Path(symlinks, name).symlink_to(f"/dev/fd/{descriptor}")
            yield Path(symlinks, DATA_FILE)

    def fault(self) -> Finding | None:
        """The reason why a restart would not find what the server has committed, if there is one."""
        if self.is_overwritten():
            return faults.STORE_OVERWRITTEN(path=self.directory / DATA_FILE)
        if not self._has_its_name(DATA_FILE):
            return faults.STORE_REPLACED(path=self.directory / DATA_FILE)
        return None

    def is_overwritten(self) -> bool:
        """Whether another program has put other contents into the data file."""
        while True:
            expected = _LastWrite.from_buffer_copy(self._last_write)
            settled_pages = {0, 1} - {expected.page_in_flux}
            has_shrunk = os.fstat(self._data).st_size < expected.size
            differs = any(self._meta_page(page) != bytes(expected.meta_pages[page]) for page in settled_pages)
            if bytes(expected) == bytes(self._last_write):  # Otherwise a commit came in between.
                return has_shrunk or differs

    @contextlib.contextmanager
    def writing(self, transaction_id: int) -> Iterator[None]:
        """Account for one write transaction, so that it is not taken for the work of another program."""
        if os.fstat(self._data).st_ctime_ns != self._last_write.changed:
            self.require_check()
        if self._last_write.page_in_flux != _NO_PAGE:  # The last writer was killed, perhaps after its commit.
            self._record_write()
        self._last_write.page_in_flux = transaction_id % 2
        try:
            yield
        finally:
            if not self.is_overwritten():
                self._record_write()

    def require_check(self) -> None:
        """Have the next start check the whole store."""
        self._needs_check.value = True
        with contextlib.suppress(OSError):
            (self.directory / STAMP_FILE).unlink()

    def save_stamp(self) -> None:
        """Write the stamp, to spare the next start its check. A lost or stale stamp costs only that check."""
        stamp = _stamp(os.fstat(self._data).st_ino, self._last_write.size, self._last_write.changed)
        if stamp == self._saved_stamp or self._needs_check.value or self.fault():
            return
        with contextlib.suppress(OSError):
            (self.directory / STAMP_FILE).write_bytes(stamp)
            self._saved_stamp = stamp

    def _record_write(self) -> None:
        status = os.fstat(self._data)
        self._last_write.size = status.st_size
        self._last_write.changed = status.st_ctime_ns
        for page in (0, 1):
            self._last_write.meta_pages[page][:] = self._meta_page(page)
        self._last_write.page_in_flux = _NO_PAGE

    def _meta_page(self, page: int) -> bytes:
        return os.pread(self._data, _META_SIZE, page * self._page_size).ljust(_META_SIZE, b"\0")

    def _has_its_name(self, name: str) -> bool:
        """Whether that name in the directory still leads to the held file."""
        try:
            return os.path.samestat(os.fstat(self._descriptors[name]), os.stat(self.directory / name))
        except OSError:
            return False

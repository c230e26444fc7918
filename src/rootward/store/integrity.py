"""Find out whether a zone store is damaged.

LMDB maps its file and trusts it, so damage can kill the reader. A child process therefore does the reading.
"""

import contextlib
import errno
import faulthandler
import os
import pickle
import resource
import signal
import stat
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NoReturn, TypeVar, cast

import lmdb
import msgspec

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.store.files import DATA_FILE, LOCK_FILE, StoreError, map_size_for, matches_stamp
from rootward.store.store import DAMAGE_ERRORS, FORMAT_KEY, Store, lmdb_cause
from rootward.store.version import HASHED_TABLE, JOURNAL_TABLE, NODES_TABLE, SERIAL_SIZE, TABLE_LETTER, ZONE_PREFIX
from rootward.zone.nodes import unpack

Result = TypeVar("Result")

CRASH_SIGNALS = frozenset({signal.SIGBUS, signal.SIGSEGV, signal.SIGABRT, signal.SIGFPE, signal.SIGILL})
_STDERR = 2


class DamagedError(Error):
    """The store or its lock file cannot be used."""


def check(directory: Path, *, trusts_stamp: bool = True) -> None:
    """Raise DamagedError if the directory has a store that is damaged. The data file is never changed.

    With `trusts_stamp`, a data file that is as the server left it is only opened, and not read through.
    """
    _check_lock_file(directory / LOCK_FILE)
    if not Store.exists_in(directory):
        return
    _check_data_file(directory / DATA_FILE)
    if trusts_stamp and matches_stamp(directory):
        read_in_child(directory, lambda _: None)  # Opening it tests the header and the lock file.
    else:
        read_in_child(directory, partial(_read_everything, directory))


def read_in_child(directory: Path, read: Callable[[Store], Result]) -> Result:
    """Call `read` on the store in a child process. A crash, or an entry that does not decode, raises DamagedError."""
    receiving_end, sending_end = os.pipe()
    child = os.fork()
    if not child:
        os.close(receiving_end)
        _run_child(directory, read, sending_end)
    os.close(sending_end)
    with open(receiving_end, "rb") as pipe:
        pickled = pipe.read()
    _, wait_status = os.waitpid(child, 0)
    status = os.waitstatus_to_exitcode(wait_status)
    if -status in CRASH_SIGNALS:
        signal_name = signal.Signals(-status).name
        raise _damaged(directory, f"it is cut short or has bad pages, and reading it ends in {signal_name}")
    if status:
        raise OSError(errno.EINTR, f"The process that read it ended with status {status}", str(directory / DATA_FILE))
    outcome = pickle.loads(pickled)
    if isinstance(outcome, Exception):
        raise outcome
    return cast(Result, outcome)


def _run_child(directory: Path, read: Callable[[Store], object], sending_end: int) -> NoReturn:
    """Send the outcome of `read` to the parent, and exit. A crash leaves no core file and no output."""
    try:
        faulthandler.disable()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)  # LMDB prints the assertion that failed.
        with open(sending_end, "wb") as pipe:
            pickle.dump(_outcome_of(directory, read), pipe)
        os._exit(0)
    finally:
        os._exit(1)


def _outcome_of(directory: Path, read: Callable[[Store], object]) -> object:
    """The result of `read`, or the exception for the parent to raise."""
    try:
        with contextlib.closing(_open(directory)) as store:
            return read(store)
    except StoreError as error:
        if error.finding.code == faults.STORE_DAMAGED.code:
            return DamagedError(error.finding)
        return Error(error.finding)
    except lmdb.MemoryError:
        return MemoryError()
    except lmdb.Error as error:
        return _damaged(directory, f'LMDB says "{lmdb_cause(error)}"')
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        return _damaged(directory, f"an entry cannot be read ({error})")
    except Exception as error:
        return error


def _open(directory: Path) -> Store:
    try:
        return Store(directory, readonly=True)
    except StoreError as error:
        # LMDB rebuilds a lock file that nobody uses. For a bad one that is in use, it blames the data file.
        if error.finding.code == faults.STORE_DAMAGED.code and _opens_without_lock(directory / DATA_FILE):
            finding = faults.STORE_LOCK_DAMAGED(path=directory / LOCK_FILE, cause="its header is bad")
            raise DamagedError(finding) from None
        raise


def _opens_without_lock(path: Path) -> bool:
    try:
        with lmdb.open(str(path), map_size=map_size_for(path), subdir=False, readonly=True, lock=False) as environment:
            environment.begin().get(FORMAT_KEY)
    except DAMAGE_ERRORS:
        return False
    return True


def _check_lock_file(path: Path) -> None:
    if os.path.lexists(path) and not path.is_file():
        raise DamagedError(faults.STORE_LOCK_DAMAGED(path=path, cause="it is not a regular file"))
    if path.exists() and not os.access(path, os.R_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES), str(path))


def _check_data_file(path: Path) -> None:
    if not path.exists():
        raise _damaged(path.parent, "it is a link to a file that is missing")
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise _damaged(path.parent, "it is not a regular file")
    if not status.st_size:  # LMDB would make a new store of it.
        raise _damaged(path.parent, "it is empty")


def _read_everything(directory: Path, store: Store) -> None:
    """Touch every page and decode every entry, so that any damage shows."""
    environment = store.environment
    expected_size = (environment.info()["last_pgno"] + 1) * store.page_size
    size = (directory / DATA_FILE).stat().st_size
    # Whole pages may be missing from a valid store, since LMDB does not write a last page that is free.
    if size < expected_size and size % store.page_size:
        raise _damaged(directory, f"it is cut short, at {size:,} of {expected_size:,} bytes")
    _read_ahead(directory / DATA_FILE)
    with environment.begin() as transaction:
        _check_entries(directory, transaction)
    with store.view() as view:
        view.zones()
    with open(os.devnull, "wb") as nowhere:
        environment.copyfd(nowhere.fileno(), compact=True)  # Only this reads the list of free pages, and counts them.


def _read_ahead(path: Path) -> None:
    """Have the kernel read the file in order, which on a cold disk is much faster than page by page."""
    if hasattr(os, "posix_fadvise"):
        with path.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def _check_entries(directory: Path, transaction: "lmdb.Transaction[bytes]") -> None:
    count = 0
    previous = b""
    for key, value in transaction.cursor():
        if key <= previous:
            raise _damaged(directory, "its entries are out of order")
        if key.startswith(ZONE_PREFIX):
            _decode(key[TABLE_LETTER], value)
        previous = key
        count += 1
    expected = transaction.stat()["entries"]
    if count != expected:
        raise _damaged(directory, f"it has {count:,} entries where it should have {expected:,}")


def _decode(table: bytes, value: bytes) -> None:
    """Decode an entry of a zone's table, only to see whether that raises."""
    if table in (NODES_TABLE, HASHED_TABLE):
        unpack(value)
    elif table == JOURNAL_TABLE:
        msgspec.msgpack.decode(value[SERIAL_SIZE:])


def _damaged(directory: Path, cause: str) -> DamagedError:
    return DamagedError(faults.STORE_DAMAGED(path=directory / DATA_FILE, cause=cause))

"""Choose the directory for a server's zone store, keep every other server out of it, and watch the store.

A server that only serves zone files has nothing in its store that it could lose. It uses a disposable copy under
`copies/`, and leaves the state directory itself to a server that needs it.
"""

import asyncio
import contextlib
import errno
import fcntl
import hashlib
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeVar

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.server.rules import Rules
from rootward.server.zones.zone_keys import without_signing
from rootward.store import integrity
from rootward.store.files import DATA_FILE, LOCK_FILE, HeldFiles, StoreError
from rootward.store.store import Store
from rootward.wire import names, times
from rootward.zone.zone import Zone

Result = TypeVar("Result")

_log = logging.getLogger(__name__)
_LOCK_TIMEOUT = 2.0
"""The seconds to wait for the directory. The workers of a server that was killed need a moment to notice."""
_LOCK_RETRY_INTERVAL = 0.02
_REMOVE_COPY_AFTER = 30 * times.DAY
_WATCH_INTERVAL = 0.5
_REPEAT_FAULT_AFTER = times.HOUR


@contextlib.contextmanager
def claimed(rules: Rules) -> Iterator[HeldFiles]:
    """Lock the server's directory, and open the files of its store. The store is checked for damage, or is made."""
    with _claimed_directory(rules) as directory:
        with contextlib.closing(Store(directory)) as store:
            page_size = store.page_size
        with contextlib.closing(HeldFiles(directory, page_size)) as files:
            try:
                yield files
            finally:
                files.save_stamp()


@contextlib.contextmanager
def _claimed_directory(rules: Rules) -> Iterator[Path]:
    """Choose and lock the state directory, a disposable copy, or a temporary directory if the copy cannot be used."""
    directory = rules.config.state_directory
    with contextlib.ExitStack() as stack:
        if rules.config.state or not rules.only_serves_files or _holds_more_than_files(directory, rules):
            stack.enter_context(_locked(directory, _LOCK_TIMEOUT))
            integrity.check(directory)
        else:
            copy = _copy_for(rules)
            try:
                directory = stack.enter_context(_locked(copy, 0))
                _discard_if_damaged(copy)
                _remove_unused(copy.parent)
            except OSError:
                directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rootward-")))
        yield directory


def _copy_for(rules: Rules) -> Path:
    """The directory of the disposable copy for this list of zone files."""
    digest = hashlib.sha256(b"\0".join(zone.path for zone in rules.zones))
    return rules.config.state_directory / "copies" / digest.hexdigest()[:16]


def serials_in_copy(rules: Rules, in_use: Path) -> dict[bytes, int]:
    """The serial of each zone in the disposable copy, if the server has now moved to the state directory itself."""

    def read(store: Store) -> dict[bytes, int]:
        serials = {}
        with store.view() as view:
            for version in view.zones():
                if version.metadata.serial is not None:
                    serials[version.apex] = version.metadata.serial
        return serials

    copy = _copy_for(rules)
    with contextlib.suppress(Error, OSError):
        if in_use == rules.config.state_directory and Store.exists_in(copy):
            return integrity.read_in_child(copy, read)
    return {}


def _holds_more_than_files(directory: Path, rules: Rules) -> bool:
    """Whether the directory's store has a zone from one of these files that was signed, renumbered or updated."""
    paths = {zone.path for zone in rules.zones}

    def read(store: Store) -> bool:
        with store.view() as view:
            for version in view.zones():
                metadata = version.metadata
                if metadata.path in paths and (metadata.signing or metadata.is_renumbered or version.has_updates):
                    return True
        return False

    if not Store.exists_in(directory):
        return False
    integrity.check(directory)
    return integrity.read_in_child(directory, read)


def _discard_if_damaged(copy: Path) -> None:
    try:
        integrity.check(copy)
    except integrity.DamagedError as error:
        _log.warning("%s It is a disposable copy, and is rebuilt from the zone files.", error.findings[0].message)
        for path in (copy / DATA_FILE, copy / LOCK_FILE):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)


def check_after_failure(files: HeldFiles) -> None:
    """Raise if damage explains why the zones did not load. A failing disk changes a file without a trace."""
    try:
        integrity.check(files.directory, trusts_stamp=False)
    except integrity.DamagedError:
        files.require_check()
        raise


async def watch(files: HeldFiles, on_overwrite: Callable[[], None]) -> None:
    """Log when the store is lost or is back, and keep its stamp current. It runs until it is cancelled."""
    reported = None
    reported_at = 0.0
    while True:
        fault = files.fault()
        if fault and (fault != reported or time.monotonic() - reported_at > _REPEAT_FAULT_AFTER):
            _log.error("%s", StoreError(fault))
            reported_at = time.monotonic()
        elif reported and not fault:
            _log.info("the zone store is back in its place, and updates are taken again")
        reported = fault
        if files.is_overwritten():
            on_overwrite()
        files.save_stamp()
        await asyncio.sleep(_WATCH_INTERVAL)


@contextlib.contextmanager
def _locked(directory: Path, timeout: float) -> Iterator[Path]:
    """Make the directory if need be, and hold its lock. Raises OSError if another server keeps the lock."""
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (directory / "serve.lock").open("w") as file:
        deadline = time.monotonic() + timeout
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    cause = "Another server uses this state directory; give another --state"
                    raise OSError(errno.EBUSY, cause, str(directory)) from None
                time.sleep(_LOCK_RETRY_INTERVAL)
        yield directory


def _remove_unused(copies: Path) -> None:
    """Delete the disposable copies that no server has started on for a long time, and that none is using."""
    for lock in copies.glob("*/serve.lock"):
        with contextlib.suppress(OSError):
            if os.path.getmtime(lock) < time.time() - _REMOVE_COPY_AFTER:
                with _locked(lock.parent, 0):
                    shutil.rmtree(lock.parent)


def read_stored(directory: Path, apex: bytes, read: Callable[[Store], Result | None]) -> Result:
    """Run `read` on the directory's own store and then on its copies, the last used first, until it finds the zone.

    Raises Error if no store has the zone.
    """
    locks = sorted(directory.glob("copies/*/serve.lock"), key=os.path.getmtime, reverse=True)
    copies = [lock.parent for lock in locks]
    for candidate in filter(Store.exists_in, [directory, *copies]):
        integrity.check(candidate)
        result = integrity.read_in_child(candidate, read)
        if result is not None:
            return result
    raise Error(faults.NOT_STORED(names.to_text(apex), path=directory))


def stored_zone(directory: Path, apex: bytes, *, unsigned: bool) -> Zone:
    """The current version of a zone, for `rootward dump`. `unsigned` leaves out what the server's signing added."""
    return read_stored(directory, apex, partial(_read_zone, apex, unsigned))


def _read_zone(apex: bytes, unsigned: bool, store: Store) -> Zone | None:
    with store.view() as view:
        version = view.zone(apex)
        if version is None or version.metadata.serial is None:
            return None
        for _ in version.rrsets():  # A node that does not decode must show here, and not halfway through the output.
            pass
        zone = version.snapshot()
        if unsigned and version.metadata.signing:
            return without_signing(zone, version.metadata.given)
        return zone

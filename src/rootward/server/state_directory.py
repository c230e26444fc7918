"""Choose the directory for a server's zone store, keep every other server out of it, and watch the store."""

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
from rootward.server.settings import Rules
from rootward.server.zones.zone_keys import without_signing
from rootward.store import integrity
from rootward.store.files import DATA_FILE, LOCK_FILE, HeldFiles, StoreError
from rootward.store.store import Store
from rootward.wire import names, times
from rootward.zone.zone import Zone

Found = TypeVar("Found")

_log = logging.getLogger(__name__)
_HANDOVER = 2.0
"""The workers of a server that was killed need a moment to notice."""
_UNUSED_FOR = 30 * times.DAY
_WATCH_INTERVAL = 0.5
_REPEAT_FAULT_AFTER = times.HOUR


@contextlib.contextmanager
def claimed(rules: Rules) -> Iterator[HeldFiles]:
    """The files of the server's store, which is checked for damage, or made if there is none."""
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
    """A server that only serves files has nothing to lose, and so leaves the usual directory to others."""
    directory = rules.config.state_directory
    with contextlib.ExitStack() as held:
        if rules.config.state or not rules.only_serves_files or _holds_more_than_files(directory, rules):
            held.enter_context(_locked(directory, _HANDOVER))
            integrity.check(directory)
        else:
            copy = _copy_for(rules)
            try:
                directory = held.enter_context(_locked(copy, 0))
                _discard_if_damaged(copy)
                _remove_unused(copy.parent)
            except OSError:
                directory = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="rootward-")))
        yield directory


def _copy_for(rules: Rules) -> Path:
    digest = hashlib.sha256(b"\0".join(zone.path for zone in rules.zones))
    return rules.config.state_directory / "copies" / digest.hexdigest()[:16]


def serials_in_copy(rules: Rules, in_use: Path) -> dict[bytes, int]:
    """By zone: what these files were served with before the server had more to do than serve them."""

    def read(store: Store) -> dict[bytes, int]:
        with store.view() as view:
            return {one.apex: one.metadata.serial for one in view.zones() if one.metadata.serial is not None}

    copy = _copy_for(rules)
    with contextlib.suppress(Error, OSError):
        if in_use == rules.config.state_directory and Store.exists_in(copy):
            return integrity.read_in_child(copy, read)
    return {}


def _holds_more_than_files(directory: Path, rules: Rules) -> bool:
    """Whether one of these very files has been updated or signed there."""
    paths = {zone.path for zone in rules.zones}

    def read(store: Store) -> bool:
        with store.view() as view:
            ours = [version for version in view.zones() if version.metadata.path in paths]
            return any(one.metadata.signing or one.metadata.is_renumbered or one.has_updates for one in ours)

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
def _locked(directory: Path, patience: float) -> Iterator[Path]:
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (directory / "serve.lock").open("w") as file:
        deadline = time.monotonic() + patience
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise OSError(
                        errno.EBUSY, "Another server uses this state directory; give another --state", str(directory)
                    ) from None
                time.sleep(0.02)
        yield directory


def _remove_unused(copies: Path) -> None:
    for lock in copies.glob("*/serve.lock"):
        with contextlib.suppress(OSError):
            if os.path.getmtime(lock) < time.time() - _UNUSED_FOR:
                with _locked(lock.parent, 0):
                    shutil.rmtree(lock.parent)


def read_stored(directory: Path, apex: bytes, read: Callable[[Store], Found | None]) -> Found:
    """What `read` finds of a zone in the directory's own store, or else in the copy that was last used."""
    copies = sorted(directory.glob("copies/*/serve.lock"), key=os.path.getmtime, reverse=True)
    for place in filter(Store.exists_in, [directory, *(lock.parent for lock in copies)]):
        integrity.check(place)
        found = integrity.read_in_child(place, read)
        if found is not None:
            return found
    raise Error(faults.NOT_STORED(names.to_text(apex), path=directory))


def stored_zone(directory: Path, apex: bytes, *, unsigned: bool) -> Zone:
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

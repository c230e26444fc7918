"""Choose the folder for a server's zone store, and keep every other server out of it."""

import contextlib
import errno
import fcntl
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.server.serve_config import Rules
from rootward.server.zone_signing import without_signing
from rootward.store.store import Store
from rootward.wire import names, times
from rootward.zone.zone import Zone

_HANDOVER = 2.0
"""The workers of a server that was killed need a moment to notice."""
_UNUSED_FOR = 30 * times.DAY


@contextlib.contextmanager
def claimed(rules: Rules) -> Iterator[Path]:
    """A server that only serves files has nothing to lose, and so leaves the usual folder to others."""
    folder = rules.chosen.state_folder
    with contextlib.ExitStack() as held:
        if rules.chosen.state or not rules.only_serves_files or _holds_more_than_files(folder, rules):
            held.enter_context(_locked(folder, _HANDOVER))
        else:
            copy = folder / "copies" / hashlib.sha256(b"\0".join(zone.path for zone in rules.zones)).hexdigest()[:16]
            try:
                folder = held.enter_context(_locked(copy, 0))
                _remove_unused(copy.parent)
            except OSError:
                folder = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="rootward-")))
        yield folder


def _holds_more_than_files(folder: Path, rules: Rules) -> bool:
    """Whether one of these very files has been updated or signed there."""
    if not Store.exists_in(folder):
        return False
    paths = {zone.path for zone in rules.zones}
    with contextlib.closing(Store(folder)) as store, store.view() as view:
        ours = [version for version in view.zones() if version.about.path in paths]
        return any(one.about.signing or one.about.is_renumbered or any(one.bases.items()) for one in ours)


@contextlib.contextmanager
def _locked(folder: Path, patience: float) -> Iterator[Path]:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / "serve.lock").open("w") as file:
        deadline = time.monotonic() + patience
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise OSError(
                        errno.EBUSY, "Another server uses this state folder; give another --state", str(folder)
                    ) from None
                time.sleep(0.02)
        yield folder


def _remove_unused(copies: Path) -> None:
    for lock in copies.glob("*/serve.lock"):
        with contextlib.suppress(OSError):
            if os.path.getmtime(lock) < time.time() - _UNUSED_FOR:
                with _locked(lock.parent, 0):
                    shutil.rmtree(lock.parent)


def stored_zone(folder: Path, apex: bytes, *, unsigned: bool) -> Zone:
    """From the folder's own store, or else from the copy that was last used."""
    copies = sorted(folder.glob("copies/*/serve.lock"), key=os.path.getmtime, reverse=True)
    for place in filter(Store.exists_in, [folder, *(lock.parent for lock in copies)]):
        with contextlib.closing(Store(place, readonly=True)) as store, store.view() as view:
            if (version := view.zone(apex)) and version.about.serial is not None:
                zone = version.snapshot()
                return without_signing(zone, version.about.given) if unsigned and version.about.signing else zone
    raise Error(faults.NOT_STORED(names.to_text(apex), path=folder))

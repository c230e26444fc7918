"""One zone's files in a key directory. A kill at any moment leaves them fit for the next run."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from rootward.files import Stored, Versioned, from_json, sync_directory, to_json, write_atomically
from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.keymgr.history import OLDEST_VERSION, VERSION, History, check_numbers
from rootward.keys import key_search, keyfiles
from rootward.keys.key import Key
from rootward.rollover import offline
from rootward.rollover.state import Keys
from rootward.zone import decoding

_BUNDLE_VERSION = 1
"""Of the files of an offline KSK. The history has its own version."""
_LOCK_TIMEOUT = 3600


class _Bundles(Versioned):
    """The stored form of what an offline KSK has signed."""

    bundles: list[offline.Bundle]


def decode(path: Path, kind: type[Stored], version: int = _BUNDLE_VERSION, oldest: int | None = None) -> Stored:
    """Read a versioned JSON file, in any encoding that an editor may have saved. Raises ValueError and OSError."""
    with path.open("rb") as stream:
        data = "".join(decoding.decode(stream)).encode("utf-8", "replace")
    return from_json(data, kind, version, oldest=oldest)


encode = to_json


class KeyDirectory:
    """The paths of one zone's keys, history, policy and offline signatures, and safe access to them."""

    def __init__(self, path: Path, apex: bytes) -> None:
        self.path = path
        self.apex = apex.lower()
        prefix = keyfiles.name_in_file(apex)
        self.state_path = path / f"{prefix}state.json"
        self.archive_path = path / keyfiles.ARCHIVE
        self._bundles_path = path / f"{prefix}offline.json"
        self._policy_paths = (path / f"{prefix}policy.toml", path / "policy.toml")
        self._lock_path = path / f".{prefix}lock"
        self._staging = path / f".{prefix}new"

    @contextlib.contextmanager
    def locked(self, timeout: float = _LOCK_TIMEOUT) -> Iterator[bool]:
        """Hold the zone's lock, for which a second run waits. Yields whether the directory can be written."""
        import filelock

        lock = filelock.FileLock(self._lock_path, timeout)
        is_new = not self.path.exists()
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise OSError(errno.EBUSY, "Another run holds these keys", str(self._lock_path)) from None
        except OSError as error:
            is_read_only = error.errno in (errno.EACCES, errno.EROFS) and self.path.is_dir()
            if not is_read_only:
                raise
        try:
            if lock.is_locked:
                self._finish_saving()
            yield lock.is_locked and os.access(self.path, os.W_OK)
        finally:
            with contextlib.suppress(OSError):  # A run that was refused leaves nothing behind.
                if is_new and os.listdir(self.path) == [self._lock_path.name]:
                    self._lock_path.unlink()
                    self.path.rmdir()
            lock.release()

    @property
    def policy_path(self) -> Path | None:
        """The zone's own policy file, or else the shared one. None if there is neither."""
        return next((path for path in self._policy_paths if os.path.lexists(path)), None)

    def stamp(self) -> list[int]:
        """A value that changes when the history, the policy or the offline signatures do."""
        stamps = []
        for path in map(str, (self.state_path, self._bundles_path, *self._policy_paths)):
            if os.access(path, os.F_OK):
                status = os.stat(path)
                stamps.append(hash((status.st_mtime_ns, status.st_ino, status.st_size)))
            else:
                stamps.append(0)
        return stamps

    def read(self) -> History:
        """The zone's history, which is empty if it has none. An older version is migrated by the next `write`."""
        if not self.state_path.exists():
            return History(VERSION)
        try:
            history = decode(self.state_path, History, VERSION, OLDEST_VERSION)
            check_numbers(history)
        except ValueError as error:
            raise Error(faults.KEY_STATE(path=self.state_path, cause=error)) from None
        history.version = VERSION
        return history

    def write(self, history: History) -> None:
        write_atomically(self.state_path, [encode(history)])

    @contextlib.contextmanager
    def amending(self, timeout: float = _LOCK_TIMEOUT) -> Iterator[History]:
        """Lock and yield the history, which is written if the block changes it. Raises Error and OSError."""
        with self.locked(timeout):
            history = self.read()
            before = encode(history)
            yield history
            if encode(history) != before:
                self.write(history)

    def bundles(self) -> list[offline.Bundle]:
        """What the offline KSK has signed, as it was imported. Raises Error and OSError."""
        if not self._bundles_path.exists():
            return []
        try:
            bundles = decode(self._bundles_path, _Bundles).bundles
            offline.Presigned(bundles)  # This parses every record.
        except ValueError as error:
            raise Error(faults.OFFLINE_FILE(path=self._bundles_path, cause=error)) from None
        return bundles

    def add_bundle(self, bundle: offline.Bundle, now: int) -> None:
        """Store a bundle of offline signatures, and drop the bundles that have expired."""
        kept = [other for other in self.bundles() if other != bundle and now < other.end + other.validity]
        write_atomically(self._bundles_path, [encode(_Bundles(_BUNDLE_VERSION, [*kept, bundle]))])

    def save(self, keys: Iterable[Key]) -> None:
        """Write new key pairs. They pass through a staging directory, since half a pair would stop every later run."""
        for key in keys:
            key.save(self._staging)
        self._finish_saving()

    def _finish_saving(self) -> None:
        """Move the complete pairs out of the staging directory, and remove the rest."""
        if self._staging.exists():
            for public in self._staging.glob("K*.key"):
                _move_pair(public, self.path)
            for unused in self._staging.iterdir():
                unused.unlink()
            self._staging.rmdir()

    def archive(self, keys: Keys) -> None:
        """Move the files of these keys to the archive."""
        if not keys:
            return
        for path in keyfiles.key_paths(self.path, self.apex):
            if keyfiles.read_public_key(path).dnskey in keys:
                _move_pair(path, self.archive_path)

    def finish_archiving(self) -> None:
        """Archive each .key file that a kill left here after its .private file had gone to the archive."""
        if not self.archive_path.exists():
            return
        for path in keyfiles.key_paths(self.path, self.apex) + key_search.stray_paths(self.path, self.apex):
            here = key_search.pair_of(path)
            archived = key_search.pair_of(self.archive_path / path.name)
            if not here.private.exists() and archived.private.exists() and not archived.public.exists():
                _move_pair(path, self.archive_path)

    def recall(self, keys: Keys) -> list[Key]:
        """Move those of the keys that are in the archive back, and return them."""
        if not keys:
            return []
        public_keys = {key.public_key for key in keys}
        recalled = []
        for path in keyfiles.key_paths(self.archive_path, self.apex):
            if keyfiles.read_public_key(path).dnskey.public_key in public_keys:
                recalled.append(keyfiles.read_key(_move_pair(path, self.path)))
        return recalled


def _move_pair(public: Path, directory: Path) -> Path:
    """Move a key pair, and return its .key file's new path.

    The .private file goes first. A key of the same name is never replaced.
    """
    directory.mkdir(mode=0o700, exist_ok=True)
    while (directory / public.name).exists():
        directory /= "again"
        directory.mkdir(mode=0o700, exist_ok=True)
    for path in (key_search.pair_of(public).private, public):
        if path.exists():
            if (directory / path.name).exists():
                raise FileExistsError(errno.EEXIST, "File exists", str(directory / path.name))
            path.rename(directory / path.name)
    sync_directory(directory)
    return directory / public.name

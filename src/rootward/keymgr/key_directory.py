"""One zone's files in a key directory. A kill at any moment leaves them fit for the next run."""

import contextlib
import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from rootward.files import Stored, Versioned, from_json, sync_directory, to_json, write_atomically
from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.keymgr import history
from rootward.keymgr.history import History
from rootward.keys import key_search, keyfiles
from rootward.keys.key import Key
from rootward.rollover import offline
from rootward.rollover.state import Keys
from rootward.zone import decoding

_VERSION = 1
_PATIENCE = 3600


class _Bundles(Versioned):
    bundles: list[offline.Bundle]


def decode(path: Path, kind: type[Stored], version: int = _VERSION, oldest: int | None = None) -> Stored:
    """Raises ValueError and OSError."""
    with path.open("rb") as stream:
        data = "".join(decoding.decode(stream)).encode("utf-8", "replace")
    return from_json(data, kind, version, oldest=oldest)


encode = to_json


class KeyDirectory:
    def __init__(self, path: Path, apex: bytes) -> None:
        self.path, self.apex = path, apex.lower()
        name = keyfiles.name_in_file(apex)
        self.state_path, self._bundles_path = path / f"{name}state.json", path / f"{name}offline.json"
        self._policy_paths = path / f"{name}policy.toml", path / "policy.toml"
        self.archive_path = path / keyfiles.ARCHIVE
        self._lock_path, self._staging = path / f".{name}lock", path / f".{name}new"

    @contextlib.contextmanager
    def locked(self, patience: float = _PATIENCE) -> Iterator[bool]:
        """A second run waits for the first. Gives whether the directory can be written."""
        import filelock

        lock, is_new = filelock.FileLock(self._lock_path, patience), not self.path.exists()
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise OSError(errno.EBUSY, "Another run holds these keys", str(self._lock_path)) from None
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EROFS) or not self.path.is_dir():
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
        return next((path for path in self._policy_paths if os.path.lexists(path)), None)

    def stamp(self) -> list[int]:
        """It changes when the state, the policy or the offline signatures do."""
        paths = self.state_path, self._bundles_path, *self._policy_paths
        found = [os.stat(path) if os.access(path, os.F_OK) else None for path in map(str, paths)]
        return [hash((status.st_mtime_ns, status.st_ino, status.st_size)) if status else 0 for status in found]

    def read(self) -> History:
        """The zone's history, which is empty if it has none. An older version is migrated by the next `write`."""
        if not self.state_path.exists():
            return History(history.VERSION)
        try:
            record = decode(self.state_path, History, history.VERSION, history.OLDEST_VERSION)
            history.check_numbers(record)
        except ValueError as error:
            raise Error(faults.KEY_STATE(path=self.state_path, cause=error)) from None
        record.version = history.VERSION
        return record

    def write(self, record: History) -> None:
        write_atomically(self.state_path, [encode(record)])

    @contextlib.contextmanager
    def amending(self, patience: float = _PATIENCE) -> Iterator[History]:
        """The history, which is written if the block changes it. Raises Error and OSError."""
        with self.locked(patience):
            record = self.read()
            before = encode(record)
            yield record
            if encode(record) != before:
                self.write(record)

    def bundles(self) -> list[offline.Bundle]:
        try:
            bundles = decode(self._bundles_path, _Bundles).bundles if self._bundles_path.exists() else []
            offline.Presigned(bundles)
        except ValueError as error:
            raise Error(faults.OFFLINE_FILE(path=self._bundles_path, cause=error)) from None
        return bundles

    def add_bundle(self, bundle: offline.Bundle, now: int) -> None:
        kept = [other for other in self.bundles() if other != bundle and now < other.end + other.validity]
        write_atomically(self._bundles_path, [encode(_Bundles(_VERSION, [*kept, bundle]))])

    def save(self, keys: Iterable[Key]) -> None:
        """By way of a directory of their own, since half a pair would stop every later run."""
        for key in keys:
            key.save(self._staging)
        self._finish_saving()

    def _finish_saving(self) -> None:
        if self._staging.exists():
            for public in self._staging.glob("K*.key"):
                _move_pair(public, self.path)
            for unused in self._staging.iterdir():
                unused.unlink()
            self._staging.rmdir()

    def archive(self, keys: Keys) -> None:
        for path in keyfiles.key_paths(self.path, self.apex) if keys else ():
            if keyfiles.read_public_key(path).dnskey in keys:
                _move_pair(path, self.archive_path)

    def finish_archiving(self) -> None:
        """A kill may have left a key's public half here, after its private half had gone to the archive."""
        if not self.archive_path.exists():
            return
        for path in keyfiles.key_paths(self.path, self.apex) + key_search.stray_paths(self.path, self.apex):
            here = key_search.pair_of(path)
            archived = key_search.pair_of(self.archive_path / path.name)
            if not here.private.exists() and archived.private.exists() and not archived.public.exists():
                _move_pair(path, self.archive_path)

    def recall(self, keys: Keys) -> list[Key]:
        """Move those of the keys that are in the archive back, and give them."""
        wanted = {key.public_key for key in keys}
        recalled = []
        for path in keyfiles.key_paths(self.archive_path, self.apex) if keys else ():
            if keyfiles.read_public_key(path).dnskey.public_key in wanted:
                recalled.append(keyfiles.read_key(_move_pair(path, self.path)))
        return recalled


def _move_pair(public: Path, directory: Path) -> Path:
    """Gives the public half's new path. The private half goes first. A key of the same name is never replaced."""
    directory.mkdir(mode=0o700, exist_ok=True)
    while (directory / public.name).exists():
        (directory := directory / "again").mkdir(mode=0o700, exist_ok=True)
    for path in (key_search.pair_of(public).private, public):
        if path.exists():
            if (directory / path.name).exists():
                raise FileExistsError(errno.EEXIST, "File exists", str(directory / path.name))
            path.rename(directory / path.name)
    sync_directory(directory)
    return directory / public.name

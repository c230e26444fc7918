"""One zone's files in a key folder. A kill at any moment leaves them fit for the next run."""

import contextlib
import errno
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from rootward.files import Stored, Versioned, from_json, sync_folder, to_json, write_atomically
from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.rollover import offline
from rootward.rollover.state import Keys, State
from rootward.zone import decoding

_VERSION = 1
_PATIENCE = 3600


class Record(msgspec.Struct, omit_defaults=True):
    """The state file."""

    version: int
    state: State = State()
    signed_at: int | None = None
    serial: int | None = None
    first_expiration: int | None = None
    refresh: int = 0
    refusal: str = ""
    boot: tuple[str, int] | None = None
    """Which start of the machine it was, and when by the clock of that run. If that moves, the clock has jumped."""


class _Bundles(Versioned):
    bundles: list[offline.Bundle]


def boot() -> tuple[str, int] | None:
    """Only Linux tells."""
    with contextlib.suppress(OSError, AttributeError):
        ident = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return ident, round(time.time() - time.clock_gettime(time.CLOCK_BOOTTIME))
    return None


def decode(path: Path, kind: type[Stored]) -> Stored:
    """Raises ValueError and OSError."""
    with path.open("rb") as stream:
        return from_json("".join(decoding.decode(stream)).encode("utf-8", "replace"), kind, _VERSION)


encode = to_json


class Folder:
    def __init__(self, path: Path, apex: bytes) -> None:
        self.path, self.apex = path, apex.lower()
        name = keyfiles.name_in_file(apex)
        self.state_path, self._bundles_path = path / f"{name}state.json", path / f"{name}offline.json"
        self._policy_paths = path / f"{name}policy.toml", path / "policy.toml"
        self._lock_path, self._staging = path / f".{name}lock", path / f".{name}new"

    @contextlib.contextmanager
    def locked(self) -> Iterator[bool]:
        """A second run waits for the first. Gives whether the folder can be written."""
        import filelock

        lock, is_new = filelock.FileLock(self._lock_path, _PATIENCE), not self.path.exists()
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise OSError(errno.EBUSY, "Another run has held these keys for an hour", str(self._lock_path)) from None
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
        return next((path for path in self._policy_paths if path.exists()), None)

    def stamp(self) -> list[int]:
        """It changes when the state, the policy or the offline signatures do."""
        paths = self.state_path, self._bundles_path, *self._policy_paths
        found = [os.stat(path) if os.access(path, os.F_OK) else None for path in map(str, paths)]
        return [hash((status.st_mtime_ns, status.st_ino, status.st_size)) if status else 0 for status in found]

    def read(self) -> Record:
        try:
            return decode(self.state_path, Record) if self.state_path.exists() else Record(_VERSION)
        except ValueError as error:
            raise Error(faults.KEY_STATE(path=self.state_path, cause=error)) from None

    def write(self, record: Record) -> None:
        write_atomically(self.state_path, [encode(record)])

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
        """By way of a folder of their own, since half a pair would stop every later run."""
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
                _move_pair(path, self.path / "archive")


def _move_pair(public: Path, folder: Path) -> None:
    """The private half goes first. A key that has the same name is never replaced."""
    folder.mkdir(mode=0o700, exist_ok=True)
    while (folder / public.name).exists():
        (folder := folder / "again").mkdir(mode=0o700, exist_ok=True)
    for path in (public.with_suffix(".private"), public):
        if path.exists():
            if (folder / path.name).exists():
                raise FileExistsError(errno.EEXIST, "File exists", str(folder / path.name))
            path.rename(folder / path.name)
    sync_folder(folder)

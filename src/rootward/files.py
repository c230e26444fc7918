"""Write files atomically, so that a reader or a crash sees all of one or none of it. Encode state files as JSON."""

import contextlib
import errno
import os
import secrets
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

import msgspec

Stored = TypeVar("Stored")


class Versioned(msgspec.Struct):
    """The one field that every version of a state file has."""

    version: int


def from_json(data: bytes, kind: type[Stored], version: int, *, oldest: int | None = None) -> Stored:
    """Decode a state file of the given version. Raises ValueError.

    The version is read first, since another version may have other fields. Versions from `oldest` on are read too: they
    only lack fields that have defaults.
    """
    try:
        stored_version = msgspec.json.decode(data, type=Versioned).version
        if not (oldest or version) <= stored_version <= version:
            raise ValueError(f"it is of version {stored_version}, which only a later Rootward reads")
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(error) from None


def to_json(value: msgspec.Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(value)) + b"\n"


def check_replaceable(path: Path) -> None:
    """Raises OSError unless the path is a regular file, or is free in a directory that exists."""
    if path.exists() and not path.is_file():
        raise OSError(errno.EINVAL, "Not a regular file", str(path))
    if not path.parent.is_dir():
        raise OSError(errno.ENOENT, "No such directory", str(path.parent))


def write_atomically(
    path: Path, chunks: Iterable[bytes], *, mode: int = 0o666, replace: bool = True, is_durable: bool = True
) -> None:
    """Write the chunks to a temporary file, and then move that to `path`.

    A replaced file keeps its permissions. Without `replace`, an existing file raises FileExistsError. A file that is
    checked against a digest before it is used need not be durable.
    """
    check_replaceable(path)
    target = Path(os.path.realpath(path)) if replace else path
    temporary = target.with_name(f".rootward-{secrets.token_hex(6)}.tmp")
    try:
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(chunks)
            file.flush()
            if is_durable:
                os.fsync(file.fileno())
        if replace:
            _copy_access(target, temporary)
            os.replace(temporary, target)
        else:
            _move_to_free_name(temporary, target)
        sync_directory(target.parent)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _move_to_free_name(temporary: Path, target: Path) -> None:
    """Move a file without overwriting another. Raises FileExistsError."""
    try:
        os.link(temporary, target)
    except FileExistsError:
        raise
    except OSError:  # FAT, as on the removable drives that keys are kept on, has no hard links.
        target.touch(0o600, exist_ok=False)
        os.replace(temporary, target)


def _copy_access(old: Path, new: Path) -> None:
    """Copy the owner, group and mode, so that the name server that could read the old file can read the new one."""
    try:
        status = old.stat()
    except FileNotFoundError:
        return
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):  # First the group alone, which needs no privilege.
            with contextlib.suppress(PermissionError):
                os.chown(new, owner, status.st_gid)
    new.chmod(stat.S_IMODE(status.st_mode))


def sync_directory(directory: Path) -> None:
    """Make the directory's entries durable, where the system can."""
    with contextlib.suppress(OSError):  # Windows and some file systems cannot sync a directory.
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

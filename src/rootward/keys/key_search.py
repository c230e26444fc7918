"""Find a zone's key files in a directory, by what they hold as well as by BIND's names for them.

A server asks for each of thousands of zones in turn, so what a listing shows is cached.
"""

import os
import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from rootward import text_files
from rootward.wire import names
from rootward.wire.errors import TextError

_USUAL_NAME = re.compile(r"K(.+)\+[0-9]{3}\+[0-9]{5}\.(?:key|private)")
_HALF = re.compile(r"\.(?:key|private)$", re.IGNORECASE)
_KEY_RECORD = re.compile(r"^([^\s;]+)\s+(?:\w+\s+){0,2}(?:DNS)?KEY[\s(]+\d+\s+\d+\s+(?!15[7-9]|16[1-5])", re.M | re.I)
"""A DNSKEY or KEY record, with its owner as the group. It leaves out the algorithm numbers of BIND's TSIG keys."""
_LARGEST_KEY_FILE = 1 << 16
_OWN_FILES = (".json", ".toml", "lock")
"""How the names of Rootward's own files in a key directory end."""


class Pair(NamedTuple):
    """The paths of a key's two files."""

    public: Path
    private: Path


class _Listing(NamedTuple):
    """The names of the files in a key directory, by kind."""

    usual: dict[bytes, set[str]]
    """The files with names as BIND gives them, by their owner's labels joined with dots."""
    renamed: list[str]
    """The public halves of the other pairs."""
    others: list[str]
    """The files that are half of no pair."""


def pair_of(path: Path) -> Pair:
    """The paths of a key's two files, given either path or their common stem."""
    stem = _HALF.sub("", path.name)
    suffix = path.name[len(stem) :]
    if suffix.isupper():
        return Pair(path.with_name(stem + ".KEY"), path.with_name(stem + ".PRIVATE"))
    return Pair(path.with_name(stem + ".key"), path.with_name(stem + ".private"))


def has_usual_name(path: Path) -> bool:
    """Whether the file is named as BIND names a key's files."""
    return bool(_USUAL_NAME.fullmatch(path.name))


def key_paths(directory: Path, owner: bytes) -> list[Path]:
    """The .key file of each of the zone's pairs. Under BIND's names, which come first, either half is enough."""
    if not directory.exists():
        return []
    listing = _list(directory)
    usual_names = listing.usual.get(_joined(owner), ())
    paths = sorted({pair_of(directory / name).public for name in usual_names})
    for name in listing.renamed:
        path = directory / name
        if _owner_in(path) == owner.lower() and not _is_local_symlink(path):
            paths.append(path)
    return paths


def stray_paths(directory: Path, owner: bytes) -> list[Path]:
    """The files that may hold a key of the zone, but that cannot sign since they are not half of a pair."""
    if not directory.is_dir():
        return []
    others = (directory / name for name in _list(directory).others)
    return [path for path in others if _owner_in(path) == owner.lower() or _is_lone_private_half(path)]


def _is_lone_private_half(path: Path) -> bool:
    """Whether this is a .private file with no readable .key file. Such a file does not say whose key it is."""
    return path.suffix.lower() == ".private" and _owner_in(pair_of(path).public) is None


def _joined(owner: bytes) -> bytes:
    return b".".join(names.labels(owner.lower())) + b"."


def _list(directory: Path) -> _Listing:
    return _classify(directory.absolute(), tuple(os.listdir(directory)))


@lru_cache(maxsize=4)
def _classify(directory: Path, file_names: tuple[str, ...]) -> _Listing:
    listing = _Listing({}, [], [])
    present = set(file_names)
    for name in sorted(file_names):
        if _USUAL_NAME.fullmatch(name):
            for owner in _owners_of_usual(str(directory), name):
                listing.usual.setdefault(owner, set()).add(name)
        elif name.endswith((".key", ".KEY")) and pair_of(directory / name).private.name in present:
            listing.renamed.append(name)
        elif not name.endswith(_OWN_FILES):
            listing.others.append(name)
    return listing


@lru_cache(maxsize=1 << 17)
def _owners_of_usual(directory: str, name: str) -> set[bytes]:
    """The owners of a file that has BIND's name: the owner in that name, and the owner of its record.

    The result can be cached, because such a file is never rewritten for another zone.
    """
    owner_in_name = name[1:].rsplit("+", 2)[0]
    owners = {unquote_to_bytes(owner_in_name).lower()}
    if name.endswith(".key"):
        owner = _read_owner(os.path.join(directory, name))
        if owner:
            owners.add(_joined(owner))
    return owners


def _is_local_symlink(path: Path) -> bool:
    """Whether this is a symlink within its own directory, and so a second name for a pair that is found anyway."""
    return path.is_symlink() and path.resolve().parent == path.parent.resolve()


def _owner_in(path: Path) -> bytes | None:
    """Like `_read_owner`, but cached until the file changes."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return _owner_while_unchanged(str(path), (status.st_ino, status.st_ctime_ns, status.st_size))


@lru_cache(maxsize=1 << 17)
def _owner_while_unchanged(path: str, _stamp: tuple[int, ...]) -> bytes | None:
    return _read_owner(path)


def _read_owner(path: str) -> bytes | None:
    """The owner of the only key in a file. None if it is some other file, or cannot be read."""
    try:
        if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST_KEY_FILE:
            return None
        owners = _KEY_RECORD.findall(text_files.read(Path(path)))
        return names.from_text(owners[0]).lower() if len(owners) == 1 else None
    except (OSError, TextError):
        return None

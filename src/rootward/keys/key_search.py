"""Find a zone's key files in a directory, by what they hold as well as by BIND's names for them.

A server asks for each of thousands of zones in turn, so what a listing shows is remembered.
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
"""The numbers that it leaves out are those of old BIND's TSIG keys."""
_LARGEST_KEY_FILE = 1 << 16
_OWN_FILES = (".json", ".toml", "lock")


class Pair(NamedTuple):
    public: Path
    private: Path


class _Listing(NamedTuple):
    usual: dict[bytes, set[str]]
    """The files with names as BIND gives them, by their owner's labels joined with dots."""
    renamed: list[str]
    """The public halves of the other pairs."""
    others: list[str]


def pair_of(path: Path) -> Pair:
    """From either file, or from their common stem."""
    stem = _HALF.sub("", path.name)
    suffixes = (".KEY", ".PRIVATE") if path.name[len(stem) :].isupper() else (".key", ".private")
    return Pair(path.with_name(stem + suffixes[0]), path.with_name(stem + suffixes[1]))


def has_usual_name(path: Path) -> bool:
    return bool(_USUAL_NAME.fullmatch(path.name))


def key_paths(directory: Path, owner: bytes) -> list[Path]:
    """The .key file of each of the zone's pairs. Under BIND's names, which come first, either half is enough."""
    if not directory.exists():
        return []
    listing = _sorted_out(directory.absolute(), tuple(os.listdir(directory)))
    usual = sorted({pair_of(directory / name).public for name in listing.usual.get(_joined(owner), ())})
    renamed = (directory / name for name in listing.renamed)
    return usual + [path for path in renamed if _owner_in(path) == owner.lower() and not _is_link_within(path)]


def stray_paths(directory: Path, owner: bytes) -> list[Path]:
    """The files that may hold a key of the zone, but that cannot sign since they are not half of a pair."""
    if not directory.is_dir():
        return []
    others = (directory / name for name in _sorted_out(directory.absolute(), tuple(os.listdir(directory))).others)
    return [path for path in others if _owner_in(path) == owner.lower() or _is_lone_private_half(path)]


def _is_lone_private_half(path: Path) -> bool:
    """It does not say whose key it is."""
    return path.suffix.lower() == ".private" and _owner_in(pair_of(path).public) is None


def _joined(owner: bytes) -> bytes:
    return b".".join(names.labels(owner.lower())) + b"."


@lru_cache(maxsize=4)
def _sorted_out(directory: Path, listed: tuple[str, ...]) -> _Listing:
    listing = _Listing({}, [], [])
    present = set(listed)
    for name in sorted(listed):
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
    """The one in its name, and the one in its record. Such a file is never rewritten for another zone."""
    owners = {unquote_to_bytes(name[1:].rsplit("+", 2)[0]).lower()}
    if name.endswith(".key") and (owner := _read_owner(os.path.join(directory, name))):
        owners.add(_joined(owner))
    return owners


def _is_link_within(path: Path) -> bool:
    """Such a link is a second name for a pair that is found anyway."""
    return path.is_symlink() and path.resolve().parent == path.parent.resolve()


def _owner_in(path: Path) -> bytes | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return _owner_while_unchanged(str(path), (status.st_ino, status.st_ctime_ns, status.st_size))


@lru_cache(maxsize=1 << 17)
def _owner_while_unchanged(path: str, _stamp: tuple[int, ...]) -> bytes | None:
    return _read_owner(path)


def _read_owner(path: str) -> bytes | None:
    """Of the one key in a file. None if it is some other file, or cannot be read."""
    try:
        if not os.path.isfile(path) or os.path.getsize(path) > _LARGEST_KEY_FILE:
            return None
        owners = _KEY_RECORD.findall(text_files.read(Path(path)))
        return names.from_text(owners[0]).lower() if len(owners) == 1 else None
    except (OSError, TextError):
        return None

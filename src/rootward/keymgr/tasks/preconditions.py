"""What must hold of a key directory before a task uses it for a zone."""

import errno
from pathlib import Path

from rootward.findings.errors import Error
from rootward.findings.legacy import OLD_KEYS_UNMANAGED
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keys import keyfiles
from rootward.legacy.keyring import has_only_legacy_keys
from rootward.wire import names


def check_directory(directory: Path) -> None:
    """Raises FileNotFoundError if the key directory does not exist."""
    if not directory.exists():
        message = "No such directory; give the zone's key directory with --keys"
        raise FileNotFoundError(errno.ENOENT, message, str(directory))


def knows_zone(directory: Path, apex: bytes) -> bool:
    """Whether the directory has a history or a key of the zone."""
    return KeyDirectory(directory, apex).state_path.exists() or any(keyfiles.key_paths(directory, apex))


def has_modern_keys(directory: Path, apex: bytes) -> bool:
    """Whether the directory has keys of the zone, and not only those of an older generation of DNSSEC."""
    return bool(keyfiles.key_paths(directory, apex)) and not has_only_legacy_keys(directory, apex)


def refuse_old_keys(directory: Path, apex: bytes) -> None:
    """Raises Error if the zone has only keys of an older generation, which have no rollovers and no status."""
    if has_only_legacy_keys(directory, apex):
        raise Error(OLD_KEYS_UNMANAGED(names.to_text(apex), directory=directory))

"""The keys in a directory of BIND's key files: read those of one zone, or make another whose tag is free.

This module also gives callers the functions for a single pair of files, which the modules below it define.
"""

from collections.abc import Collection
from itertools import chain
from pathlib import Path

from rootward.keys import file_format
from rootward.keys.file_format import name_in_file as name_in_file
from rootward.keys.key import Key, generate
from rootward.keys.key import read_key as read_key
from rootward.keys.key import read_public_key as read_public_key
from rootward.keys.key import with_private_half as with_private_half
from rootward.keys.key_search import has_usual_name
from rootward.keys.key_search import key_paths as key_paths
from rootward.wire import names
from rootward.wire.records import Dnskey

ARCHIVE = "archive"
"""The subdirectory for retired keys."""


def file_stem(key: Key) -> str:
    """The name of the key's two files, without the suffix."""
    return file_format.file_stem(key.owner, key.dnskey)


def read_zone_keys(directory: Path, owner: bytes) -> list[Key]:
    """Read the zone's DNSKEYs from the directory, and leave out any KEYs."""
    return [key for key in read_keys_of(directory, owner) if key.dnskey.is_zone_key and not key.is_key_record]


def read_keys_of(directory: Path, owner: bytes) -> list[Key]:
    """Read every key of that owner from the directory.

    A pair that is not named as BIND names it is passed over if it is a copy of a key that is in use or retired.
    """
    keys: list[Key] = []
    for path in key_paths(directory, owner):
        if not has_usual_name(path) and _is_copy(path, keys):
            continue
        key = read_key(path)
        if key.owner != owner.lower():
            cause = f"it holds a key of {names.to_text(key.owner)}, which its name does not say"
            raise file_format.file_error(path, cause)
        if not any(other.dnskey == key.dnskey and other.secret for other in keys):
            keys.append(key)
    return keys


def _is_copy(path: Path, in_use: list[Key]) -> bool:
    key = read_public_key(path)
    retired = map(read_public_key, key_paths(path.parent / ARCHIVE, key.owner))
    return any(other.dnskey.public_key == key.dnskey.public_key for other in chain(in_use, retired))


def create_key(
    directory: Path,
    owner: bytes,
    algorithm: int,
    role: str,
    now: int,
    *,
    bits: int | None = None,
    others: Collection[Dnskey] = (),
    hsm: str | None = None,
) -> Key:
    """Generate a key, not yet saved, whose tag differs from those of `others` and of the zone's keys there."""
    existing = [read_public_key(path).dnskey for path in key_paths(directory, owner)]
    return generate(owner, algorithm, role, now, bits=bits, others=[*existing, *others], hsm=hsm)

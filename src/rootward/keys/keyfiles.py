"""BIND's key files: `K<name>+<algorithm>+<tag>.key` and `.private`, in private key format 1.3."""

import errno
import io
import re
from collections.abc import Collection
from dataclasses import replace
from itertools import chain
from pathlib import Path

from rootward import text_files
from rootward.files import write_atomically
from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.keys import private_algorithms
from rootward.keys.algorithms import ALGORITHMS, Secret, UnusableKey
from rootward.keys.key import IN_HSM, Key, generate
from rootward.keys.key_search import has_usual_name, pair_of
from rootward.keys.key_search import key_paths as key_paths
from rootward.wire import algorithm_numbers, fields, names, rdata, rtypes, times
from rootward.wire.errors import TextError
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset
from rootward.zone.reader import read_rrsets

_TIMING = (
    "Created",
    "Publish",
    "Activate",
    "Revoke",
    "Inactive",
    "Delete",
    "DSPublish",
    "SyncPublish",
    "SyncDelete",
    "DSRemoved",
)
_NO_TTL = times.MAX_TTL
ARCHIVE = "archive"
"""The subdirectory for retired keys."""
_SAFE_IN_FILE_NAME = frozenset(b"abcdefghijklmnopqrstuvwxyz0123456789-_")


def name_in_file(owner: bytes) -> str:
    labels = names.labels(owner.lower())
    safe = ("".join(chr(byte) if byte in _SAFE_IN_FILE_NAME else f"%{byte:02X}" for byte in label) for label in labels)
    return ".".join(safe) + "."


def file_stem(key: Key) -> str:
    return f"K{name_in_file(key.owner)}+{key.algorithm:03d}+{key.tag:05d}"


def _fault(path: Path, cause: object) -> Error:
    return Error(faults.KEY_FILE(path=path, cause=cause))


def _read_half(path: Path) -> str:
    text = text_files.read(path)
    if not text.strip():
        raise _fault(path, "it is empty")
    return text


def read_records(path: Path, default_ttl: int = 0) -> list[RRset]:
    """Those of a file of public keys."""
    data = _read_half(path).encode("utf-8", "surrogateescape")
    return read_rrsets(io.BytesIO(data), str(path), default_ttl)


def read_public_key(path: Path) -> Key:
    public, _ = pair_of(path)
    rrsets = read_records(public, _NO_TTL)
    if len(rrsets) != 1 or rrsets[0].rtype not in (rtypes.DNSKEY, rtypes.KEY) or len(rrsets[0].rdatas) != 1:
        raise _fault(public, "it should hold one DNSKEY or KEY record and nothing else")
    (rrset,) = rrsets
    dnskey = Dnskey.from_wire(rrset.rdatas[0])
    ttl = None if rrset.ttl == _NO_TTL else rrset.ttl
    return Key(rrset.owner.lower(), dnskey, None, ttl=ttl, is_key_record=rrset.rtype == rtypes.KEY)


def read_key(path: Path) -> Key:
    """The private half is checked against the public one. If its file is missing, `secret` is None."""
    public = read_public_key(path)
    try:
        return with_private_half(public, path)
    except FileNotFoundError:
        return _with_commented_timing(public, pair_of(path).public)


def with_private_half(public: Key, path: Path) -> Key:
    """The key, with the secret from the .private file of the pair at that path."""
    private = pair_of(path).private
    text = _read_half(private)
    entries = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in text.split("\n"))}
    key = replace(public, secret=_secret(entries, public, private), timing=_timing(entries, private))
    try:
        key.check_private_key()
    except UnusableKey as error:
        if key.secret and IN_HSM in key.secret:
            raise Error(faults.HSM(path=private, cause=error)) from None
        raise _fault(private, error) from None
    return key


def _with_commented_timing(key: Key, path: Path) -> Key:
    """BIND repeats the timing in the public file's comments."""
    comments = dict(re.findall(r"(?m)^; (\w+): ([0-9]{14})", text_files.read(path)))
    return replace(key, timing=_timing(comments, path))


def _secret(entries: dict[str, str], public: Key, path: Path) -> Secret:
    """No message from here may quote the file."""
    if not entries.get("Private-key-format", "").startswith("v1."):
        raise _fault(path, "it is not a private key in BIND's format 1.x")
    if entries.get("Algorithm", "").partition(" ")[0] != str(public.algorithm):
        raise _fault(path, "its algorithm is not that of the .key file")
    is_private = public.is_key_record and public.algorithm in private_algorithms.NUMBERS
    if public.algorithm not in ALGORITHMS and not is_private:
        raise _fault(path, f"Rootward cannot sign with {algorithm_numbers.to_text(public.algorithm)}")
    if IN_HSM in entries:
        return {IN_HSM: _label(entries[IN_HSM])}
    secret = {}
    for name in [private_algorithms.SECRET_FIELD] if is_private else ALGORITHMS[public.algorithm].secret_fields:
        try:
            secret[name] = fields.from_base64("".join(entries[name].split()))
        except (KeyError, TextError):
            raise _fault(path, f"its {name} field is missing or is not Base64") from None
    return secret


def _label(text: str) -> bytes:
    """BIND writes it in Base64, with a final zero."""
    try:
        return fields.from_base64(text).rstrip(b"\0").decode().encode()
    except (TextError, UnicodeError):
        return text.encode("utf-8", "replace")


def _timing(entries: dict[str, str], path: Path) -> dict[str, int]:
    timing = {}
    for name in _TIMING:
        try:
            if name in entries:
                timing[name] = times.parse_timestamp(entries[name])
        except TextError:
            raise _fault(path, f"its {name} field is not a time in the form YYYYMMDDHHMMSS") from None
    return timing


def read_zone_keys(directory: Path, owner: bytes) -> list[Key]:
    return [key for key in read_keys_of(directory, owner) if key.dnskey.is_zone_key and not key.is_key_record]


def read_keys_of(directory: Path, owner: bytes) -> list[Key]:
    """A pair under another name is passed over if it is a copy of a key that is in use, or that has retired."""
    keys: list[Key] = []
    for path in key_paths(directory, owner):
        if not has_usual_name(path) and _is_copy(path, keys):
            continue
        key = read_key(path)
        if key.owner != owner.lower():
            raise _fault(path, f"it holds a key of {names.to_text(key.owner)}, which its name does not say")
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
    """A key, not yet saved, whose tag differs from those of the zone's keys in the directory and of `others`."""
    existing = [read_public_key(path).dnskey for path in key_paths(directory, owner)]
    return generate(owner, algorithm, role, now, bits=bits, others=[*existing, *others], hsm=hsm)


def write_key(key: Key, directory: Path) -> Path:
    public, private = pair_of(directory / file_stem(key))
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in (public, private):  # Half a pair must not gain another key's other half.
        if path.exists():
            raise FileExistsError(errno.EEXIST, "File exists", str(path))
    if key.secret is not None:
        write_atomically(private, [_private_text(key, key.secret).encode()], mode=0o600, replace=False)
    write_atomically(public, [_public_text(key).encode()], replace=False)
    return public


def _timing_lines(key: Key) -> list[str]:
    return [f"{name}: {times.format_timestamp(key.timing[name])}" for name in _TIMING if name in key.timing]


def _public_text(key: Key) -> str:
    owner, rtype = names.to_text(key.owner), "DNSKEY" if key.dnskey.is_zone_key and not key.is_key_record else "KEY"
    kind = "public" if rtype == "KEY" else "key-signing" if key.dnskey.is_entry_point else "zone-signing"
    ttl = "" if key.ttl is None else f" {key.ttl}"
    record = f"{owner}{ttl} IN {rtype} {rdata.to_text(rtypes.DNSKEY, key.dnskey.to_wire())}"
    comments = [f"The {kind} key {key.tag} of {owner}", *_timing_lines(key)]
    return "".join(f"; {comment}\n" for comment in comments) + record + "\n"


def _private_text(key: Key, secret: Secret) -> str:
    lines = [
        f"Private-key-format: v1.{3 if key.timing else 2}",
        f"Algorithm: {key.algorithm} ({algorithm_numbers.to_text(key.algorithm)})",
        *(f"{name}: {fields.to_base64(value)}" for name, value in secret.items()),
        *_timing_lines(key),
    ]
    return "\n".join(lines) + "\n"

"""Read and write the fields of BIND's key files, in private key format 1.3.

A key has two files: `K<name>+<algorithm>+<tag>.key` and `.private`. `keys.key` builds a `Key` from their fields.
"""

import errno
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from rootward import text_files
from rootward.files import write_atomically
from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.keys import private_algorithms
from rootward.keys.algorithms import ALGORITHMS, Secret
from rootward.keys.key_search import pair_of
from rootward.wire import algorithm_numbers, fields, names, rdata, rtypes, times
from rootward.wire.errors import TextError
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset
from rootward.zone.reader import read_rrsets

IN_HSM = "Label"
"""The only field of a private key that is in a token: its PKCS#11 URI."""

_TIMING_FIELDS = (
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
_TIMING_COMMENT = re.compile(r"(?m)^; (\w+): ([0-9]{14})")
_NO_TTL = times.MAX_TTL
"""The default TTL with which a .key file is read, to tell that its record has none."""
_SAFE_IN_FILE_NAME = frozenset(b"abcdefghijklmnopqrstuvwxyz0123456789-_")


class PublicFields(NamedTuple):
    """The record in a .key file."""

    owner: bytes
    rtype: int
    """DNSKEY or KEY."""
    dnskey: Dnskey
    ttl: int | None


class PrivateFields(NamedTuple):
    """The contents of a .private file."""

    secret: Secret
    timing: Mapping[str, int]


def name_in_file(owner: bytes) -> str:
    """Spell a domain name as BIND does in a file's name: in lower case, with %XX for each unsafe octet."""
    return ".".join(map(_escape_label, names.labels(owner.lower()))) + "."


def _escape_label(label: bytes) -> str:
    return "".join(chr(byte) if byte in _SAFE_IN_FILE_NAME else f"%{byte:02X}" for byte in label)


def file_stem(owner: bytes, dnskey: Dnskey) -> str:
    """The name of a key's two files, without the suffix."""
    return f"K{name_in_file(owner)}+{dnskey.algorithm:03d}+{dnskey.tag:05d}"


def file_error(path: Path, cause: object) -> Error:
    return Error(faults.KEY_FILE(path=path, cause=cause))


def _read_text(path: Path) -> str:
    text = text_files.read(path)
    if not text.strip():
        raise file_error(path, "it is empty")
    return text


def read_records(path: Path, default_ttl: int = 0) -> list[RRset]:
    """Read the records in a file of public keys."""
    data = _read_text(path).encode("utf-8", "surrogateescape")
    return read_rrsets(io.BytesIO(data), str(path), default_ttl)


def read_public(path: Path) -> PublicFields:
    """Read a .key file."""
    rrsets = read_records(path, _NO_TTL)
    if len(rrsets) != 1 or rrsets[0].rtype not in (rtypes.DNSKEY, rtypes.KEY) or len(rrsets[0].rdatas) != 1:
        raise file_error(path, "it should hold one DNSKEY or KEY record and nothing else")
    (rrset,) = rrsets
    ttl = None if rrset.ttl == _NO_TTL else rrset.ttl
    return PublicFields(rrset.owner.lower(), rrset.rtype, Dnskey.from_wire(rrset.rdatas[0]), ttl)


def read_commented_timing(path: Path) -> dict[str, int]:
    """Read the timing fields that BIND repeats in the comments of a .key file."""
    comments = dict(_TIMING_COMMENT.findall(text_files.read(path)))
    return _parse_timing(comments, path)


def read_private(path: Path, algorithm: int, *, is_key_record: bool) -> PrivateFields:
    """Read a .private file, given the algorithm and the type of the record in its .key file.

    No message from here may quote the file.
    """
    entries = {}
    for line in _read_text(path).split("\n"):
        name, _, value = line.partition(":")
        entries[name.strip()] = value.strip()
    if not entries.get("Private-key-format", "").startswith("v1."):
        raise file_error(path, "it is not a private key in BIND's format 1.x")
    if entries.get("Algorithm", "").partition(" ")[0] != str(algorithm):
        raise file_error(path, "its algorithm is not that of the .key file")
    secret_fields: tuple[str, ...]
    if is_key_record and algorithm in private_algorithms.NUMBERS:
        secret_fields = (private_algorithms.SECRET_FIELD,)
    elif algorithm in ALGORITHMS:
        secret_fields = ALGORITHMS[algorithm].secret_fields
    else:
        raise file_error(path, f"Rootward cannot sign with {algorithm_numbers.to_text(algorithm)}")
    return PrivateFields(_parse_secret(entries, secret_fields, path), _parse_timing(entries, path))


def _parse_secret(entries: dict[str, str], secret_fields: tuple[str, ...], path: Path) -> Secret:
    if IN_HSM in entries:
        return {IN_HSM: _parse_label(entries[IN_HSM])}
    secret = {}
    for name in secret_fields:
        try:
            secret[name] = fields.from_base64("".join(entries[name].split()))
        except (KeyError, TextError):
            raise file_error(path, f"its {name} field is missing or is not Base64") from None
    return secret


def _parse_label(text: str) -> bytes:
    """The PKCS#11 URI in a Label field. BIND writes it in Base64 with a final zero; plain text is taken too."""
    try:
        return fields.from_base64(text).rstrip(b"\0").decode().encode()
    except (TextError, UnicodeError):
        return text.encode("utf-8", "replace")


def _parse_timing(entries: dict[str, str], path: Path) -> dict[str, int]:
    timing = {}
    for name in _TIMING_FIELDS:
        try:
            if name in entries:
                timing[name] = times.parse_timestamp(entries[name])
        except TextError:
            raise file_error(path, f"its {name} field is not a time in the form YYYYMMDDHHMMSS") from None
    return timing


def write_pair(directory: Path, record: PublicFields, secret: Secret | None, timing: Mapping[str, int]) -> Path:
    """Write a key's .key file, and its .private file if there is a secret. Gives the path of the .key file.

    Raises FileExistsError if either file exists.
    """
    public, private = pair_of(directory / file_stem(record.owner, record.dnskey))
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    for path in (public, private):  # Half a pair must not gain another key's other half.
        if path.exists():
            raise FileExistsError(errno.EEXIST, "File exists", str(path))
    if secret is not None:
        text = _private_text(record.dnskey.algorithm, secret, timing)
        write_atomically(private, [text.encode()], mode=0o600, replace=False)
    write_atomically(public, [_public_text(record, timing).encode()], replace=False)
    return public


def _timing_lines(timing: Mapping[str, int]) -> list[str]:
    return [f"{name}: {times.format_timestamp(timing[name])}" for name in _TIMING_FIELDS if name in timing]


def _public_text(record: PublicFields, timing: Mapping[str, int]) -> str:
    if record.rtype == rtypes.KEY:
        kind = "public"
    elif record.dnskey.is_entry_point:
        kind = "key-signing"
    else:
        kind = "zone-signing"
    owner = names.to_text(record.owner)
    ttl = "" if record.ttl is None else f" {record.ttl}"
    data = rdata.to_text(rtypes.DNSKEY, record.dnskey.to_wire())
    comments = [f"The {kind} key {record.dnskey.tag} of {owner}", *_timing_lines(timing)]
    lines = [f"; {comment}" for comment in comments]
    lines.append(f"{owner}{ttl} IN {rtypes.to_text(record.rtype)} {data}")
    return "\n".join(lines) + "\n"


def _private_text(algorithm: int, secret: Secret, timing: Mapping[str, int]) -> str:
    version = "v1.3" if timing else "v1.2"
    lines = [
        f"Private-key-format: {version}",
        f"Algorithm: {algorithm} ({algorithm_numbers.to_text(algorithm)})",
        *(f"{name}: {fields.to_base64(value)}" for name, value in secret.items()),
        *_timing_lines(timing),
    ]
    return "\n".join(lines) + "\n"

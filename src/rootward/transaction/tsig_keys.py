"""Read TSIG keys, in each form that name servers and their tools write.

An error never repeats a word of the file. Even a key's name may be its secret, written in the wrong place.
"""

import base64
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

from rootward import text_files
from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.keys import key_search
from rootward.transaction.tsig import HASHES, TsigKey
from rootward.wire import names
from rootward.wire.errors import TextError
from rootward.zone import decoding

_Fields = dict[str, str]
"""A key's name, algorithm and secret, as far as they are given."""

_ALGORITHMS = {names.first_label(name).decode(): name for name in HASHES}
_USUAL_ALGORITHM = "hmac-sha256"
"""What NSD and Knot's tools take if none is named."""
_BY_NUMBER = {"157": "md5", "161": "sha1", "162": "sha224", "163": "sha256", "164": "sha384", "165": "sha512"}
"""The private numbers of `dnssec-keygen -a HMAC-...`, which BIND had until 9.12."""
_BY_NUMBER |= {"158": "sha1", "159": "sha256"}  # ldns-keygen differs in these two.
_NUMBER = "|".join(_BY_NUMBER)
_TO_ASCII = str.maketrans("\u201c\u201d\u201e\u2018\u2019'\xa0", '"""""" ')
"""Turns the other quotation marks and the no-break spaces of pasted text into plain ones."""

_BLOCK = re.compile(r'\bkey\s+"?([^\s"{]+)"?\s*\{([^{}]*)\}', re.IGNORECASE)
_BLOCK_FIELD = re.compile(r'(algorithm|secret)\s+"?([^";]*)"?\s*(?:;|\Z)', re.IGNORECASE)
_SECTION = re.compile(r"([\w-]+):(.*)")
_SECTION_FIELD = re.compile(r'(?<![\w-])(id|name|algorithm|secret|comment):\s*(?:"([^"]*)"|([^\s,]+))')
_ONE_LINE = re.compile(
    r"^[ \t]*(?:(?:hmac-)?(md5|sha[0-9]++)[\w.-]*:)?([^\s:#;]+):([A-Za-z0-9+/]+=*)[ \t]*(?:[ \t]#.*)?$", re.M | re.I
)
_RECORD = re.compile(rf"^([^\s;]+)[ \t]+(?:\w+[ \t]+){{0,2}}KEY\s+\d+\s+\d+\s+({_NUMBER})\s+([^;\n]*)", re.M | re.I)
_PRIVATE_ALGORITHM = re.compile(rf"^Algorithm: *({_NUMBER})\b", re.MULTILINE)
_PRIVATE_SECRET = re.compile(r"^Key:(.*)", re.MULTILINE)


def read(path: Path) -> list[TsigKey]:
    """Read the TSIG keys in a file. Raises Error if it has none, or a faulty key."""
    text = text_files.read(path)
    keys = find(text, path)
    if not keys:
        raise none_in(text, path)
    return keys


def none_in(text: str, path: Path) -> Error:
    """The error for a file in which `find` found no key."""
    if not text.strip():
        cause = "it is empty"
    elif "Private-key-format:" in text:
        cause = "it is no TSIG key but half of a pair, whose files must be named NAME.key and NAME.private"
    else:
        cause = "it has no `key NAME { ... };` block, no `key:` section and no ALGORITHM:NAME:SECRET line"
    return Error(faults.TSIG_KEY_FILE(path=path, cause=cause))


def find(text: str, path: Path) -> list[TsigKey]:
    """The keys in a file's text, which are none if it is in no TSIG form. Raises Error for a faulty key."""
    listed = _parse(text.translate(_TO_ASCII), path)
    keys = []
    for number, fields in enumerate(listed, 1):
        try:
            keys.append(make(fields.get("name", ""), fields))
        except TextError as error:
            where = f"in key {number} of {len(listed)}, " if len(listed) > 1 else ""
            raise Error(faults.TSIG_KEY_FILE(path=path, cause=f"{where}{error}")) from None
    return keys


def _parse(text: str, path: Path) -> list[_Fields]:
    """The fields of each key, by the first format in which the text has any."""
    for parser in (_from_blocks(text), _from_sections(text), _from_pair(text, path), _from_lines(text)):
        if keys := list(parser):
            return keys
    return []


def _from_blocks(text: str) -> Iterator[_Fields]:
    """BIND's configuration, as `tsig-keygen` writes it."""
    for name, body in _BLOCK.findall(decoding.without_bind_comments(text)):
        yield {"name": name} | {field.lower(): value for field, value in _BLOCK_FIELD.findall(body)}


def _from_sections(text: str) -> Iterator[_Fields]:
    """The `key:` sections of Knot's configuration, where each `id` starts a key, and of NSD's."""
    keys: list[_Fields] = []
    is_in_key = False
    for line in textwrap.dedent(re.sub(r"#.*", "", text)).split("\n"):
        section = _SECTION.match(line)
        if section and not _SECTION_FIELD.match(line):
            is_in_key = section[1] == "key"
            keys.append({})
        if not is_in_key:
            continue
        for field, quoted, bare in _SECTION_FIELD.findall(line):
            if field == "id":
                keys.append({"name": quoted or bare})
            elif field != "comment":
                keys[-1][field] = quoted or bare
    for fields in filter(None, keys):
        yield {"algorithm": _USUAL_ALGORITHM} | fields


def _from_pair(text: str, path: Path) -> Iterator[_Fields]:
    """Either of the two files of BIND until 9.12. Both hold the secret, but only the .key file holds the name."""
    for name, number, secret in _RECORD.findall(text):
        yield {"name": name, "algorithm": _BY_NUMBER[number], "secret": secret}
    algorithm = _PRIVATE_ALGORITHM.search(text)
    secret = _PRIVATE_SECRET.search(text)
    if algorithm and secret:
        yield {"name": _name_of_pair(path), "algorithm": _BY_NUMBER[algorithm[1]], "secret": secret[1]}


def _name_of_pair(private: Path) -> str:
    """The name of the key in a .private file: from the .key file beside it, or else from the file's own name."""
    public = key_search.pair_of(private).public
    if public.exists():
        record = _RECORD.search(text_files.read(public))
        if record:
            return record[1]
    stem = re.match(r"K(.+)\+[0-9]{3}\+[0-9]{5}", private.name)
    return stem[1] if stem else ""


def _from_lines(text: str) -> Iterator[_Fields]:
    """[ALGORITHM:]NAME:SECRET, as `kdig -k` and `knsupdate -k` read it."""
    for algorithm, name, secret in _ONE_LINE.findall(text):
        yield {"name": name, "algorithm": algorithm or _USUAL_ALGORITHM, "secret": secret}


def make(name: str, fields: _Fields) -> TsigKey:
    """Make a key from its name and its `algorithm` and `secret` fields. Raises TextError."""
    digest = fields.get("algorithm", "").strip().lower().partition(".")[0].removeprefix("hmac-")
    algorithm = _ALGORITHMS.get(f"hmac-{digest}")
    if algorithm is None:
        raise TextError(f"the algorithm is none of {', '.join(_ALGORITHMS)}")
    try:
        secret = base64.b64decode("".join(fields.get("secret", "").split()), validate=True)
    except ValueError:
        secret = b""
    if not secret:
        raise TextError("the secret is missing, or is not Base64")
    try:
        return TsigKey(names.from_text(name or "..").lower(), algorithm, secret)  # ".." fails, as a missing name must.
    except TextError:
        raise TextError("the key's name is missing, or is not a domain name") from None

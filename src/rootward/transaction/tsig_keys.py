"""Read the key files that BIND's `tsig-keygen` writes. An error never shows the file's text, which is secret."""

import base64
import re
from pathlib import Path

from rootward.findings import serving as faults
from rootward.findings.errors import Error
from rootward.transaction.tsig import HASHES, TsigKey
from rootward.wire import names
from rootward.wire.errors import TextError
from rootward.zone import decoding

_KEY = re.compile(r'\bkey\s+"?([^\s"{]+)"?\s*\{([^{}]*)\}')
_FIELD = re.compile(r'(algorithm|secret)\s+"?([^";]*)"?\s*;')
_ALGORITHMS = {names.first_label(name).decode(): name for name in HASHES}


def read(path: Path) -> list[TsigKey]:
    with path.open("rb") as stream:
        blocks = _KEY.findall(decoding.without_bind_comments("".join(decoding.decode(stream))))
    try:
        keys = [make(name, dict(_FIELD.findall(body))) for name, body in blocks]
    except TextError as error:
        raise Error(faults.TSIG_KEY_FILE(path=path, cause=error)) from None
    if not keys:
        raise Error(faults.TSIG_KEY_FILE(path=path, cause="it has no `key NAME { ... };` block"))
    return keys


def make(name: str, fields: dict[str, str]) -> TsigKey:
    algorithm = _ALGORITHMS.get(fields.get("algorithm", "").strip().lower().partition(".")[0])
    if algorithm is None:
        raise TextError(f"the algorithm of {name} is none of {', '.join(_ALGORITHMS)}")
    try:
        secret = base64.b64decode("".join(fields.get("secret", "").split()), validate=True)
    except ValueError:
        secret = b""
    if not secret:
        raise TextError(f"the secret of {name} is missing, or is not Base64")
    return TsigKey(names.from_text(name).lower(), algorithm, secret)

"""Read legacy trust anchors: a boot file's `pubkey` and `keyfile` lines (RFC 2065 §6.2), or KEY and DS records."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rootward import text_files
from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.legacy.signatures import attached
from rootward.wire import rtypes
from rootward.wire.records import Dnskey, Ds
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.reader import read_rrsets

_DIRECTIVE = re.compile(r"(?im)^[ \t]*(pubkey|keyfile)[ \t]+([^\s;]+)([^;\n]*)")


@dataclass(slots=True)
class Trusted:
    """The trust anchors of a legacy dialect. `keys` and `digests` are by owner, in lower case."""

    keys: dict[bytes, list[Dnskey]] = field(default_factory=dict)
    digests: dict[bytes, list[Ds]] = field(default_factory=dict)
    certificates: list[RRset] = field(default_factory=list)
    """KEY RRsets from key files. Each counts only while it has a valid SIG by one of `keys`."""


def read_files(paths: Iterable[Path]) -> Trusted:
    trusted = Trusted()
    for path in paths:
        _add(trusted, text_files.read(path), str(path), path.parent)
    return trusted


def read_texts(texts: Iterable[str]) -> Trusted:
    trusted = Trusted()
    if isinstance(texts, str):
        texts = [texts]
    for text in texts:
        _add(trusted, text.strip(), "<anchor>", Path())
    return trusted


def read_keyfiles(paths: Iterable[Path]) -> list[RRset]:
    """Read the KEY RRsets in key files, with their SIGs attached. Raises Error and OSError."""
    key_rrsets = []
    for path in paths:
        nodes: dict[bytes, Node] = {}
        with path.open("rb") as stream:
            for rrset in read_rrsets(stream, str(path)):
                nodes.setdefault(rrset.owner.lower(), {})[rrset.rtype] = rrset
        for owner, node in nodes.items():
            if node.keys() - {rtypes.SIG} != {rtypes.KEY}:
                raise Error(faults.ANCHOR_FILE(source=path, cause="a key file may hold only KEYs and their SIGs"))
            key_rrsets.append(attached(node)[rtypes.KEY].with_owner(owner))
    return key_rrsets


def _add(trusted: Trusted, text: str, source: str, directory: Path) -> None:
    """Add the anchors in one text. Its `keyfile` lines are relative to `directory`."""
    directives = _DIRECTIVE.findall(text)
    keyfiles = [directory / name.strip('"') for word, name, _ in directives if word.lower() == "keyfile"]
    records = "\n".join(_as_records(text)) if directives else text
    rrsets = read_rrsets(io.BytesIO(records.encode("utf-8", "surrogateescape")), source)
    anchors = [rrset for rrset in rrsets if rrset.rtype in (rtypes.KEY, rtypes.DNSKEY, rtypes.DS)]
    if not anchors and not keyfiles:
        raise Error(faults.ANCHOR_FILE(source=source, cause="it has no pubkey line, and no KEY or DS record"))
    for rrset in anchors:
        if rrset.rtype == rtypes.DS:
            trusted.digests.setdefault(rrset.owner.lower(), []).extend(map(Ds.from_wire, rrset.rdatas))
        else:
            trusted.keys.setdefault(rrset.owner.lower(), []).extend(map(Dnskey.from_wire, rrset.rdatas))
    trusted.certificates += read_keyfiles(keyfiles)


def _as_records(text: str) -> Iterator[str]:
    """Turn each `pubkey` line of a boot file into a KEY record, and every other line into an empty line.

    The lines keep their numbers, for error messages. A boot file's other directives are not about keys.
    """
    for line in text.split("\n"):
        match = _DIRECTIVE.match(line)
        if match and match[1].lower() == "pubkey":
            key_data = match[3].replace('"', "")
            yield f"{match[2]} KEY {key_data}"
        else:
            yield ""

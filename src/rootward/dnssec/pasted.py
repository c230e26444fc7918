"""DS and DNSKEY records as people save them: from `dig`, with or without +short, or copied out of a terminal."""

import io
import re
from collections.abc import Iterator

from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.findings.model import Place
from rootward.wire import names
from rootward.wire.rrset import RRset
from rootward.zone.reader import read_rrsets

_SHORT_DS = re.compile(r"\s*[0-9]{1,5}\s+[0-9]{1,3}\s+[0-9]{1,3}\s[\s(]*[0-9A-Fa-f][0-9A-Fa-f\s]*+\)?\s*|[\d\s]+\(\s*")
_SHORT_DNSKEY = re.compile(r"\s*(?:0|1|25[67]|38[45])\s+3\s+[0-9]{1,3}\s+[^\s]")
_SHORT_RRSIG = re.compile(r"C?(?:DS|DNSKEY)\s+\d+\s+\d+\s+\d+\s[\s(]*(?:\d{14}\s|$)")
_FROM_HOST = re.compile(r"(\S+) has (C?(?:DS|DNSKEY)) record ")
_NO_RECORD = re.compile(
    r"\s*(?:#|//|```)|(?:\S*[$#%>] +)?(?:k?dig|drill|delv|host) +(?!(?:\d+\s+)?(?:IN|DS|DNSKEY)\s+\S+\s+\d)"
)
"""A comment in another style, or the command that was typed."""
_QUOTED_OR_COMMENT = re.compile(r'"[^"]*"|\\.|;.*')


def read(text: str, source: str, owner: bytes | None, *, at_is_root: bool = False) -> list[RRset]:
    """`owner` is for the records that lack theirs, if the command knows it. Raises Error.

    Without one, `@` names no zone unless `at_is_root`.
    """
    records = "\n".join(_as_records(text, source, owner, at_is_root))
    return read_rrsets(io.BytesIO(records.encode("utf-8", "surrogateescape")), source)


def _as_records(text: str, source: str, owner: bytes | None, at_is_root: bool) -> Iterator[str]:
    """Line for line, so that an error has the right number."""
    depth = 0
    has_origin = False
    for number, line in enumerate(text.split("\n"), 1):
        data = _QUOTED_OR_COMMENT.sub("", line)
        has_origin = has_origin or data.upper().startswith("$ORIGIN")
        if depth > 0:
            yield line
        elif _NO_RECORD.match(line):
            yield ""
            continue
        elif rtype := _type_of_short_form(data):
            yield f"{_named(owner, source, number)} {rtype} {line}"
        elif not has_origin and line.startswith(("@ ", "@\t")) and (owner or not at_is_root):
            yield _named(owner, source, number) + line[1:]
        else:
            yield _FROM_HOST.sub(r"\1 \2 ", line)
        depth += data.count("(") - data.count(")")


def _named(owner: bytes | None, source: str, line: int) -> str:
    if owner is None:
        raise Error(faults.OWNER_MISSING().at(Place(source, line)))
    return names.to_text(owner)


def _type_of_short_form(data: str) -> str | None:
    """`dig +short` prints only the data. A DS of algorithm 3 can start as a DNSKEY does, but goes on in hex."""
    if _SHORT_RRSIG.match(data):
        return "RRSIG"
    if _SHORT_DNSKEY.match(data) and not (_SHORT_DS.fullmatch(data) and data.split()[2] in ("1", "2", "4")):
        return "DNSKEY"
    return "DS" if _SHORT_DS.fullmatch(data) else None

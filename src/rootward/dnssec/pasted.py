"""Read DS and DNSKEY records as people save them: from `dig`, with or without +short, or copied from a terminal."""

import io
import re
import textwrap
from collections.abc import Iterator

from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.findings.model import Place
from rootward.wire import names
from rootward.wire.rrset import RRset
from rootward.zone.reader import read_rrsets

_SHORT_DS = re.compile(r"\s*[0-9]{1,5}\s+[0-9]{1,3}\s+[0-9]{1,3}\s[\s(]*[0-9A-Fa-f][0-9A-Fa-f\s]*+\)?\s*|[\d\s]++\(\s*")
_SHORT_DNSKEY = re.compile(r"\s*(?:0|1|25[67]|38[45])\s+3\s+[0-9]{1,3}\s+[^\s]")
_SHORT_RRSIG = re.compile(r"C?(?:DS|DNSKEY)\s+\d+\s+\d+\s+\d+\s[\s(]*(?:\d{14}\s|$)")
_UNNAMED = re.compile(r"(?:[0-9]+\s+)?(?:IN\s+)?(C?(?:DS|DNSKEY))\s+[0-9]+\s+\w+\s+\w+\s")
"""A record that was copied without its first column. A master file would take its TTL or its class for the owner."""
_FROM_HOST = re.compile(r"^(\S+) has (C?(?:DS|DNSKEY)) record ")
_FROM_NSLOOKUP = re.compile(r"^(\S+)\s+rdata_(43|48|59|60) = ")
_IDENTIFY = re.compile(r" from server \S+ in [0-9]+ [mu]s\.$")
"""What `dig +short +identify` adds."""
_COMMAND = re.compile(
    r"(?:\S*[$#%>] +)?(k?dig|drill|delv|host|nslookup) ++(?!(?:\d+\s+)?(?:IN|DS|DNSKEY)\s+\S+\s+\d)(.*)"
)
_NO_RECORD = re.compile(
    r"\s*(?:#|//|```)"
    r"|(?:Using domain server|Name|Address|Aliases):"
    r"|(?:Server|Non-authoritative answer|Authoritative answers can be found from):"
)
"""A comment in another style, or a heading of `host` or `nslookup`."""
_DIG_OPTION = re.compile(r"@\S+|\+(?!(?:show)?sea|dom|def)\S+|-[46rt]|-p[0-9]+|(?i:in|c?ds|c?dnskey)")
"""The arguments that leave the name as it is. +search and its like do not."""
_PLAIN_NAME = re.compile(r"\w[\w-]*\.[\w.-]*|\.", re.ASCII)
"""It has a dot, since `dig` takes a word such as `mx` or `ch` for a type or a class."""
_QUOTED_OR_COMMENT = re.compile(r'"[^"]*"|\\.|;.*')


def read(text: str, source: str, owner: bytes | None, *, at_means_root: bool = False) -> list[RRset]:
    """Read the RRsets in pasted text. Raises Error.

    A record that lacks its owner takes it from a `dig` command above it, from `$ORIGIN`, or else from `owner`, if the
    caller knows one. With none of those, `at_means_root` says whether the owner `@` is the root or an error.
    """
    records = "\n".join(_as_records(textwrap.dedent(text), source, owner, at_means_root))
    return read_rrsets(io.BytesIO(records.encode("utf-8", "surrogateescape")), source)


def _as_records(text: str, source: str, owner: bytes | None, at_means_root: bool) -> Iterator[str]:
    """Rewrite the text in zone file syntax, line for line, so that an error has the right line number."""
    open_parentheses = 0
    default_owner = names.to_text(owner) if owner else None
    queried_name: str | None = None
    for number, whole_line in enumerate(text.split("\n"), 1):
        line = _IDENTIFY.sub("", whole_line)
        data = _QUOTED_OR_COMMENT.sub("", line)
        if data.upper().startswith("$ORIGIN"):
            default_owner = "@"
            queried_name = None
        place = Place(source, number)
        if open_parentheses > 0:
            yield line
        elif command := _COMMAND.match(line):
            queried_name = _queried_name(command[1], command[2])
            yield ""
            continue
        elif _NO_RECORD.match(line):
            yield ""
            continue
        elif rtype := _type_of_short_form(data):
            name = _require_owner(queried_name or default_owner, place, f"ZONE. {rtype}")
            yield f"{name} {rtype} {line}"
        elif default_owner != "@" and _UNNAMED.match(data):
            yield f"{_require_owner(default_owner, place, 'ZONE.')} {line}"
        elif line.startswith(("@ ", "@\t")):
            origin = "." if default_owner is None and at_means_root else default_owner
            yield _require_owner(origin, place, "ZONE.") + line[1:]
        else:
            yield _FROM_NSLOOKUP.sub(r"\1 TYPE\2 ", _FROM_HOST.sub(r"\1 \2 ", line))
        open_parentheses += data.count("(") - data.count(")")


def _require_owner(owner: str | None, place: Place, start: str) -> str:
    """Return the owner, or raise an Error that tells the user to put `start` in front of the line."""
    if owner is None:
        raise Error(faults.OWNER_MISSING(start=start).at(place))
    return owner


def _queried_name(program: str, arguments: str) -> str | None:
    """The name in a `dig` command that was copied with its output, if the command can mean no other."""
    words = re.sub(r"(?<!\S)-p +", "-p", arguments).split()
    others = [word for word in words if not _DIG_OPTION.fullmatch(word)]
    if program not in ("dig", "kdig") or "+short" not in words:
        return None
    if len(others) != 1 or not _PLAIN_NAME.fullmatch(others[0]):
        return None
    return others[0].removesuffix(".") + "."


def _type_of_short_form(data: str) -> str | None:
    """The type of a line of `dig +short`, which prints only the RDATA. None for any other line."""
    if _SHORT_RRSIG.match(data):
        return "RRSIG"
    looks_like_ds = _SHORT_DS.fullmatch(data)
    if _SHORT_DNSKEY.match(data):
        # A DS of algorithm 3 can start as a DNSKEY does, but has a digest type next, and goes on in hex.
        is_ds = looks_like_ds and data.split()[2] in ("1", "2", "4")
        return "DS" if is_ds else "DNSKEY"
    return "DS" if looks_like_ds else None

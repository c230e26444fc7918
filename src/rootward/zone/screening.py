"""Keep the secrets of a file that was given as a master file out of the findings about it."""

import re
from collections.abc import Iterable, Iterator

from rootward.findings import secrecy
from rootward.findings.model import Finding
from rootward.wire import rtypes
from rootward.zone.decoding import Block

_SPACE = r"[^\S\n]+"
_TYPE = "|".join(rtypes.BY_MNEMONIC)
_USUAL_TYPE = r"(?i:soa|ns|cname|aaaa|mx|txt|ds|dnskey|a(?=\s+[0-9]))"
"""In lower case, the other types are too like the words of a passphrase."""
RECORDS = secrecy.Language(
    "DNS records",
    re.compile(
        r"^[ \t\ufeff]*\$(?i:ORIGIN|TTL|INCLUDE|GENERATE)\b"
        rf"|^[^\s;#=:]*{_SPACE}(?:in{_SPACE})?(?:[0-9]\w*{_SPACE})?(?:in{_SPACE})?"
        rf"(?:IN|TYPE[0-9]+|{_TYPE}|{_USUAL_TYPE})(?!\S)",
        re.MULTILINE,
    ),
)


class SecretScreen:
    """Notes which files have no record at all, as their blocks go by."""

    def __init__(self) -> None:
        self._recordless: dict[str, str] = {}
        """The first block of each such file, by the file's name."""

    def watching(self, file: str, blocks: Iterator[Block]) -> Iterator[Block]:
        """Pass the blocks on, looking at them until one has a record."""
        for block in blocks:
            if RECORDS.line.search(block.text):
                self._recordless.pop(file, None)
                yield block
                break
            self._recordless.setdefault(file, block.text)
            yield block
        yield from blocks

    def applied_to(self, findings: Iterable[Finding]) -> list[Finding]:
        """The findings, with those about a file that has no record replaced by ones that quote no secret."""
        kept = list(findings)
        for file, text in self._recordless.items():
            about_file = [finding for finding in kept if finding.place and finding.place.file == file]
            kept = [finding for finding in kept if finding not in about_file]
            kept += secrecy.for_wrong_kind(about_file, text, RECORDS)
        return kept

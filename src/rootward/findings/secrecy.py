"""Keep secrets out of findings. Any file can be given in the place of any other, so every reader must expect one.

A reader that quotes lines passes its findings through `screened`. A message that repeats a setting's value or an
argument goes through `redacted`.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from rootward.findings.files import SYNTAX
from rootward.findings.model import Finding, Place

_SECRET_LINES = {
    "a private key": (
        r"PRIVATE KEY(?: BLOCK)?-----"
        r"|^[ \t]*(?:Private-key-format|PrivateKey|PrivateExponent|Prime[12]|Exponent[12]|Coefficient|Private_value)\b"
    ),
    "a TSIG key": (
        r"(?<![\w.-])secret[ \t]*(?:[:\"'“]|[ \t][\w+/]{16}|$)"
        r"|\bhmac-[\w.-]{1,30}:\S"
        r"|[ \t]-y[ \t]*[^\s:]+:\S"
        r"|^[ \t]*key(?::|[ \t]+(?!\d+[ \t]+\d+[ \t]|(?:\d+[ \t]+)?IN[ \t]+\w+[ \t])\S)"
        r"|KEY[ \t]+\d+[ \t]+\d+[ \t]+(?:15[7-9]|16[1-5])\b"
    ),
    "a secret": (
        r"(?:secret|passw(?:or)?d|passphrase|\bpin|pin-value)[\"']?[ \t]*[:=>]"
        r"|://[^\s/@:]*:[^\s/]*@"
        r"|^(?:[\w.-]+:)?(?:[A-Za-z0-9+/]{32,}|[A-Za-z0-9+/]+=+)[ \t]*$"
        r"|^(?:\S+[ \t]+){1,2}(?:[A-Za-z0-9+/]{22,}=+|[A-Za-z0-9+/]{64})[ \t]*$"
    ),
}
"""Patterns for the lines that are secret, by the kind of secret."""
_FLAGS = re.IGNORECASE | re.MULTILINE
_SECRET_LINE = re.compile("|".join(_SECRET_LINES.values()), _FLAGS)
_SECRET_VALUE = re.compile(
    r"(pin-value=)[^\s\"]+"
    r"|(://[^\s/@:]*:)[^\s\"]+(?=@)"
    r"|(\bhmac-[\w.-]{1,30}:[^\s:]+:)[^\s\"]+?(?=:? |\"|$)"
    r"|(?<![A-Za-z0-9+/])[A-Za-z0-9+/]{22,}={1,2}(?![\w=])"
    r"|(?<![A-Za-z0-9+/])(?-i:(?=[a-z0-9+/]*[A-Z])(?=[A-Z0-9+/]*[a-z])(?=[A-Za-z+/]*[0-9]))"
    r"(?:[A-Za-z0-9+/]{64,}|[A-Za-z0-9+/]{57}(?=\.\.\.))",
    re.IGNORECASE,
)
"""The last form is Base64 with no padding: a secret for hmac-sha384, or a longer one that a message has cut short."""
_WORD = re.compile(r"[^\W_]{4,}")
_LABELS = frozenset({"secret", "algorithm", "name", "hmac", "sha1", "sha224", "sha256", "sha384", "sha512"})
"""Words that stand beside a secret, and that a message may use as well."""
_PREFIX_LENGTH = 8
"""A message may cut a word short, so only its start is looked for."""


class Language(NamedTuple):
    """The kind of file that a parser expects."""

    content: str
    """What such a file holds, in words, as in "DNS records"."""
    line: re.Pattern[str]
    """Matches a line that is meant to be in this language, even if it is faulty."""


def screened(findings: Iterable[Finding], text: str, language: Language) -> Sequence[Finding]:
    """The findings about a whole text, without whatever they quote that may be secret."""
    if not language.line.search(text):
        return for_wrong_kind(findings, text, language)
    return without_secret_lines(findings, text, language)


def for_wrong_kind(findings: Iterable[Finding], text: str, language: Language) -> list[Finding]:
    """The findings about a text that has no line in the language, with its syntax errors reduced to one.

    Nothing of the text is quoted, since a bare PIN cannot be recognised.
    """
    findings = list(findings)
    others = [_without_line(finding) for finding in findings if finding.code != SYNTAX.code]
    first = next((finding for finding in findings if finding.code == SYNTAX.code), None)
    if first is None:
        return others
    kind = next((kind for kind, pattern in _SECRET_LINES.items() if re.search(pattern, text, _FLAGS)), None)
    reason = f"it seems to hold {kind}" if kind else "it may be secret"
    message = f"this file has no {language.content}, and its text is not shown because {reason}"
    return [replace(_without_line(first), message=message, fix="check that it is the file that you meant."), *others]


def without_secret_lines(findings: Iterable[Finding], text: str, language: Language) -> tuple[Finding, ...]:
    """The findings, quoting only lines that are in the language if the text holds a secret anywhere."""
    findings = tuple(findings)
    if not any(finding.place for finding in findings) or not _SECRET_LINE.search(text):
        return findings
    safe_findings = []
    for finding in findings:
        if _is_harmless(finding.place, language):
            safe_findings.append(finding)
        else:
            safe_findings.append(_without_line(finding))
    return tuple(safe_findings)


def redacted(message: str) -> str:
    """The message, with any PIN, password or TSIG secret hidden."""
    return _SECRET_VALUE.sub(lambda match: "".join(match.groups("")) + "(hidden)", message)


def _is_harmless(place: Place | None, language: Language) -> bool:
    return place is None or bool(language.line.match(place.text) and not _SECRET_LINE.search(place.text))


def _without_line(finding: Finding) -> Finding:
    """The finding without its quoted line. Its message and fix are kept only if they repeat nothing of the line."""
    place = finding.place
    if place is None:
        return finding
    bare = finding.at(Place(place.file, place.line))
    wording = f"{finding.message} {finding.fix}".lower()
    words = set(_WORD.findall(place.text.lower())) - _LABELS
    if not place.culprit and not any(word[:_PREFIX_LENGTH] in wording for word in words):
        return bare
    message = "this line is faulty, and is not shown because it may hold a secret"
    return replace(bare, message=message, fix="correct the line, or remove it if it belongs in another file.")

"""What a finding is, and how many of them are gathered."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

FOLD_ABOVE = 10
"""More findings than this with one code become a single finding with a count."""


class Severity(StrEnum):
    ERROR = "error"
    WARNING = "warning"


def printable(text: str) -> str:
    """Escape whatever a terminal or a log would act on."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    is_undecoded_byte = 0xDC80 <= ord(char) <= 0xDCFF
    return f"\\x{ord(char) & 0xFF:02x}" if is_undecoded_byte else ascii(char)[1:-1]


@dataclass(frozen=True, slots=True)
class Place:
    """A line of a file, and the part of it that is at fault."""

    file: str
    line: int
    text: str = ""
    culprit: str = ""


@dataclass(frozen=True, slots=True)
class Finding:
    """One fault: what it is, where it is, and what to do about it."""

    code: str
    severity: Severity
    name: str
    type: str
    message: str
    fix: str
    rfc: str = ""
    ede: int | None = None
    place: Place | None = None
    count: int = 1

    @property
    def is_error(self) -> bool:
        return self.severity is Severity.ERROR

    def as_error(self) -> "Finding":
        return replace(self, severity=Severity.ERROR)

    def as_warning(self) -> "Finding":
        return replace(self, severity=Severity.WARNING)

    def at(self, place: Place) -> "Finding":
        return replace(self, place=place)

    def to_json(self) -> dict[str, object]:
        fields = ("code", "severity", "name", "type", "message", "fix", "rfc", "ede", "count")
        result: dict[str, object] = {field: getattr(self, field) for field in fields}
        if self.place:
            result |= {"file": self.place.file, "line": self.place.line, "text": printable(self.place.text)}
        return result

    def __str__(self) -> str:
        where = f"{printable(self.place.file)}:{self.place.line}" if self.place else f"{self.name} {self.type}".strip()
        return f"{where}: {self.message}" if where else self.message


CATALOGUE: dict[str, "Fault"] = {}


@dataclass(frozen=True, slots=True)
class Fault:
    """A kind of finding. Calling it with the actual values makes the finding."""

    code: str
    severity: Severity
    message: str
    fix: str
    rfc: str
    ede: int | None

    def __call__(self, name: str = "", rtype: str = "", /, **values: object) -> Finding:
        message = printable(self.message.format(name=name, rtype=rtype, **values))
        fix = printable(self.fix.format(name=name, rtype=rtype, **values))
        return Finding(self.code, self.severity, name, rtype, message, fix, self.rfc, self.ede)


def _register(fault: Fault) -> Fault:
    if CATALOGUE.setdefault(fault.code, fault) is not fault:
        raise ValueError(f"two faults are called {fault.code}")
    return fault


def error(code: str, message: str, fix: str, rfc: str = "", ede: int | None = None) -> Fault:
    return _register(Fault(code, Severity.ERROR, message, fix, rfc, ede))


def warning(code: str, message: str, fix: str, rfc: str = "", ede: int | None = None) -> Fault:
    return _register(Fault(code, Severity.WARNING, message, fix, rfc, ede))


class FindingLog:
    """Gathers findings in bounded memory, folding like ones."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._kept: dict[object, list[Finding]] = {}
        self._counts: Counter[object] = Counter()
        self.extend(findings)

    def add(self, finding: Finding) -> None:
        # Each faulty line needs its own edit, so those are never folded.
        kind = finding if finding.place and finding.is_error else (finding.code, finding.severity)
        self._counts[kind] += finding.count
        kept = self._kept.setdefault(kind, [])
        if len(kept) < FOLD_ABOVE:
            kept.append(finding)

    def extend(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.add(finding)

    def folded(self) -> tuple[Finding, ...]:
        """Errors first, each kind in the order that it was met."""
        result: list[Finding] = []
        for kind, kept in self._kept.items():
            count = self._counts[kind]
            result += [replace(kept[0], count=count)] if count > FOLD_ABOVE else kept
        return tuple(sorted(result, key=lambda finding: not finding.is_error))


def has_errors(findings: Iterable[Finding]) -> bool:
    return any(finding.is_error for finding in findings)

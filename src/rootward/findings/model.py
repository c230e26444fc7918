"""A finding, the catalogue of faults that findings are made from, and a log that gathers them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

FOLD_ABOVE = 10
"""More findings than this with one code become a single finding with a count."""


class Severity(StrEnum):
    """How grave a finding is."""

    ERROR = "error"
    WARNING = "warning"


def printable(text: str) -> str:
    """Escape whatever a terminal or a log would act on."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escape(char) for char in text)


def _escape(char: str) -> str:
    is_undecoded_byte = 0xDC80 <= ord(char) <= 0xDCFF
    if is_undecoded_byte:
        return f"\\x{ord(char) & 0xFF:02x}"
    return ascii(char)[1:-1]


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
    """The Extended DNS Error code (RFC 8914)."""
    place: Place | None = None
    count: int = 1
    """How many like findings this one stands for."""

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
        if self.place:
            return f"{printable(self.place.file)}:{self.place.line}: {self.message}"
        where = f"{self.name} {self.type}".strip()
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
    """Add a fault to the catalogue, as an error. `message` and `fix` are format strings."""
    return _register(Fault(code, Severity.ERROR, message, fix, rfc, ede))


def warning(code: str, message: str, fix: str, rfc: str = "", ede: int | None = None) -> Fault:
    """Add a fault to the catalogue, as a warning. `message` and `fix` are format strings."""
    return _register(Fault(code, Severity.WARNING, message, fix, rfc, ede))


class FindingLog:
    """Gathers findings in bounded memory. Many findings with one code are folded into the first, with a count."""

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._kept: dict[object, list[Finding]] = {}
        self._counts: Counter[object] = Counter()
        self.extend(findings)

    def add(self, finding: Finding) -> None:
        kind: object = finding.code, finding.severity
        if finding.place and finding.is_error:
            kind = finding  # Each faulty line needs its own edit, so those are never folded.
        self._counts[kind] += finding.count
        kept = self._kept.setdefault(kind, [])
        if len(kept) < FOLD_ABOVE:
            kept.append(finding)

    def extend(self, findings: Iterable[Finding]) -> None:
        for finding in findings:
            self.add(finding)

    def folded(self) -> tuple[Finding, ...]:
        """The findings, with errors first, and each kind in the order in which it was first added."""
        result: list[Finding] = []
        for kind, kept in self._kept.items():
            count = self._counts[kind]
            if count > FOLD_ABOVE:
                result.append(replace(kept[0], count=count))
            else:
                result += kept
        return tuple(sorted(result, key=lambda finding: not finding.is_error))


def has_errors(findings: Iterable[Finding]) -> bool:
    return any(finding.is_error for finding in findings)

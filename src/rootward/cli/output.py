"""Print findings, failures, JSON and progress."""

import contextlib
import json
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import TYPE_CHECKING, TextIO

import typer

from rootward.findings.errors import Error
from rootward.findings.model import Finding, Place, printable
from rootward.findings.secrecy import redacted
from rootward.parallel import Workers, available_cores
from rootward.wire import algorithm_numbers, fields, times

if TYPE_CHECKING:
    from rich.progress import Progress

    from rootward.wire.records import Dnskey

FAULTY = 1
"""The exit code for a faulty input or answer."""
UNUSABLE = 2
"""The exit code for wrong usage, a file that cannot be opened, and an internal error."""
_INDENT = " " * 9
_WIDEST_LINE = 120
_LATEST_CULPRIT = 100
_KEPT_BEFORE_CULPRIT = 40
"""A quoted line whose culprit starts after column `_LATEST_CULPRIT` is cut to this many characters before it."""
_STEPS_BEFORE_BAR = 2


def say(text: str) -> None:
    """Tell the user something that is not the command's result, on standard error."""
    print(text, file=sys.stderr)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def findings_as_json(findings: Iterable[Finding]) -> list[object]:
    return [finding.to_json() for finding in findings]


def key_as_json(key: "Dnskey") -> dict[str, object]:
    """The fields of a public key."""
    return {
        "tag": key.tag,
        "algorithm": algorithm_numbers.to_text(key.algorithm),
        "algorithm_number": key.algorithm,
        "flags": key.flags,
        "protocol": key.protocol,
        "public_key": fields.to_base64(key.public_key),
    }


def iso_time(moment: int) -> str:
    """A time as the JSON output has it."""
    return times.to_datetime(moment).isoformat()


@contextlib.contextmanager
def errors_as_json(as_json: bool) -> Iterator[None]:
    """Under --json, print the findings of an Error in the block as the command's result, and exit."""
    try:
        yield
    except Error as error:
        if not as_json:
            raise
        print_json({"ok": False, "findings": findings_as_json(error.findings)})
        sys.exit(FAULTY)


def warn(findings: Iterable[Finding], *, as_json: bool) -> list[Finding]:
    """Print warnings on standard error. Under --json, return them for the command's result instead."""
    if as_json:
        return list(findings)
    print_findings(findings, sys.stderr)
    return []


def coloured(text: str, colour: str, stream: TextIO) -> str:
    """The text in colour, if the stream is a terminal and NO_COLOR is not set."""
    if stream.isatty() and not os.environ.get("NO_COLOR"):
        return typer.style(text, fg=colour, bold=True)
    return text


def plural(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def print_findings(findings: Iterable[Finding], stream: TextIO) -> None:
    for finding in findings:
        print(*_lines_of(finding, stream), sep="\n", file=stream)


def _lines_of(finding: Finding, stream: TextIO) -> list[str]:
    """A finding with a place in a file is laid out like a compiler's message, and any other under a heading."""
    colour = "red" if finding.is_error else "yellow"
    severity = coloured(f"{finding.severity:<7}", colour, stream)
    repeats = ""
    if finding.count > 1:
        repeats = f" (and {finding.count - 1:,} more like it)"
    place = finding.place
    if not place:
        heading = f"{severity}  {finding.code}  {finding.name} {finding.type}".rstrip() + repeats
        return [heading, _INDENT + finding.message, f"{_INDENT}Fix: {finding.fix}"]
    label = "" if finding.is_error else f"{severity} {finding.code}: "
    return [
        f"{printable(place.file)}:{place.line}: {label}{finding.message}{repeats}",
        *_quoted(place),
        f"    Fix: {finding.fix}",
    ]


def _quoted(place: Place) -> list[str]:
    """The line, with its culprit underlined."""
    if not place.text:
        return []
    text = printable(place.text.expandtabs(4).rstrip())
    culprit = printable(place.culprit)
    column = _column_of(culprit, text)
    if column is not None and column > _LATEST_CULPRIT:
        text = "..." + text[column - _KEPT_BEFORE_CULPRIT :]
        column = len("...") + _KEPT_BEFORE_CULPRIT
    if len(text) > _WIDEST_LINE:
        text = text[:_WIDEST_LINE] + "..."
    lines = [text]
    if column is not None:
        lines.append(" " * column + "^" * min(len(culprit), _WIDEST_LINE - column))
    return ["    " + line for line in lines]


def _column_of(culprit: str, text: str) -> int | None:
    """Where the culprit starts in the text, as a whole word if possible. None if it is not there."""
    if not culprit or culprit not in text:
        return None
    as_whole_word = f" {text} ".find(f" {culprit} ")
    if as_whole_word >= 0:
        return as_whole_word
    return text.find(culprit)


def explain_failure(error: Exception) -> int:
    """Print why a command failed, and return its exit code."""
    if isinstance(error, Error):
        print_findings(error.findings, sys.stderr)
        return FAULTY
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        say(printable(redacted(f"rootward: {where}{error.strerror or error}")))
        return UNUSABLE
    if isinstance(error, MemoryError | BrokenExecutor):
        say("rootward: out of memory, or a worker was killed. Nothing was changed. Try fewer --jobs.")
    else:
        # The repr of a UnicodeError has all of the text that was being converted.
        what = f"{type(error).__name__}: {error}" if isinstance(error, UnicodeError) else redacted(repr(error))
        say(printable(f"rootward: internal error: {what}. Please report it; ROOTWARD_DEBUG=1 shows where."))
    return UNUSABLE


@contextlib.contextmanager
def workers(jobs: int | None) -> Iterator[Workers]:
    """Worker processes, with a progress bar if standard error is a terminal."""
    with contextlib.ExitStack() as stack:
        progress = _ProgressBar(stack).update if sys.stderr.isatty() else None
        yield stack.enter_context(Workers(jobs or available_cores(), progress))


class _ProgressBar:
    """A bar that appears only once a task proves to be long, and is removed when `stack` closes."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self._task = ""
        self._bar: Progress | None = None

    def update(self, task: str, done: int, total: int | None) -> None:
        if self._bar is None and done > _STEPS_BEFORE_BAR:
            from rich.console import Console
            from rich.progress import Progress

            self._bar = self._stack.enter_context(
                Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
            )
        if self._bar:
            if task != self._task:
                for old in self._bar.task_ids:
                    self._bar.remove_task(old)
                self._task = task
                self._bar.add_task(task, total=total)
            self._bar.update(self._bar.task_ids[0], completed=done)

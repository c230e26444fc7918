"""Words for people: findings, failures and progress."""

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

if TYPE_CHECKING:
    from rich.progress import Progress

FAULTY, UNUSABLE = 1, 2
_INDENT = " " * 9
_WIDEST_LINE = 120


def say(text: str) -> None:
    print(text, file=sys.stderr)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def coloured(text: str, colour: str, stream: TextIO) -> str:
    return typer.style(text, fg=colour, bold=True) if stream.isatty() and not os.environ.get("NO_COLOR") else text


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def print_findings(findings: Iterable[Finding], stream: TextIO) -> None:
    for finding in findings:
        severity = coloured(f"{finding.severity:<7}", "red" if finding.is_error else "yellow", stream)
        more = f" (and {finding.count - 1:,} more like it)" if finding.count > 1 else ""
        if place := finding.place:
            label = "" if finding.is_error else f"{severity} {finding.code}: "
            lines = [
                f"{printable(place.file)}:{place.line}: {label}{finding.message}{more}",
                *_quoted(place),
                f"    Fix: {finding.fix}",
            ]
        else:
            heading = f"{severity}  {finding.code}  {finding.name} {finding.type}".rstrip() + more
            lines = [heading, _INDENT + finding.message, f"{_INDENT}Fix: {finding.fix}"]
        print(*lines, sep="\n", file=stream)


def _quoted(place: Place) -> list[str]:
    """The line, with its culprit underlined."""
    if not place.text:
        return []
    text, culprit = printable(place.text.expandtabs(4).rstrip()), printable(place.culprit)
    padded = f" {text} ".find(f" {culprit} ")
    start = (padded if padded >= 0 else text.find(culprit)) if culprit else -1
    if start > _WIDEST_LINE - 20:
        text, start = "..." + text[start - 40 :], 43
    shown = text if len(text) <= _WIDEST_LINE else text[:_WIDEST_LINE] + "..."
    marks = [] if start < 0 else [" " * (4 + start) + "^" * min(len(culprit), _WIDEST_LINE - start)]
    return ["    " + shown, *marks]


def explain_failure(error: Exception) -> int:
    """Gives the exit code."""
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
    """With a progress bar on a terminal, once a task proves to be long."""
    with contextlib.ExitStack() as stack:
        bar = _ProgressBar(stack)
        yield stack.enter_context(Workers(jobs or available_cores(), bar.update if sys.stderr.isatty() else None))


class _ProgressBar:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self._task = ""
        self._bar: Progress | None = None

    def update(self, task: str, done: int, total: int | None) -> None:
        if self._bar is None and done > 2:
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

"""What the zone commands share: reading and writing a zone file, and printing a verdict on it."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn, TextIO

import typer

from rootward.cli import options, output
from rootward.files import write_atomically
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.parallel import Workers
from rootward.zone import reader, writer
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report


def read_zone(file: Path, origin: str | None, workers: Workers) -> Zone:
    """Read a zone from a file, or from standard input."""
    apex = options.apex(origin)
    if file == options.STANDARD_STREAM:
        return reader.read_stream(sys.stdin.buffer, "<stdin>", apex, workers)
    return reader.read_file(file, apex, workers)


def report_of(error: ZoneError) -> Report:
    """The report on a file that could not be parsed, which is then printed like any other."""
    return Report(list(error.findings))


def print_zone(zone: Zone, workers: Workers) -> None:
    sys.stdout.buffer.writelines(writer.chunks(zone, workers))
    sys.stdout.buffer.flush()


def write_zone(zone: Zone, path: Path | None) -> None:
    """Write a zone to a file, or to standard output."""
    with output.workers(None) as workers:
        if path is None or path == options.STANDARD_STREAM:
            print_zone(zone, workers)
        else:
            write_atomically(path, writer.chunks(zone, workers))


def conclude(
    zone: Zone | None,
    report: Report,
    if_valid: str,
    stream: TextIO,
    *,
    as_json: bool,
    more_json: Mapping[str, object] | None = None,
) -> NoReturn:
    """Print a report and exit with its code. `if_valid` is what to say after the zone's name if it has no error."""
    if as_json:
        output.print_json(_to_json(zone, report) | dict(more_json or {}))
    else:
        output.print_findings(report.findings, stream)
        subject = zone.origin if zone else "The file"
        print(f"{subject} {_verdict(report.findings, if_valid)}.", file=stream)
    raise typer.Exit(0 if report.ok else output.FAULTY)


def _to_json(zone: Zone | None, report: Report) -> dict[str, object]:
    first_expiration = None
    if report.first_expiration is not None:
        first_expiration = output.iso_time(report.first_expiration)
    return {
        "zone": zone.origin if zone else None,
        "serial": zone.serial if zone else None,
        "ok": report.ok,
        "signatures": report.signatures,
        "first_expiration": first_expiration,
        "findings": output.findings_as_json(report.findings),
    }


def _verdict(findings: list[Finding], if_valid: str) -> str:
    errors = sum(finding.count for finding in findings if finding.is_error)
    warnings = sum(finding.count for finding in findings if not finding.is_error)
    verdict = if_valid
    if errors:
        verdict = f"is faulty: {output.plural(errors, 'error')}"
    if warnings:
        verdict += f", {output.plural(warnings, 'warning')}"
    return verdict

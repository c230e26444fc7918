"""What the zone commands share: reading their file, and giving their verdict."""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TextIO

import typer

from rootward.cli import options, output
from rootward.files import write_atomically
from rootward.findings.errors import ZoneError
from rootward.parallel import Workers
from rootward.wire import names, times
from rootward.zone import reader, writer
from rootward.zone.zone import Zone
from rootward.zonecheck.verify import Report

STANDARD_STREAM = Path("-")


def read_zone(file: Path, origin: str | None, workers: Workers) -> Zone:
    apex = options.parsed(names.from_text, origin, "--origin")
    if file == STANDARD_STREAM:
        return reader.read_stream(sys.stdin.buffer, "<stdin>", apex, workers)
    return reader.read_file(file, apex, workers)


def print_zone(zone: Zone, workers: Workers) -> None:
    sys.stdout.buffer.writelines(writer.chunks(zone, workers))
    sys.stdout.buffer.flush()


def write_zone(zone: Zone, path: Path | None) -> None:
    with output.workers(None) as workers:
        if path is None or path == STANDARD_STREAM:
            print_zone(zone, workers)
        else:
            write_atomically(path, writer.chunks(zone, workers))


def examine(
    file: Path, origin: str | None, workers: Workers, judge: Callable[[Zone], Report]
) -> tuple[Zone | None, Report]:
    """A file that cannot be parsed gives a report like any other."""
    try:
        zone = read_zone(file, origin, workers)
    except ZoneError as error:
        return None, Report(list(error.findings))
    return zone, judge(zone)


def conclude(
    zone: Zone | None,
    report: Report,
    good: str,
    stream: TextIO,
    *,
    as_json: bool,
    more: Mapping[str, object] | None = None,
) -> None:
    if as_json:
        expiry = None if report.first_expiration is None else times.to_datetime(report.first_expiration).isoformat()
        output.print_json(
            {
                "zone": zone.origin if zone else None,
                "serial": zone.serial if zone else None,
                "ok": report.ok,
                "signatures": report.signatures,
                "first_expiration": expiry,
                "findings": [finding.to_json() for finding in report.findings],
                **(more or {}),
            }
        )
    else:
        output.print_findings(report.findings, stream)
        errors = sum(finding.count for finding in report.findings if finding.is_error)
        warnings = sum(finding.count for finding in report.findings) - errors
        verdict = f"is faulty: {output.plural(errors, 'error')}" if errors else good
        noted = f", {output.plural(warnings, 'warning')}" if warnings else ""
        print(f"{zone.origin if zone else 'The file'} {verdict}{noted}.", file=stream)
    raise typer.Exit(0 if report.ok else output.FAULTY)

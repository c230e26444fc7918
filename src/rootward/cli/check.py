"""`rootward check`: find the faults in a zone file."""

import sys
from typing import Annotated

import typer

from rootward.cli import options


def check(
    file: options.ZoneFile,
    origin: options.Origin = None,
    print_zone: Annotated[
        bool, typer.Option("--print", help="Also print the zone in canonical order, one record to a line.")
    ] = False,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Check a zone file's syntax and content, but not its signatures.

    Example: rootward check example.com.zone
    """
    from rootward.cli import output, zones
    from rootward.findings.errors import ZoneError
    from rootward.zonecheck.verify import check_zone

    if print_zone and as_json:
        raise typer.BadParameter("give --print or --json, not both")
    zone = None
    if_valid = ""
    with output.workers(jobs) as workers:
        try:
            zone = zones.read_zone(file, origin, workers)
        except ZoneError as error:
            report = zones.report_of(error)
        else:
            report = check_zone(zone, workers)
            if_valid = f"is valid: serial {zone.serial}, {output.plural(len(zone.nodes), 'name')}"
            if print_zone:
                zones.print_zone(zone, workers)
    stream = sys.stderr if print_zone else sys.stdout
    zones.conclude(zone, report, if_valid, stream, as_json=as_json)

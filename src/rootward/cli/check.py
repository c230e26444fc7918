import sys
from typing import Annotated

import typer

from rootward.cli import options


def check(
    file: options.ZoneFile,
    origin: options.Origin = None,
    print_zone: Annotated[
        bool, typer.Option("--print", help="Write the zone in canonical order, a record a line.")
    ] = False,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Find the faults in a zone file, apart from its signatures.

    Example: rootward check example.com.zone
    """
    from rootward.cli import output, zones
    from rootward.zonecheck.verify import check_zone

    if print_zone and as_json:
        raise typer.BadParameter("give --print or --json, not both")
    with output.workers(jobs) as workers:
        zone, report = zones.examine(file, origin, workers, lambda zone: check_zone(zone, workers))
        if zone and print_zone:
            zones.print_zone(zone, workers)
    good = f"is sound: serial {zone.serial}, {output.plural(len(zone.nodes), 'name')}" if zone else ""
    zones.conclude(zone, report, good, sys.stderr if print_zone else sys.stdout, as_json=as_json)

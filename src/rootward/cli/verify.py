import sys
from typing import Annotated

import typer

from rootward.cli import options


def verify(
    file: options.ZoneFile,
    origin: options.Origin = None,
    anchor: options.Anchors = None,
    expires_within: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Fail if a signature expires within this time, such as 3d.")
    ] = None,
    algorithm_policy: Annotated[
        options.Policy | None, typer.Option(help="Fail on a key outside this policy. [default: only warn]")
    ] = None,
    now: options.Now = None,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Check a zone's signatures, denial chain, digest and content.

    Example: rootward verify example.com.zone.signed --expires-within 3d
    """
    from rootward.cli import output, zones
    from rootward.dnssec import anchors
    from rootward.keys.policy import POLICIES
    from rootward.signer.verify import Demands, verify_zone
    from rootward.wire import times

    moment = options.moment(now)
    demands = Demands(
        anchors.by_zone(anchors.read_files(anchor or (), moment)),
        options.parsed(times.parse_duration, expires_within, "--expires-within"),
        POLICIES[algorithm_policy] if algorithm_policy else None,
    )
    with output.workers(jobs) as workers:
        zone, report = zones.examine(file, origin, workers, lambda zone: verify_zone(zone, moment, workers, demands))
    good = "is not signed, and matches its ZONEMD digest"
    if report.first_expiration is not None:
        until = times.describe_moment(report.first_expiration)
        anchored = " against its trust anchor" if anchor else ""
        good = f"verifies{anchored}: {output.plural(report.signatures, 'signature')}, valid until {until}"
    zones.conclude(zone, report, good, sys.stdout, as_json=as_json)

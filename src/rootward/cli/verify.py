"""`rootward verify`: verify a signed zone file."""

import sys
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.api.zone_verification import Verification
    from rootward.legacy.dialects import Dialect
    from rootward.zone.zone import Zone

_MOST_KEYS_SHOWN = 20


def verify(
    context: typer.Context,
    file: options.ZoneFile,
    origin: options.Origin = None,
    anchor: options.Anchors = None,
    previous: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The version in service. Fail if a cache that mixes the two would be bogus."),
    ] = None,
    expires_within: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Fail if a signature expires within this time, such as 3d.")
    ] = None,
    algorithm_policy: Annotated[
        options.Policy | None,
        typer.Option(help="Fail on a key whose algorithm is outside this policy. [default: only warn]"),
    ] = None,
    dialect: options.Dialect = None,
    now: options.Now = None,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Verify a signed zone file: its signatures, its NSEC or NSEC3 chain, its ZONEMD digest and its content.

    A zone that is signed with KEY, SIG and NXT is recognised, and judged by the rules of its time.

    Example: rootward verify example.com.zone.signed --expires-within 3d
    """
    from rootward.api import zone_verification
    from rootward.cli import ignored_flags, output, zones
    from rootward.findings.errors import ZoneError
    from rootward.wire import times

    zone = None
    with output.workers(jobs) as workers:
        request = zone_verification.VerifyRequest(
            now=options.moment(now),
            anchor_files=anchor or (),
            expires_within=options.parsed(times.parse_span, expires_within, "--expires-within"),
            algorithm_policy=algorithm_policy,
            dialect=options.dialect(dialect),
            read_previous=partial(zones.read_zone, previous, workers=workers) if previous else None,
        )
        try:
            zone = zones.read_zone(file, origin, workers)
        except ZoneError as error:
            result = zone_verification.Verification(zones.report_of(error), request.dialect)
        else:
            result = zone_verification.verify(zone, request, workers)

    report = result.report
    report.findings.extend(ignored_flags.of_verify(context, report, is_legacy=bool(result.dialect)))
    if zone and result.dialect and not as_json:
        _print_keys(zone, result.dialect)
    if_valid = _describe_valid(result, is_anchored=bool(anchor))
    zones.conclude(zone, report, if_valid, sys.stdout, as_json=as_json, more_json={"dialect": result.dialect})


def _describe_valid(result: "Verification", *, is_anchored: bool) -> str:
    """What to say of a zone that has no error, after its name."""
    from rootward.cli import output
    from rootward.findings.legacy import NOT_AUTHENTICATED
    from rootward.wire import times

    report = result.report
    if report.first_expiration is None:
        return "is not signed, and matches its ZONEMD digest"
    validity = f"valid until {times.describe_moment(report.first_expiration)}"
    if any(finding.code == NOT_AUTHENTICATED.code for finding in report.findings):
        return f"is well formed as {result.dialect}, but has Insecure data that no SIG authenticates; {validity}"
    clauses = []
    if result.dialect:
        clauses.append(f" as {result.dialect}, which today's validators take as unsigned")
    if is_anchored:
        clauses.append(" against its trust anchor")
    return f"verifies{','.join(clauses)}: {output.plural(report.signatures, 'signature')}, {validity}"


def _print_keys(zone: "Zone", dialect: "Dialect") -> None:
    """Describe the KEY records of a zone in a dialect."""
    from rootward.legacy.key_records import in_words
    from rootward.zone.nodes import rrsets_of

    lines = in_words(rrsets_of(zone.nodes.packed), dialect)
    for line in islice(lines, _MOST_KEYS_SHOWN):
        print(line)
    not_shown = sum(1 for _ in lines)
    if not_shown:
        print(f"and {not_shown:,} more KEY records")

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.legacy.dialects import Dialect
    from rootward.zone.zone import Zone
    from rootward.zonecheck.verify import Report


def verify(
    context: typer.Context,
    file: options.ZoneFile,
    origin: options.Origin = None,
    anchor: options.Anchors = None,
    previous: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The version before. Fail if caches could not mix the two.")
    ] = None,
    expires_within: Annotated[
        str | None, typer.Option(metavar="SPAN", help="Fail if a signature expires within this time, such as 3d.")
    ] = None,
    algorithm_policy: Annotated[
        options.Policy | None, typer.Option(help="Fail on a key outside this policy. [default: only warn]")
    ] = None,
    dialect: options.Dialect = None,
    now: options.Now = None,
    as_json: options.Json = False,
    jobs: options.Jobs = None,
) -> None:
    """Check a zone's signatures, denial chain, digest and content.

    A zone that is signed with KEY, SIG and NXT is recognised, and judged by the rules of its time.

    Example: rootward verify example.com.zone.signed --expires-within 3d
    """
    from dataclasses import replace
    from itertools import chain

    from rootward.cli import ignored_flags, output, zones
    from rootward.dnssec import anchors
    from rootward.findings.legacy import NOT_AUTHENTICATED
    from rootward.findings.model import FindingLog
    from rootward.keys.policy import POLICIES
    from rootward.legacy import boot, dialects, versions
    from rootward.legacy import verify as legacy
    from rootward.rollover import version_check
    from rootward.wire import times
    from rootward.zonecheck.verify import VerifyOptions, verify_zone

    moment, margin = options.moment(now), options.parsed(times.parse_span, expires_within, "--expires-within")
    old = dialect and dialects.Dialect(dialect)

    def judge(zone: "Zone") -> "Report":
        nonlocal old
        if old := old or (
            dialects.recognise(zone.apex_node()) if algorithm_policy in (None, options.Policy.HISTORIC) else None
        ):
            report = legacy.verify_zone(zone, old, moment, boot.read_files(anchor) if anchor else None, margin)
        else:
            trusted = anchors.by_zone(anchors.read_files(anchor or (), moment, zone.apex))
            report = verify_zone(
                zone, moment, workers, VerifyOptions(trusted, margin, POLICIES.get(algorithm_policy or ""))
            )
        if previous is None:
            return report
        before = zones.read_zone(previous, zone.origin, workers)
        clashes = chain(
            version_check.compare(zone, before, is_anchored=bool(anchor)), versions.compare_keys(zone, before)
        )
        return replace(report, findings=list(FindingLog(chain(clashes, report.findings)).folded()))

    with output.workers(jobs) as workers:
        zone, report = zones.examine(file, origin, workers, judge)
    report.findings.extend(ignored_flags.of_verify(context, report, is_legacy=bool(old)))
    good = "is not signed, and matches its ZONEMD digest"
    if report.first_expiration is not None:
        until = times.describe_moment(report.first_expiration)
        how = (f" as {old}, which today's validators take as unsigned" if old else "") + (
            "," * bool(old) + " against its trust anchor" if anchor else ""
        )
        good = f"verifies{how}: {output.plural(report.signatures, 'signature')}, valid until {until}"
        if any(finding.code == NOT_AUTHENTICATED.code for finding in report.findings):
            good = f"is well formed as {old}, but has Insecure data that no SIG authenticates; valid until {until}"
    if zone and old and not as_json:
        _print_keys(zone, old)
    zones.conclude(zone, report, good, sys.stdout, as_json=as_json, more={"dialect": old})


def _print_keys(zone: "Zone", dialect: "Dialect") -> None:
    from itertools import islice

    from rootward.legacy.key_records import in_words
    from rootward.zone.nodes import rrsets_of

    lines = in_words(rrsets_of(zone.nodes.packed), dialect)
    for line in islice(lines, 20):
        print(line)
    if rest := sum(1 for _ in lines):
        print(f"and {rest:,} more KEY records")

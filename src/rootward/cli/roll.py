"""`rootward roll`: start a rollover, or confirm the DS at the parent."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.keymgr.observed_ds import ObservedDs
    from rootward.keymgr.tasks.roll import RollOutcome


class Role(StrEnum):
    """The values of --role."""

    CSK = "csk"
    KSK = "ksk"
    ZSK = "zsk"


def roll(
    context: typer.Context,
    zone: options.ZoneName,
    keys: options.KeyDirectory = Path("keys"),
    role: Annotated[Role | None, typer.Option(help="Which key to replace. [default: the CSK, or the ZSK]")] = None,
    algorithm: Annotated[
        str | None,
        typer.Option(
            "--algorithm", "-a", metavar="ALGORITHM", help="Roll to keys of this algorithm, by name or number."
        ),
    ] = None,
    emergency: Annotated[
        bool,
        typer.Option("--emergency", help="A key is compromised: replace it as fast as is safe. With no --role, all."),
    ] = False,
    on: Annotated[
        bool | None,
        typer.Option("--on/--off", help="Turn DNSSEC on again, or turn it off once the parent has removed the DS."),
    ] = None,
    ds_seen: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Confirm the DS: a file of all the DS records that the parent now has, or - for standard input.",
        ),
    ] = None,
    check_parent: Annotated[
        bool, typer.Option("--check-parent", help="Confirm the DS by asking the parent's name servers.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the schedule, and change nothing.")] = False,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Start a key rollover, or confirm which DS the parent publishes.

    `sign` or `serve` takes each step once it is safe.

    Example: rootward roll example.com --algorithm ED25519 --dry-run
    """
    from rootward.cli import ignored_flags, managed_zone, output
    from rootward.keymgr.tasks import roll as task
    from rootward.keymgr.tasks.invalid_request import InvalidRequest
    from rootward.keys.policy import POLICIES
    from rootward.wire import algorithm_numbers

    apex = managed_zone.apex_of(zone, keys)
    algorithm_number = options.parsed(algorithm_numbers.from_text, algorithm, "--algorithm")
    if algorithm_number is not None and algorithm_number not in POLICIES[algorithm_policy].algorithms:
        raise typer.BadParameter(f"it is outside the algorithm policy `{algorithm_policy}`", param_hint="--algorithm")
    if on is not None and (role or algorithm_number or emergency):
        raise typer.BadParameter("give --on or --off alone")
    request = task.RollRequest(
        role=role,
        algorithm=algorithm_number,
        is_emergency=emergency,
        dnssec_on=on,
        ds_seen=_read_ds(ds_seen, apex) if ds_seen else None,
        ds_file=ds_seen,
        check_parent=check_parent,
        is_dry_run=dry_run,
    )
    with options.usage_errors(only=InvalidRequest):
        result = task.roll(keys, apex, request, options.moment(now), is_real_time=now is None)

    result.status.findings.extend(ignored_flags.of_roll(context, algorithm_number, result.earlier_algorithms))
    managed_zone.print_status(result.status, as_json=as_json)
    output.say("\n" + _last_line(result.outcome, is_dry_run=dry_run))
    if result.outcome is not task.RollOutcome.RECORDED:
        raise typer.Exit(output.FAULTY)


def _read_ds(path: Path, apex: bytes) -> "ObservedDs":
    from rootward import text_files
    from rootward.keymgr import observed_ds

    is_piped = path == options.STANDARD_STREAM
    text = text_files.read_stream(sys.stdin.buffer, "-") if is_piped else text_files.read(path)
    return observed_ds.from_text(text, path, apex)


def _last_line(outcome: "RollOutcome", *, is_dry_run: bool) -> str:
    from rootward.keymgr.tasks.roll import RollOutcome

    if is_dry_run:
        return "This was a dry run: nothing has changed."
    if outcome is RollOutcome.DS_MISMATCH:
        return "Recorded, but that DS does not match the zone's keys, so new versions are rejected."
    if outcome is RollOutcome.PARENT_UNCLEAR:
        return "The parent's answer was not recorded."
    return "Recorded. Go on signing as usual."

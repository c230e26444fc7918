from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.wire.records import Ds


class Role(StrEnum):
    CSK = "csk"
    KSK = "ksk"
    ZSK = "zsk"


def roll(
    context: typer.Context,
    zone: options.ZoneName,
    keys: options.KeyDirectory = Path("keys"),
    role: Annotated[
        Role | None, typer.Option(help="Which key to replace. [default: the combined key, or the ZSK]")
    ] = None,
    algorithm: Annotated[
        str | None,
        typer.Option("--algorithm", "-a", metavar="A", help="Roll to keys of this algorithm: a name or a number."),
    ] = None,
    emergency: Annotated[
        bool, typer.Option("--emergency", help="A key is compromised: go as fast as is safe.")
    ] = False,
    on: Annotated[
        bool | None, typer.Option("--on/--off", help="Turn DNSSEC off, by way of the parent, or on again.")
    ] = None,
    ds_seen: Annotated[
        Path | None, typer.Option(metavar="FILE", help="All the DS records that the parent now has.")
    ] = None,
    check_parent: Annotated[bool, typer.Option("--check-parent", help="Ask the parent's servers for them.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the schedule, and change nothing.")] = False,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Start a rollover, or tell one what the parent publishes.

    `sign` or `serve` takes each step once it is safe.

    Example: rootward roll example.com --algorithm ED25519 --dry-run
    """
    from rootward.cli import ignored_flags, output, status
    from rootward.findings import rollover as faults
    from rootward.keymgr import manager, operations
    from rootward.keymgr import status as standing
    from rootward.keys.policy import POLICIES
    from rootward.wire import algorithm_numbers

    apex, number = status.apex_of(zone, keys), options.parsed(algorithm_numbers.from_text, algorithm, "--algorithm")
    if number is not None and number not in POLICIES[algorithm_policy].algorithms:
        raise typer.BadParameter(f"it is outside the algorithm policy `{algorithm_policy}`", param_hint="--algorithm")
    is_ordered = bool(role or number or emergency)
    if is_ordered and on is not None:
        raise typer.BadParameter("give --on or --off alone")
    seen = _read_ds(ds_seen, apex) if ds_seen else None
    with manager.opened(keys, apex, options.moment(now), is_real_time=now is None) as keeper:
        operations.check_known(keeper)
        in_use = {key.algorithm for key in keeper.keys if key.dnskey not in keeper.state.retiring}
        loses_ds = bool(seen and not seen[0] and keeper.record.has_seen_ds)
        # A resolver shows what is left of a TTL, so a file's can only lengthen the wait.
        state = keeper.with_ds(keeper.state, seen[0], max(seen[1], keeper.policy.ds_ttl)) if seen else keeper.state
        state = keeper.after_asking_parent(state) if check_parent else state
        if on is not None:
            state = operations.turn(keeper, state, off=not on)
        elif is_ordered or not (seen or check_parent):
            state = operations.roll(keeper, state, role, number, is_emergency=emergency)
            with options.usage_errors():
                state = operations.with_successors(keeper, state, is_rehearsal=dry_run)
        if not dry_run:
            keeper.must_save(state)
    found = standing.of(keeper, state)
    found = found._replace(findings=[one for one in found.findings if one.code != faults.NEVER_SIGNED.code])
    if loses_ds and not state.is_off:
        found.findings.append(faults.DS_FILE_EMPTY(keeper.name, "DS", path=ds_seen))
    found.findings.extend(ignored_flags.of_roll(context, number, in_use))
    status.show(keeper, found, as_json=as_json)
    codes, last = {finding.code for finding in found.findings}, "Recorded. Go on signing as usual."
    if faults.DS_MISMATCH.code in codes:
        last = "Recorded, but that DS does not fit the zone's keys, so new versions are held back."
    elif faults.PARENT_UNCLEAR.code in codes:
        last = "The parent's answer was not recorded."
    output.say("\nThis was a dry run: nothing has changed." if dry_run else f"\n{last}")
    if codes & {faults.DS_MISMATCH.code, faults.PARENT_UNCLEAR.code}:
        raise typer.Exit(output.FAULTY)


def _read_ds(path: Path, apex: bytes) -> "tuple[list[Ds], int]":
    """With their TTL, or 0. Only a blank file says that the parent has none: a failed `dig` leaves comments."""
    import sys

    from rootward import text_files
    from rootward.dnssec import pasted
    from rootward.findings import rollover as faults
    from rootward.findings.errors import Error
    from rootward.wire import names, rtypes
    from rootward.wire.records import Ds

    text = text_files.read_stream(sys.stdin.buffer, "-") if str(path) == "-" else text_files.read(path)
    rrsets = pasted.read(text, str(path), apex)
    own = [rrset for rrset in rrsets if (rrset.owner.lower(), rrset.rtype) == (apex, rtypes.DS) and rrset.rdatas]
    if text.strip() and not own:
        raise Error(faults.DS_FILE(names.to_text(apex), "DS", path=path))
    return [Ds.from_wire(data) for rrset in own for data in rrset.rdatas], own[0].ttl if own else 0

"""What the commands that manage keys share: their ZONE argument, and printing the status of the zone's keys."""

import sys
from pathlib import Path

import typer

from rootward.cli import options, output
from rootward.findings.model import Finding, has_errors
from rootward.keymgr.status import Status
from rootward.keymgr.tasks import preconditions
from rootward.wire import names, times


def apex_of(zone: str, keys: Path) -> bytes:
    """The value of ZONE. The key directory must exist, and must not have only old keys for that zone."""
    preconditions.check_directory(keys)
    with options.usage_errors():
        apex = names.from_text(zone).lower()
    # A zone file is often named after its zone, so only a name that the directory does not know is a mistake.
    is_zone_file = Path(zone).is_file() and zone.endswith((".zone", ".signed"))
    if is_zone_file and not preconditions.knows_zone(keys, apex):
        raise typer.BadParameter("give the zone's name, not its file", param_hint="ZONE")
    preconditions.refuse_old_keys(keys, apex)
    return apex


def print_status(status: Status, *, as_json: bool) -> None:
    if as_json:
        _print_json(status)
    elif status.signed_at is None:
        _print_never_signed(status)
    else:
        _print_text(status, status.signed_at)


def print_to_do(findings: list[Finding]) -> None:
    print("\nFor you to do:" if findings else "\nThere is nothing for you to do.")
    output.print_findings(findings, sys.stdout)


def _print_json(status: Status) -> None:
    output.print_json(
        {
            "zone": status.zone,
            "ok": not has_errors(status.findings),
            "last_signed": status.signed_at and output.iso_time(status.signed_at),
            "first_expiration": status.first_expiration and output.iso_time(status.first_expiration),
            "keys": [key._asdict() for key in status.keys],
            "timeline": [event._asdict() | {"when": output.iso_time(event.when)} for event in status.timeline],
            "ds": status.ds,
            "findings": output.findings_as_json(status.findings),
        }
    )


def _print_never_signed(status: Status) -> None:
    """Only list the keys. Until a signing shows what each does, a key that is live elsewhere would seem retired."""
    print(f"{status.zone} has not been signed from the directory {status.directory} yet.")
    for key in status.keys:
        print(f"{key.role} {key.tag} ({key.algorithm}) is in the directory.")
    output.print_findings(status.findings, sys.stdout)


def _print_text(status: Status, signed_at: int) -> None:
    if status.first_expiration:
        signed = times.describe_moment(signed_at)
        expires = times.describe_moment(status.first_expiration)
        print(f"{status.zone} was last signed {signed}. Its first signature expires {expires}.\n")
    else:
        print(f"{status.zone} is not signed: DNSSEC has been turned off.\n")

    for key in status.keys:
        print(f"{key.role} {key.tag} ({key.algorithm}) {key.doing}.")
        print(
            f"    DNSKEY {key.dnskey.describe()}; zone signatures {key.signatures.describe()}; DS {key.ds.describe()}"
        )

    if status.timeline:
        print("\nTo come, with the first signing after each moment:")
    else:
        print("\nNo change is planned.")
    for event in status.timeline:
        when = "now" if event.when <= status.now else times.describe_moment(event.when)
        line = f"  {when:<20}  {event.what}"
        if event.awaits_parent:
            line += " (at the earliest: it waits for the parent)"
        print(line)
    print_to_do(status.findings)

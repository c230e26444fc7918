import errno
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.custody.custodian import Custodian
    from rootward.custody.status import Status


def status(
    zone: options.ZoneName,
    keys: options.KeyFolder = Path("keys"),
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 for anything that needs the operator.")] = False,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Say what each key is doing, what happens next, and what you must do.

    It changes nothing. It exits with 1 if the zone is broken or is heading for an outage.

    Example: rootward status example.com
    """
    from rootward.cli import output
    from rootward.custody import status as standing
    from rootward.custody.custodian import Custodian
    from rootward.custody.folder import Folder

    custodian = Custodian(Folder(keys, apex_of(zone, keys)), options.moment(now), is_real_time=now is None)
    found = standing.of(custodian, custodian.state)
    show(custodian, found, as_json=as_json)
    if any(strict or finding.is_error for finding in found.findings):
        raise typer.Exit(output.FAULTY)


def apex_of(zone: str, keys: Path) -> bytes:
    """The folder must exist."""
    from rootward.wire import names

    if not keys.exists():
        raise FileNotFoundError(errno.ENOENT, "No such folder; give the zone's key folder with --keys", str(keys))
    with options.usage_errors():
        apex = names.from_text(zone).lower()
    # A zone file is often named after its zone, so only a name that the folder does not know is a mistake.
    if Path(zone).is_file() and zone.endswith((".zone", ".signed")) and not _is_known(apex, keys):
        raise typer.BadParameter("give the zone's name, not its file", param_hint="ZONE")
    return apex


def _is_known(apex: bytes, keys: Path) -> bool:
    from rootward.custody.folder import Folder
    from rootward.keys import keyfiles

    return Folder(keys, apex).state_path.exists() or any(keyfiles.key_paths(keys, apex))


def show(custodian: "Custodian", found: "Status", *, as_json: bool) -> None:
    from rootward.cli import output
    from rootward.wire import times

    record = custodian.record
    if as_json:
        moments = {"last_signed": record.signed_at, "first_expiration": record.first_expiration}
        output.print_json(
            {
                "zone": custodian.name,
                "ok": not any(finding.is_error for finding in found.findings),
                **{name: moment and times.to_datetime(moment).isoformat() for name, moment in moments.items()},
                "keys": [key._asdict() for key in found.keys],
                "timeline": [e._asdict() | {"when": times.to_datetime(e.when).isoformat()} for e in found.timeline],
                "ds": found.ds,
                "findings": [finding.to_json() for finding in found.findings],
            }
        )
        return
    if record.signed_at is None:
        # What a key does is known only from a signing. A key that is live elsewhere would be shown as retired.
        print(f"{custodian.name} has not been signed from the folder {custodian.folder.path} yet.")
        for key in found.keys:
            print(f"{key.role} {key.tag} ({key.algorithm}) is there.")
        output.print_findings(found.findings, sys.stdout)
        return
    if record.first_expiration:
        signed, expires = map(times.describe_moment, (record.signed_at, record.first_expiration))
        print(f"{custodian.name} was last signed {signed}. Its first signature expires {expires}.\n")
    else:
        print(f"{custodian.name} is not signed: DNSSEC has been turned off.\n")
    for key in found.keys:
        print(f"{key.role} {key.tag} ({key.algorithm}) {key.doing}.")
        print(f"    DNSKEY {key.dnskey}; zone signatures {key.signatures}; DS {key.ds}")
    print("\nTo come, with the first signing after each moment:" if found.timeline else "\nNo change is planned.")
    for event in found.timeline:
        when = "now" if event.when <= custodian.now else times.describe_moment(event.when)
        print(f"  {when:<20}  {event.what}{' (at the earliest: it waits for the parent)' * event.awaits_parent}")
    print("\nFor you to do:" if found.findings else "\nThere is nothing for you to do.")
    output.print_findings(found.findings, sys.stdout)

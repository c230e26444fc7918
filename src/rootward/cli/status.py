import errno
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.findings.model import Finding
    from rootward.keymgr.manager import KeyManager
    from rootward.keymgr.status import Status
    from rootward.server.zone_status import ZoneStatus


def status(
    zone: options.ZoneName,
    keys: options.KeyDirectory = Path("keys"),
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 for anything that needs the operator.")] = False,
    state: options.State = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The server's settings, to find its state directory.")
    ] = None,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Say what each key is doing, what happens next, and what you must do.

    It changes nothing. It exits with 1 if the zone is broken or is heading for an outage.

    Example: rootward status example.com
    """
    from rootward.cli import output
    from rootward.keymgr import ignored_policy
    from rootward.keymgr import status as standing
    from rootward.keymgr.key_directory import KeyDirectory
    from rootward.keymgr.manager import KeyManager
    from rootward.keys import keyfiles
    from rootward.legacy.keyring import has_only_old_keys

    moment = options.moment(now)
    served = _as_served(zone, state, config, moment) if state or config else None
    if served and (not keyfiles.key_paths(keys, served.apex) or has_only_old_keys(keys, served.apex)):
        findings = served.findings
        _show_served(served, as_json=as_json)
    else:
        directory = KeyDirectory(keys, apex_of(zone, keys))
        custodian = KeyManager(directory, moment, is_real_time=now is None, is_lenient=True)
        found = standing.of(custodian, custodian.state)
        findings = found.findings
        findings += [finding for finding in served.findings if finding not in findings] if served else []
        show(custodian, found, as_json=as_json)
        if custodian.keys:
            output.print_findings(ignored_policy.of(custodian, custodian.keys), sys.stderr)
    if any(strict or finding.is_error for finding in findings):
        raise typer.Exit(output.FAULTY)


def _as_served(zone: str, state: Path | None, config: Path | None, now: int) -> "ZoneStatus":
    from rootward.server import zone_status
    from rootward.server.settings import Config
    from rootward.settings import reader as settings
    from rootward.wire import names

    with options.usage_errors():
        apex = names.from_text(zone).lower()
        directory = settings.load(Config, config, {"state": state}).state_directory
    return zone_status.of(directory, apex, now)


def _show_served(served: "ZoneStatus", *, as_json: bool) -> None:
    """For a zone whose keys are elsewhere, or that has none."""
    from rootward.cli import output
    from rootward.wire import names

    name = names.to_text(served.apex)
    if as_json:
        findings = [finding.to_json() for finding in served.findings]
        is_ok = not any(finding.is_error for finding in served.findings)
        output.print_json({"zone": name, "ok": is_ok, "serial": served.serial, "findings": findings})
        return
    print(f"{name} is not served." if served.serial is None else f"{name} is served with serial {served.serial}.")
    if served.is_signed_here:
        print("For its keys, give their directory with --keys.")
    _show_findings(served.findings)


def _show_findings(findings: "list[Finding]") -> None:
    from rootward.cli import output

    print("\nFor you to do:" if findings else "\nThere is nothing for you to do.")
    output.print_findings(findings, sys.stdout)


def check_directory(keys: Path) -> None:
    if not keys.exists():
        raise FileNotFoundError(errno.ENOENT, "No such directory; give the zone's key directory with --keys", str(keys))


def apex_of(zone: str, keys: Path) -> bytes:
    """The directory must exist."""
    from rootward.wire import names

    check_directory(keys)
    with options.usage_errors():
        apex = names.from_text(zone).lower()
    # A zone file is often named after its zone, so only a name that the directory does not know is a mistake.
    if Path(zone).is_file() and zone.endswith((".zone", ".signed")) and not _is_known(apex, keys):
        raise typer.BadParameter("give the zone's name, not its file", param_hint="ZONE")
    refuse_old_keys(keys, apex)
    return apex


def refuse_old_keys(keys: Path, apex: bytes) -> None:
    """For the commands that manage keys."""
    from rootward.findings.errors import Error
    from rootward.findings.legacy import OLD_KEYS_UNMANAGED
    from rootward.legacy.keyring import has_only_old_keys
    from rootward.wire import names

    if has_only_old_keys(keys, apex):
        raise Error(OLD_KEYS_UNMANAGED(names.to_text(apex), directory=keys))


def _is_known(apex: bytes, keys: Path) -> bool:
    from rootward.keymgr.key_directory import KeyDirectory
    from rootward.keys import keyfiles

    return KeyDirectory(keys, apex).state_path.exists() or any(keyfiles.key_paths(keys, apex))


def show(custodian: "KeyManager", found: "Status", *, as_json: bool) -> None:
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
        print(f"{custodian.name} has not been signed from the directory {custodian.directory.path} yet.")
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
    _show_findings(found.findings)

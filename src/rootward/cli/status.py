"""`rootward status`: show a zone's keys, their schedule, and what the operator must do."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.server.zone_status import ZoneStatus


def status(
    zone: options.ZoneName,
    keys: options.KeyDirectory = Path("keys"),
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 for a warning too, such as a DS that you should submit.")
    ] = False,
    state: options.State = None,
    config: options.ServerConfig = None,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Show what each key is doing, what happens next, and what you must do.

    It changes nothing. It exits with 1 if the zone is broken or is heading for an outage. With --state or --config it
    also reports what that server knows of the zone.

    Example: rootward status example.com
    """
    from rootward.cli import managed_zone, output
    from rootward.keymgr.tasks import preconditions
    from rootward.keymgr.tasks.status import read_status

    moment = options.moment(now)
    served = None
    if state or config:
        served = _read_server_status(zone, state, config, moment)

    if served and not preconditions.has_modern_keys(keys, served.apex):
        findings = served.findings
        _print_server_status(served, as_json=as_json)
    else:
        apex = managed_zone.apex_of(zone, keys)
        server_findings = served.findings if served else []
        result = read_status(keys, apex, moment, is_real_time=now is None, server_findings=server_findings)
        findings = result.status.findings
        managed_zone.print_status(result.status, as_json=as_json)
        output.print_findings(result.ignored_settings, sys.stderr)
    if any(strict or finding.is_error for finding in findings):
        raise typer.Exit(output.FAULTY)


def _read_server_status(zone: str, state: Path | None, config: Path | None, now: int) -> "ZoneStatus":
    from rootward.server import zone_status
    from rootward.server.settings import Config
    from rootward.settings import reader as settings
    from rootward.wire import names

    with options.usage_errors():
        apex = names.from_text(zone).lower()
        directory = settings.load(Config, config, {"state": state}).state_directory
    return zone_status.of(directory, apex, now)


def _print_server_status(served: "ZoneStatus", *, as_json: bool) -> None:
    """Print only what the server knows, for a zone whose keys are elsewhere or that has none."""
    from rootward.cli import managed_zone, output
    from rootward.findings.model import has_errors
    from rootward.wire import names

    name = names.to_text(served.apex)
    if as_json:
        is_ok = not has_errors(served.findings)
        findings = output.findings_as_json(served.findings)
        output.print_json({"zone": name, "ok": is_ok, "serial": served.serial, "findings": findings})
        return
    if served.serial is None:
        print(f"{name} is not served.")
    else:
        print(f"{name} is served with serial {served.serial}.")
    if served.is_signed_here:
        print("For its keys, give their directory with --keys.")
    managed_zone.print_to_do(served.findings)

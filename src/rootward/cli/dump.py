"""`rootward dump`: write out a zone from a server's state directory."""

from typing import Annotated

import typer

from rootward.cli import options


def dump(
    context: typer.Context,
    zone: options.ZoneName,
    target: options.Output = None,
    unsigned: Annotated[
        bool, typer.Option("--unsigned", help="Leave out the DNSSEC records that the server's inline signing added.")
    ] = False,
    state: options.State = None,
    config: options.ServerConfig = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the zone's name and serial as JSON. It needs --output.")
    ] = False,
) -> None:
    """Write the version of a zone that a server holds, as a zone file.

    The server may be running.

    Example: rootward dump example.com --unsigned --output example.com.zone
    """
    from rootward.cli import ignored_flags, output, zones
    from rootward.server.settings import Config
    from rootward.server.state_directory import stored_zone
    from rootward.settings import reader as settings
    from rootward.wire import names

    if as_json and target in (None, options.STANDARD_STREAM):
        raise typer.BadParameter("--json needs the zone to go to a file: give --output")
    with output.errors_as_json(as_json):
        with options.usage_errors():
            apex = names.from_text(zone)
            directory = settings.load(Config, config, {"state": state}).state_directory
        stored = stored_zone(directory, apex, unsigned=unsigned)
        findings = ignored_flags.of_dump(context, stored)
        zones.write_zone(stored, target)
    if as_json:
        output.print_json(
            {
                "zone": stored.origin,
                "serial": stored.serial,
                "ok": True,
                "output": str(target),
                "findings": output.findings_as_json(findings),
            }
        )

from typing import Annotated

import typer

from rootward.cli import options


def dump(
    context: typer.Context,
    zone: Annotated[str, typer.Argument(metavar="ZONE", help="The zone's name.")],
    output: options.ZoneOutput = None,
    unsigned: Annotated[bool, typer.Option("--unsigned", help="Leave out what the server's signing added.")] = False,
    state: options.State = None,
    config: options.Config = None,
) -> None:
    """Write the version of a zone that a server holds, as a zone file.

    The server may be running.

    Example: rootward dump example.com --unsigned --output example.com.zone
    """
    from rootward.cli import ignored_flags, zones
    from rootward.server.settings import Config
    from rootward.server.state_directory import stored_zone
    from rootward.settings import reader as settings
    from rootward.wire import names

    with options.usage_errors():
        apex, directory = names.from_text(zone), settings.load(Config, config, {"state": state}).state_directory
    stored = stored_zone(directory, apex, unsigned=unsigned)
    ignored_flags.of_dump(context, stored)
    zones.write_zone(stored, output)

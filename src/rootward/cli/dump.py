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
    from rootward import config as settings
    from rootward.cli import ignored_flags, zones
    from rootward.server.serve_config import Config
    from rootward.server.state import stored_zone
    from rootward.wire import names

    with options.usage_errors():
        apex, folder = names.from_text(zone), settings.load(Config, config, {"state": state}).state_folder
    stored = stored_zone(folder, apex, unsigned=unsigned)
    ignored_flags.of_dump(context, stored)
    zones.write_zone(stored, output)

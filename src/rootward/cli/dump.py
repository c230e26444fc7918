from pathlib import Path
from typing import Annotated

import typer

from rootward.cli import options


def dump(
    zone: Annotated[str, typer.Argument(metavar="ZONE", help="The zone's name.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-f", metavar="FILE", help="Where to write. [default: standard output]")
    ] = None,
    unsigned: Annotated[bool, typer.Option("--unsigned", help="Leave out what the server's signing added.")] = False,
    state: options.State = None,
    config: options.Config = None,
) -> None:
    """Write the version of a zone that a server holds, as a zone file.

    The server may be running.

    Example: rootward dump example.com --unsigned --output example.com.zone
    """
    from rootward.cli import output as words
    from rootward.cli import zones
    from rootward.files import write_atomically
    from rootward.server import config as settings
    from rootward.server.serve_config import Config
    from rootward.server.state import stored_zone
    from rootward.wire import names
    from rootward.zone import writer

    with options.usage_errors():
        apex, folder = names.from_text(zone), settings.load(Config, config, {"state": state}).state_folder
    held = stored_zone(folder, apex, unsigned=unsigned)
    with words.workers(None) as workers:
        if output is None or output == zones.STANDARD_STREAM:
            zones.print_zone(held, workers)
        else:
            write_atomically(output, writer.chunks(held, workers))

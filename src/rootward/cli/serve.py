from pathlib import Path
from typing import Annotated

import typer

from rootward.cli import options

_PORT = 5300


def serve(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Zone files, signed or not.")],
    listen: Annotated[
        list[str] | None, typer.Option(metavar="ADDR:PORT", help=f"May be repeated. [default: 127.0.0.1:{_PORT}]")
    ] = None,
    origin: options.Origin = None,
    now: options.Now = None,
) -> None:
    """Answer for zones over UDP and TCP, until SIGTERM or Ctrl-C.

    Example: rootward serve example.com.zone.signed --listen 127.0.0.1:5300 --listen [::1]:5300
    """
    import asyncio

    from rootward.authority.authority import Authority
    from rootward.cli import output
    from rootward.server import config, daemon, zones
    from rootward.wire import names

    if origin and len(files) > 1:
        raise typer.BadParameter("it can name the zone of one file only", param_hint="--origin")
    with options.usage_errors():
        chosen = config.load(config.Daemon, None, {"listen": listen})
    apex, moment = options.parsed(names.from_text, origin, "--origin"), options.moment(now)
    daemon.prepare(chosen)
    with output.workers(None) as workers:
        authority = Authority([zones.load(file, apex, moment, workers) for file in files])
    process = daemon.Daemon(chosen, _PORT, list)

    async def work() -> None:
        async with daemon.listening(lambda query, _, tcp: authority.handle(query, tcp=tcp), process.endpoints[0]):
            await asyncio.Event().wait()

    process.run({"worker 1": work})

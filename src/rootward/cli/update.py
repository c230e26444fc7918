import sys
from pathlib import Path
from typing import Annotated

import typer

from rootward.cli import options


def update(
    context: typer.Context,
    script: Annotated[
        Path | None,
        typer.Argument(metavar="[SCRIPT]", help="In nsupdate's language. [default: standard input]", readable=False),
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tcp: Annotated[bool, typer.Option("--tcp", "-v", help="Do not try UDP.")] = False,
    now: options.Now = None,
) -> None:
    """Send dynamic updates, signed with SIG(0) or TSIG.

    It reads the whole script first, and stops at the first update that fails.

    Example: rootward update changes.txt --key Klaptop.example.com.+013+12345.private
    """
    from rootward.api.updating import send_update
    from rootward.cli import ignored_flags, output
    from rootward.transaction import script as scripts
    from rootward.wire import names
    from rootward.zone import decoding

    credentials, clock = options.credentials(key, server_key), options.running_clock(now)
    is_piped = script is None or str(script) == "-"
    with sys.stdin.buffer if script is None or is_piped else script.open("rb") as stream:
        text = "".join(decoding.decode(stream))
    actions = scripts.read(text, "<stdin>" if is_piped else str(script))
    ignored_flags.of_update(context, actions)
    for action, what in actions:
        if action == "show":
            print(*what.to_lines(), sep="\n")
        elif action == "send":
            if what.key and server_key:
                raise typer.BadParameter("it cannot go with the script's TSIG key", param_hint="--server-key")
            zone = send_update(what, credentials._replace(key=what.key or credentials.key), clock, tcp=tcp)
            output.say(f"Updated {names.to_text(zone)}")
        else:
            output.say("The script's last changes were not sent, because no `send` follows them.")

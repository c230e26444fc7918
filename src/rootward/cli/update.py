import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import rootward
from rootward.cli import options

if TYPE_CHECKING:
    from rootward.client.updating import Sent


def update(
    context: typer.Context,
    script: Annotated[
        Path | None,
        typer.Argument(metavar="[SCRIPT]", help="In nsupdate's language. [default: standard input]", readable=False),
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tcp: Annotated[bool, typer.Option("--tcp", "-v", help="Do not try UDP.")] = False,
    dialect: Annotated[
        options.Generation | None, typer.Option(help="rfc2065: take that RFC's keys, and its SIGs on responses.")
    ] = None,
    now: options.Now = None,
) -> None:
    """Send dynamic updates, signed with SIG(0) or TSIG.

    It reads the whole script first, and stops at the first update that fails.

    Example: rootward update changes.txt --key Klaptop.example.com.+013+12345.private
    """
    from rootward import text_files
    from rootward.cli import ignored_flags, output
    from rootward.client.updating import send_update
    from rootward.transaction import script as scripts
    from rootward.wire import names

    credentials, clock = options.credentials(key, server_key, dialect), options.running_clock(now)
    if script is None or str(script) == "-":
        actions = scripts.read(text_files.read_stream(sys.stdin.buffer, "<stdin>"), "<stdin>")
    else:
        actions = scripts.read(text_files.read(script), str(script))
    if not actions:
        output.say("Nothing was sent, because the script has no update.")
    ignored_flags.of_update(context, actions)
    if server_key and any(what.key for action, what in actions if action == "send"):
        raise typer.BadParameter("it cannot go with the script's TSIG key", param_hint="--server-key")
    last: Sent | None = None
    for action, what in actions:
        if action == "show" or (action == "send" and what.is_traced):
            print(*what.to_lines(), sep="\n")
        if action == "send":
            last = send_update(what, credentials._replace(key=what.key or credentials.key), clock, tcp=tcp)
            output.say(f"Updated {names.to_text(last.zone)}")
        if last and (action == "answer" or (action == "send" and what.is_traced)):
            print(_describe(last))
        elif action == "help":
            print(*scripts.USAGE.values(), sep="\n")
        elif action == "version":
            print(f"rootward {rootward.__version__}")
        elif action == "unsent":
            output.say("The script's last changes were not sent, because no `send` follows them.")


def _describe(sent: "Sent") -> str:
    from rootward.wire import message, names

    response = sent.response
    signed = ", signed" if response.signature else ""
    status = message.outcome_to_text(response)
    return f"; answer for {names.to_text(sent.zone)}: status: {status}, id: {response.id}{signed}"

"""`rootward update`: send dynamic updates from an nsupdate script."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import rootward
from rootward.cli import options

if TYPE_CHECKING:
    from rootward.client.updating import Sent
    from rootward.transaction.script import Action


def update(
    context: typer.Context,
    script: Annotated[
        Path | None,
        typer.Argument(
            metavar="[SCRIPT]",
            help="A file of commands in nsupdate's language. [default: standard input]",
            readable=False,
        ),
    ] = None,
    key: options.Key = None,
    server_key: options.ServerKey = None,
    tcp: Annotated[bool, typer.Option("--tcp", "-v", help="Send over TCP, without trying UDP first.")] = False,
    dialect: Annotated[
        options.Generation | None,
        typer.Option(help="With rfc2065, accept that RFC's obsolete keys, and its SIGs on responses."),
    ] = None,
    now: options.Now = None,
) -> None:
    """Send dynamic updates (DDNS), signed with SIG(0) or TSIG.

    It reads the whole script first, and stops at the first update that fails.

    Example: rootward update changes.txt --key Klaptop.example.com.+013+12345.private
    """
    from rootward.cli import ignored_flags, output
    from rootward.client.updating import send_update
    from rootward.transaction import script as scripts
    from rootward.wire import names

    credentials = options.credentials(key, server_key, dialect)
    clock = options.running_clock(now)
    actions = _read_script(script)
    if not actions:
        output.say("Nothing was sent, because the script has no update.")
    ignored_flags.of_update(context, actions)
    if server_key and any(message.key for action, message in actions if action == "send"):
        raise typer.BadParameter("it cannot go with the script's TSIG key", param_hint="--server-key")

    last_sent: Sent | None = None
    for action, message in actions:
        if action == "send":
            if message.is_traced:
                print(*message.to_lines(), sep="\n")
            last_sent = send_update(message, credentials._replace(key=message.key or credentials.key), clock, tcp=tcp)
            output.say(f"Updated {names.to_text(last_sent.zone)}")
            if message.is_traced:
                print(_describe(last_sent))
        elif action == "show":
            print(*message.to_lines(), sep="\n")
        elif action == "answer" and last_sent:
            print(_describe(last_sent))
        elif action == "help":
            print(*scripts.USAGE.values(), sep="\n")
        elif action == "version":
            print(f"rootward {rootward.__version__}")
        elif action == "unsent":
            output.say("The script's last changes were not sent, because no `send` follows them.")


def _read_script(path: Path | None) -> "list[Action]":
    from rootward import text_files
    from rootward.transaction import script

    if path is None or path == options.STANDARD_STREAM:
        return script.read(text_files.read_stream(sys.stdin.buffer, "<stdin>"), "<stdin>")
    return script.read(text_files.read(path), str(path))


def _describe(sent: "Sent") -> str:
    """The server's response, in one line."""
    from rootward.wire import message, names

    response = sent.response
    signed = ", signed" if response.signature else ""
    status = message.outcome_to_text(response)
    return f"; answer for {names.to_text(sent.zone)}: status: {status}, id: {response.id}{signed}"

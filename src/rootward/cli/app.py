"""Put the commands together, and turn every failure into a message and an exit code."""

import os
import sys
from typing import Annotated

import typer

import rootward
from rootward.cli import (
    check,
    ds,
    dump,
    explain,
    keygen,
    lab,
    lookup,
    offline,
    recursor,
    roll,
    serve,
    sign,
    status,
    transfer,
    update,
    verify,
    verify_proof,
)

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    check.check,
    keygen.keygen,
    ds.ds,
    sign.sign,
    verify.verify,
    status.status,
    roll.roll,
    serve.serve,
    dump.dump,
    recursor.recursor,
    lookup.lookup,
    explain.explain,
    verify_proof.verify_proof,
    lab.lab,
    update.update,
    transfer.transfer,
):
    app.command()(command)
app.add_typer(offline.offline, name="offline")


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"rootward {rootward.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """The whole of DNSSEC: make keys, sign and verify zones, serve them, and validate answers.

    Exit codes: 0 good, 1 the input or the answer is faulty, 2 wrong usage or a file that cannot be opened.

    Example: rootward sign example.com.zone
    """


def run() -> None:
    """Run the command line, and exit with its code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="rootward")
    except Exception as error:
        if os.environ.get("ROOTWARD_DEBUG"):
            raise
        from rootward.cli.output import explain_failure

        sys.exit(explain_failure(error))

"""The `rootward` command: a module for each subcommand, which imports its machinery only when it runs."""


def main() -> None:
    """Run the command. Worker processes import this module again, so it imports nothing until then."""
    try:
        from rootward.cli.app import run

        run()
    except KeyboardInterrupt:  # Once a command runs, typer does the same.
        raise SystemExit(130) from None

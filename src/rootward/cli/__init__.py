"""The `rootward` command: a module for each subcommand, which imports its machinery only when it runs."""


def main() -> None:
    """Worker processes import this module again, so it stays empty."""
    from rootward.cli.app import run

    run()

"""`rootward lab`: run a small DNS tree to try things on."""

from pathlib import Path
from typing import Annotated

import typer


def lab(
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="PORT",
            help="The port of the lab's name servers. [default: any free one]",
            show_default=False,
        ),
    ] = 0,
    directory: Annotated[
        Path | None,
        typer.Option(
            "--folder",
            metavar="DIR",
            help="The directory in which to write root.ds and root.hints. [default: a temporary one]",
        ),
    ] = None,
) -> None:
    """Run a small DNS tree on loopback, with healthy and broken zones to try things on.

    It needs no privileges, and stops on Ctrl-C or SIGTERM.

    Example: rootward lab
    """
    import shlex
    import signal
    import tempfile
    import threading

    from rootward.lab.faults import FAULTS
    from rootward.lab.lab import Lab

    stop = threading.Event()
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, lambda *_: stop.set())
    with tempfile.TemporaryDirectory(prefix="rootward-lab-") as scratch, Lab(port=port) as running:
        if directory:
            directory.mkdir(parents=True, exist_ok=True)
        flags = running.flags(directory.absolute() if directory else scratch)
        all_flags = shlex.join(flags)
        anchor_flag = shlex.join(flags[:2])
        dig = f"dig @{running.address} -p {running.port}"
        zones = "\n".join(f"  {name + '.lab':<24}{fault.about}" for name, fault in FAULTS.items())
        print(
            f"""Each zone has the name www:

{zones}

Try these in another terminal:

  {dig} www.healthy.lab +dnssec
  {dig} www.expired.lab
  rootward lookup www.nsec3.lab @{running.recursor} {anchor_flag}
  rootward explain www.wrong-ds.lab {all_flags}
  rootward explain www.rollover.lab --html report.html {all_flags}
  rootward explain www.healthy.lab @{running.address}:{running.stripping_port} {anchor_flag}

The lab is running, with its recursor at {running.recursor}. Ctrl-C stops it.""",
            flush=True,
        )
        while not stop.wait(1):
            pass

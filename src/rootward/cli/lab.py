from pathlib import Path
from typing import Annotated

import typer


def lab(
    port: Annotated[
        int,
        typer.Option(min=0, max=65535, metavar="PORT", help="Of its name servers. [default: any]", show_default=False),
    ] = 0,
    directory: Annotated[
        Path | None,
        typer.Option("--folder", metavar="DIR", help="For root.ds and root.hints. [default: a temporary one]"),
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
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with tempfile.TemporaryDirectory(prefix="rootward-lab-") as scratch, Lab(port=port) as running:
        if directory:
            directory.mkdir(parents=True, exist_ok=True)
        flags = running.flags(directory.absolute() if directory else scratch)
        aimed, anchored, dig = shlex.join(flags), shlex.join(flags[:2]), f"dig @{running.address} -p {running.port}"
        zones = "\n".join(f"  {name + '.lab':<24}{fault.about}" for name, fault in FAULTS.items())
        print(
            f"""Each zone has the name www:

{zones}

Try these in another terminal:

  {dig} www.healthy.lab +dnssec
  {dig} www.expired.lab
  rootward lookup www.nsec3.lab @{running.recursor} {anchored}
  rootward explain www.wrong-ds.lab {aimed}
  rootward explain www.rollover.lab --html report.html {aimed}
  rootward explain www.healthy.lab @{running.address}:{running.stripping_port} {anchored}

The lab is running, with its recursor at {running.recursor}. Ctrl-C stops it.""",
            flush=True,
        )
        while not stop.wait(1):
            pass

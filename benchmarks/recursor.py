"""The recursor beside Unbound, one core each. NSD serves a signed root and its child, on the client's core."""

import argparse
import contextlib
import tempfile
from functools import partial
from pathlib import Path

import zone_generator
from load import Rate, dnsperf, on_the_clients_core, on_the_servers_core, rate_row
from measure import ROOTWARD, compile_rootward, medians, print_table, seconds
from zone_generator import ORIGIN

from rootward import Key
from support import peers
from support.commands import daemon
from support.zones import zone_text

NAMES, CACHED = 40_000, 5000
_UNBOUND = ["num-threads: 1", "msg-cache-size: 64m", "rrset-cache-size: 128m", 'local-zone: "test." nodefault']


def prepare(folder: Path) -> str:
    """Gives the root's DS."""
    root, child = Key.generate("."), Key.generate(ORIGIN)
    zone_generator.write(folder / "bench.zone", NAMES)
    (folder / "root.zone").write_text(zone_text(f"{ORIGIN} NS ns\n{child.ds()}", "."))
    for key, file in ((root, "root.zone"), (child, "bench.zone")):
        key.save(folder / "keys")
        seconds([*ROOTWARD, "sign", file, "--no-verify"], folder)
    questions = [f"{name} A\n" for name in zone_generator.hosts(NAMES)]
    (folder / "cached").write_text("".join(questions[:CACHED]))
    (folder / "new").write_text("".join(questions[CACHED:]))
    (folder / "root.ds").write_text(root.ds())
    return root.ds()


def measure(folder: Path, start: partial, load: str) -> Rate:
    """Each run has a new server, warmed up on the names that are to be cached."""
    with contextlib.ExitStack() as stack:
        with on_the_servers_core():
            server = stack.enter_context(start())
        run = partial(dnsperf, server.pid, server.port, rcode="NOERROR")
        run(folder / "cached", seconds=30, once=True)
        if load == "new":
            return run(folder / "new", seconds=30, once=True)
        run(folder / "cached", seconds=1)
        return run(folder / "cached", seconds=4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = parser.parse_args().rounds
    compile_rootward()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        anchor = prepare(folder)
        on_the_clients_core()
        with peers.nsd({".": folder / "root.zone.signed", ORIGIN: folder / "bench.zone.signed"}) as nsd:
            config = f'anchors = ["root.ds"]\nstate = "."\n[stub]\n"." = ["{nsd}"]\n"{ORIGIN}" = ["{nsd}"]\n'
            (folder / "recursor.toml").write_text(config)
            starts = {
                "ours": partial(daemon, "recursor", "--config", folder / "recursor.toml"),
                "Unbound": partial(peers.unbound, {".": nsd, ORIGIN: nsd}, [anchor], options=_UNBOUND),
            }
            jobs = {
                f"{who} {load}": partial(measure, folder, starts[who], load)
                for load in ("cached", "new")
                for who in starts
            }
            rates = medians(jobs, rounds)
    loads = {"cached": "Cached answers, DO set", "new": "Names never seen, each validated"}
    rows = [
        rate_row(text, rates[f"ours {load}"], {"Unbound": rates[f"Unbound {load}"]}) for load, text in loads.items()
    ]
    print_table(["Load", "Rootward: rate, CPU for each answer", "Beside", "Ratio of rates"], rows)


if __name__ == "__main__":
    main()

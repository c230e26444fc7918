"""The rate of ordinary queries, alone and while 2,000 wrongly signed updates arrive each second.

The sender shares a core with dnsperf and slows it, so it always runs: for the baseline, it floods an unread socket.
"""

import argparse
import contextlib
import multiprocessing
import random
import socket
import tempfile
import threading
import time
from functools import partial
from multiprocessing.synchronize import Event
from pathlib import Path

import zone_generator
from load import Rate, dnsperf, on_the_servers_core, rate_row
from measure import compile_rootward, medians, print_table
from zone_generator import ORIGIN

from rootward import Key, sig0
from support.commands import daemon
from support.serving import update

RATE, BURST, NAMES = 2000, 20, 5000


def flood(port: int, sources: int, wire: bytes, stop: Event) -> None:
    """Each source is a network of its own, within loopback."""
    with contextlib.ExitStack() as opened:
        sockets = [opened.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(sources)]
        for number, sock in enumerate(sockets):
            sock.bind((f"127.1.{number}.1", 0))
        due = time.monotonic()
        while not stop.wait(max(0.0, due - time.monotonic())):
            for _ in range(BURST):
                random.choice(sockets).sendto(random.randbytes(2) + wire[2:], ("127.0.0.1", port))
            due += BURST / RATE


def measure(server, queries: Path, wire: bytes, sources: int, port: int) -> Rate:
    stop = multiprocessing.Event()
    flooder = multiprocessing.Process(target=flood, args=(port, sources, wire, stop))
    flooder.start()
    try:
        return dnsperf(server.pid, server.port, queries, "NOERROR", seconds=2)
    finally:
        stop.set()
        flooder.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    compile_rootward()
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as stack:
        directory, (client, host) = (
            Path(name),
            (Key.generate(f"{label}.{ORIGIN}", role="host") for label in ("client", "ns1")),
        )
        (queries := directory / "queries").write_text("".join(f"{owner} A\n" for owner in zone_generator.hosts(NAMES)))
        keys = ["--update-key", client.save(directory), "--host-key", host.save(directory), "--state", directory]
        with on_the_servers_core():
            server = stack.enter_context(
                daemon("serve", zone_generator.write(directory / "bench.zone", NAMES), "--sign", *keys)
            )
        threading.Thread(target=server.stderr.read, daemon=True).start()
        wire = sig0.sign(update("add new 60 A 192.0.2.9", key=None, zone=ORIGIN), client)
        (dead := stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))).bind(("127.0.0.1", 0))
        loads = {
            "alone": (1, dead.getsockname()[1]),
            "A flood from one network": (1, server.port),
            "A flood from 200 networks": (200, server.port),
        }
        measure(server, queries, wire, *loads["alone"])
        rates = medians({load: partial(measure, server, queries, wire, *aim) for load, aim in loads.items()}, rounds)
    alone = {"with no flood": rates.pop("alone")}
    print_table(
        ["Ordinary queries under", "Rootward", "Beside", "Ratio"],
        [rate_row(load, rate, alone) for load, rate in rates.items()],
    )


if __name__ == "__main__":
    main()

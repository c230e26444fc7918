"""`serve` beside NSD, Knot and BIND, one core each, on the signed benchmark zone."""

import contextlib
import random
import shutil
import socket
import statistics
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import dns.message
import zone_generator
from load import Rate, dnsperf, on_all_cores, on_the_servers_core, rate_row
from measure import ROOTWARD, compile_rootward, medians, megabytes, print_table, row, seconds, zone_arguments
from zone_generator import ORIGIN

from support import peers
from support.commands import daemon, wait_until
from support.serving import key_block, update

_SOA = dns.message.make_query(ORIGIN, "SOA").to_wire()
_PATIENCE = 1800


def exchange(port: int, wire: bytes, timeout: float = 60) -> bytes:
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(timeout)
        sock.connect(("127.0.0.1", port))
        sock.send(wire)
        return sock.recv(4096)


def answers(port: int) -> bool:
    try:
        return exchange(port, _SOA, 0.05)[7] > 0
    except OSError:
        return False


class Bench:
    def __init__(self, directory: Path, names: int) -> None:
        self.directory, self._signed = directory, directory / "bench.zone.signed"
        zone_generator.write(directory / "bench.zone", names)
        seconds([*ROOTWARD, "sign", "bench.zone", "--no-verify"], directory)
        (directory / "admin.key").write_text(key_block("admin"))
        chance, owners = random.Random(0), list(zone_generator.owners(names))
        chance.shuffle(owners)
        (directory / "present").write_text("".join(f"{owner}.{ORIGIN} A\n" for owner in owners))
        absent = ("".join(chance.choices("abcdefghijklmnopqrstuvwxyz", k=12)) for _ in range(1_000_000))
        (directory / "absent").write_text("".join(f"{label}.{ORIGIN} A\n" for label in absent))

    def _start(self, who: str, scratch: Path, *, dynamic: bool) -> contextlib.AbstractContextManager:
        if who == "ours":
            source = [self.directory / "bench.zone", "--sign", "--update-key", self.directory / "admin.key"]
            return daemon(
                "serve", *(source if dynamic else [self._signed]), "--state", self.directory / f"state-{dynamic}"
            )
        if who == "NSD":
            return peers.nsd({ORIGIN: self._signed})
        if who == "Knot":
            return peers.knot(
                scratch, f"zone:\n  - domain: {ORIGIN}\n    file: {self._signed}\n    zonefile-sync: -1\n"
            )
        shutil.copy(self._signed, scratch / "zone")
        signing = f'allow-update {{ key admin; }}; key-directory "{self.directory}/keys";' if dynamic else ""
        return peers.named(
            scratch,
            key_block("admin") + f'zone "{ORIGIN}" {{ type primary; file "zone"; check-integrity no; {signing} }};',
        )

    @contextlib.contextmanager
    def running(self, who: str, *, dynamic: bool = False) -> Iterator:
        """It has `took`, the seconds until its first answer."""
        with tempfile.TemporaryDirectory(dir=self.directory) as scratch, contextlib.ExitStack() as stack:
            starting = self._start(who, Path(scratch), dynamic=dynamic)
            with on_the_servers_core():
                began = time.perf_counter()
                server = stack.enter_context(starting)
            wait_until(partial(answers, server.port), _PATIENCE)
            server.took = time.perf_counter() - began
            yield server

    def measure(self, who: str) -> dict[str, float | Rate]:
        with self.running(who) as server:
            run = partial(dnsperf, server.pid, server.port)
            first = run(self.directory / "present", "NOERROR", seconds=60, once=True)
            present = run(self.directory / "present", "NOERROR", seconds=4)
            absent = run(self.directory / "absent", "NXDOMAIN", seconds=4)
            return {
                "first": first,
                "present": present,
                "absent": absent,
                "memory": megabytes(server.pid),
                "start": server.took,
            }

    def update_milliseconds(self, who: str) -> float:
        """From sending a signed update to getting the new record with its signature."""
        took = []
        if who == "ours" and not (self.directory / "state-True").exists():
            on_all_cores()
            with self._start(who, self.directory, dynamic=True):  # Its first signing is not what is measured.
                pass
        with self.running(who, dynamic=True) as server:
            for _ in range(50):
                label = f"{random.getrandbits(48):x}"
                wire = update(f"add {label} 60 A 192.0.2.9", zone=ORIGIN).to_wire()
                query = dns.message.make_query(f"{label}.{ORIGIN}", "A", want_dnssec=True).to_wire()
                began = time.perf_counter()
                rcode, records = exchange(server.port, wire)[3] & 0xF, exchange(server.port, query)[7]
                took.append(1000 * (time.perf_counter() - began))
                if (rcode, records) != (0, 2):
                    raise SystemExit(f"{who} answered the update with {rcode}, and then gave {records} records")
        return statistics.median(took)


def compare(bench: Bench, rounds: int) -> tuple[list[list[str]], float]:
    with bench.running("ours"):  # It fills its store, so that each later start is a restart.
        pass
    runs: dict[str, list] = {who: [] for who in ("ours", "NSD", "Knot", "BIND")}
    for _ in range(rounds):
        for who, results in runs.items():
            results.append(bench.measure(who))

    def of(figure: str, *beside: str) -> tuple:
        ours, *theirs = (statistics.median_low(run[figure] for run in runs[who]) for who in ("ours", *beside))
        return ours, dict(zip(beside, theirs, strict=True))

    updates = medians({who: partial(bench.update_milliseconds, who) for who in ("ours", "BIND")}, rounds)
    rows = [
        rate_row("The same queries again and again", *of("present", "NSD", "Knot")),
        rate_row("Each name for the first time", *of("first", "NSD", "Knot")),
        rate_row("Random names that do not exist", *of("absent", "BIND")),
        rate_row("The same", *of("absent", "NSD")),
        row("Memory while serving", *of("memory", "BIND"), "MB"),
        row("The same", *of("memory", "Knot"), "MB"),
        row("One signed update, until it is served", updates["ours"], {"BIND": updates["BIND"]}, "ms"),
        row("Restart until the first answer", *of("start", "Knot")),
    ]
    return rows, updates["ours"]


def main() -> None:
    arguments = zone_arguments(__doc__)
    compile_rootward()
    with tempfile.TemporaryDirectory() as directory:
        rows, took = compare(Bench(Path(directory), arguments.names), arguments.rounds)
    if not arguments.no_large:
        with tempfile.TemporaryDirectory() as directory:
            on_all_cores()
            large = Bench(Path(directory), 10 * arguments.names).update_milliseconds("ours")
        rows.append(
            row(f"One signed update, {10 * arguments.names:,} names", large, {f"{arguments.names:,} names": took}, "ms")
        )
    print_table(["Load", "Rootward", "Beside", "Ratio"], rows)


if __name__ == "__main__":
    main()

"""Put a server on one core, and load it with dnsperf from another."""

import contextlib
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from measure import family, peer

_CORES = sorted(os.sched_getaffinity(0))


class Rate(NamedTuple):
    per_second: float
    cpu_microseconds: float

    def __format__(self, _: str) -> str:
        return f"{self.per_second:,.0f}/s, {self.cpu_microseconds:,.1f} µs"


@contextlib.contextmanager
def on_the_servers_core() -> Iterator[None]:
    """What is started inside runs there. All else runs on the client's core."""
    os.sched_setaffinity(0, _CORES[:1])
    try:
        yield
    finally:
        on_the_clients_core()


def on_the_clients_core() -> None:
    os.sched_setaffinity(0, _CORES[1:2])


def on_all_cores() -> None:
    os.sched_setaffinity(0, _CORES)


def cpu_seconds(pid: int) -> float:
    fields = [Path(f"/proc/{member}/stat").read_text().rpartition(")")[2].split() for member in family(pid)]
    return sum(int(row[11]) + int(row[12]) for row in fields) / os.sysconf("SC_CLK_TCK")


def dnsperf(
    pid: int, port: int, queries: Path, rcode: str, *, seconds: int, once: bool = False, mode: str = "udp"
) -> Rate:
    """Every answer must have the code `rcode`."""
    command = [peer("dnsperf"), "-s", "127.0.0.1", "-p", port, "-d", queries, "-D", "-q", 100, "-l", seconds]
    command += ["-m", mode, "-c", 20] * (mode != "udp")
    command += ["-O", f"doh-uri=https://127.0.0.1:{port}/dns-query"] * (mode == "doh")
    before = cpu_seconds(pid)
    report = subprocess.run(list(map(str, command + ["-n", 1] * once)), capture_output=True, text=True).stdout
    used = cpu_seconds(pid) - before
    if not (answered := re.search(rf"Response codes: +{rcode} (\d+) \(100.00%\)\n", report)):
        sys.exit(f"Not every answer was {rcode}:\n{report}")
    return Rate(float(re.findall(r"Queries per second: +(\S+)", report)[0]), 1e6 * used / int(answered[1]))


def rate_row(load: str, ours: Rate, peers: dict[str, Rate]) -> list[str]:
    beside = "; ".join(f"{name} {rate}" for name, rate in peers.items())
    return [load, f"{ours}", beside, f"{ours.per_second / max(rate.per_second for rate in peers.values()):.2f}"]

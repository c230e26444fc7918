"""Time whole processes and weigh them, on Linux."""

import argparse
import compileall
import contextlib
import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import rootward

Figure = TypeVar("Figure")
Command = Sequence[object]
ROOTWARD = [Path(sys.executable).with_name("rootward")]


def zone_arguments(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--names", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-large", action="store_true", help="leave out the zone of ten times the names")
    return parser.parse_args()


def compile_rootward() -> None:
    """An installed package has its bytecode. A checkout may not, and would compile it again in every process."""
    compileall.compile_dir(Path(rootward.__file__).parent, quiet=1)


def peer(program: str) -> str:
    path = shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin")
    return path or sys.exit(f"{program} is not installed; .ci/run lists the packages that the peers come in")


def seconds(command: Command, directory: Path) -> float:
    os.sync()  # Or it would pay for writing out what the last command left in memory.
    start = time.perf_counter()
    done = subprocess.run(list(map(str, command)), cwd=directory, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return time.perf_counter() - start


def peak_megabytes(command: Command, directory: Path) -> float:
    """Sampling takes CPU, so this run is not timed."""
    peak = 0.0
    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), cwd=directory, stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            peak = max(peak, megabytes(process.pid))
            time.sleep(0.05)
    return sys.exit(f"{command} failed") if process.returncode else peak


def family(pid: int) -> list[int]:
    """A process and all of its descendants."""
    children: list[str] = []
    with contextlib.suppress(OSError):
        for task in Path(f"/proc/{pid}/task").iterdir():
            children += (task / "children").read_text().split()
    return [pid, *(member for child in children for member in family(int(child)))]


def megabytes(pid: int) -> float:
    """The proportional set size of a process's family."""
    total = 0
    for member in family(pid):
        with contextlib.suppress(OSError, IndexError):
            total += int(Path(f"/proc/{member}/smaps_rollup").read_text().partition("\nPss:")[2].split()[0])
    return total * 1024 / 1e6


def medians(jobs: Mapping[str, Callable[[], Figure]], rounds: int) -> dict[str, Figure]:
    """The jobs take turns, so that a noisy spell falls on all of them."""
    results: dict[str, list[Figure]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            results[name].append(job())
            print(f"  {name}: {results[name][-1]:.4g}", file=sys.stderr)
    return {name: statistics.median_low(values) for name, values in results.items()}


def row(job: str, ours: float, peers: dict[str, float], unit: str = "s") -> list[str]:
    def show(value: float) -> str:
        return f"{value:,.{0 if unit == 'MB' else 1 if value > 1 else 2}f} {unit}"

    beside = "; ".join(f"{name} {show(value)}" for name, value in peers.items())
    return [job, show(ours), beside, f"{ours / min(peers.values()):.2f}"]


def print_table(heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t: ")
    print(f"\n{model or platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for row in (heading, ["---"] * len(heading), *rows):
        print("|", " | ".join(row), "|")

"""Run many histories on all cores: run.py [HISTORIES [FIRST SEED]]. One that fails is shrunk, and printed."""

import multiprocessing
import sys
import traceback

from simulation.accidents import Accidents
from simulation.steps import Failure, drawn, play, shrunk

_STEPS = 25
_REPORT_EVERY = 500


def simulate(seed):
    """Raises Failure. The same seed gives the same history."""
    world = Accidents()
    play(world, drawn(world, seed, _STEPS))


def _trial(seed):
    try:
        simulate(seed)
    except Failure as failure:
        shortest = shrunk(Accidents, failure)
        place = "".join(traceback.format_tb(shortest.__cause__.__traceback__)[-2:])
        return f"Seed {seed}: {shortest}\n{place}"
    return None


def main(histories=10_000, first_seed=1):
    failed = 0
    with multiprocessing.Pool() as pool:
        reports = pool.imap_unordered(_trial, range(first_seed, first_seed + histories), chunksize=5)
        for done, report in enumerate(reports, 1):
            if report:
                failed += 1
                print(report, flush=True)
            if done % _REPORT_EVERY == 0 or done == histories:
                print(f"{done - failed} passed, {failed} failed", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))

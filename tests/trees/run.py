"""Resolve many trees in simulated time, on all cores: python -m trees.run [TREES [FIRST SEED]]."""

import multiprocessing
import sys
from collections import Counter

from trees.client import FORGERY_ACCEPTED, UNRESOLVED, WRONG_ANSWER
from trees.generator import generate
from trees.simulated import simulate


def tally(results):
    totals = Counter()
    for result in results:
        totals["questions"] += 1
        totals["forged"] += result.truth.is_forged
        totals["must resolve"] += result.truth.must_resolve
        totals["of those, at the first attempt"] += result.truth.must_resolve and result.attempts[0].is_answer
        for fault in (UNRESOLVED, WRONG_ANSWER, FORGERY_ACCEPTED):
            totals[fault] += result.fault == fault
    return totals


def _try_seed(seed):
    try:
        trial = simulate(generate(seed))
    except Exception as error:
        error.add_note(f"Seed {seed}")
        raise
    return tally(trial.results), trial.report() if trial.failures else None


def main(trees=1000, first_seed=1):
    totals = Counter()
    failed = 0
    with multiprocessing.Pool() as pool:
        for counts, report in pool.imap(_try_seed, range(first_seed, first_seed + trees), chunksize=5):
            totals.update(counts)
            if report:
                failed += 1
                print(report, end="\n\n", flush=True)
    print(f"{trees - failed} trees passed, {failed} failed")
    for label, count in totals.items():
        print(f"{count:8,} {label}")
    return failed


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))

"""Resolve many trees with Rootward and Unbound: python -m trees.beside_unbound [TREES [FIRST SEED]].

It runs in a network namespace of its own, which has only loopback, and where Unbound's port 53 needs no privilege.
"""

import asyncio
import multiprocessing
import os
import resource
import sys
import time
from collections import Counter

from support import needs
from trees import comparison

_IN_NAMESPACE = "ROOTWARD_TREES_IN_NAMESPACE"
_WORKERS = 2
_TREES_PER_WORKER = 100
"""At once. A tree spends most of its time waiting for timeouts."""
_START_INTERVAL = 0.2
_TOLERATED_LAG = 0.02


async def _compare_all(seeds):
    totals = Counter()
    places = asyncio.Semaphore(_TREES_PER_WORKER)

    async def compare(seed):
        counts, report = await comparison.compare(seed)
        totals.update(counts)
        if report:
            print(report, end="\n\n", flush=True)
        places.release()

    async with asyncio.TaskGroup() as group:
        for seed in seeds:
            await places.acquire()
            await _until_idle()
            group.create_task(compare(seed))
    return totals


async def _until_idle():
    """A loop that lags would add delays of its own to the tree's."""
    while True:
        started = time.monotonic()
        await asyncio.sleep(_START_INTERVAL)
        if time.monotonic() - started < _START_INTERVAL + _TOLERATED_LAG:
            return


def _work(seeds):
    return asyncio.run(_compare_all(seeds))


def _enter_namespace():
    os.environ[_IN_NAMESPACE] = "1"
    script = f'{needs.peer("ip")} link set lo up && exec "$@"'
    os.execvp("unshare", ["unshare", "-rn", "sh", "-c", script, "sh", sys.executable, *sys.orig_argv[1:]])


def main(trees=1000, first_seed=1):
    if _IN_NAMESPACE not in os.environ:
        _enter_namespace()
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    started = time.monotonic()
    seeds = range(first_seed, first_seed + trees)
    totals = Counter()
    with multiprocessing.Pool(_WORKERS) as pool:
        for counts in pool.map(_work, [seeds[worker::_WORKERS] for worker in range(_WORKERS)]):
            totals.update(counts)
    print(f"{trees:,} trees in {time.monotonic() - started:.0f} s")
    for label in dict.fromkeys([*totals, *comparison.FATAL]):
        print(f"{totals[label]:8,} {label}")
    return any(totals[kind] for kind in comparison.FATAL)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))

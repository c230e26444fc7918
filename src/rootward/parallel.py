"""Spread batches of work over processes, in order and in bounded memory."""

import contextlib
import gc
import os
import signal
import stat
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import chain, islice
from typing import TYPE_CHECKING, Self, TypeVar

if TYPE_CHECKING:
    from concurrent.futures import Future, ProcessPoolExecutor

Batch = TypeVar("Batch")
Result = TypeVar("Result")

Progress = Callable[[str, int, int | None], None]
"""A callback that is told the task's name, how many of its batches are done, and their total if it is known."""

_WORTH_STARTING = 4
"""Fewer batches than this are done sooner than a process starts."""


def unreadable_path() -> str | None:
    """A path that a new worker process needs and that this user may not read, if there is one.

    A worker is a new interpreter, which imports its modules again. A daemon that has left root may be unable to.
    """
    return _unreadable_path(os.geteuid()) if hasattr(os, "geteuid") else None


@cache
def _unreadable_path(_user_id: int) -> str | None:
    """The user's ID is only the cache's key, so that the paths are checked again after a change of user."""
    paths: list[str | None] = [sys.executable]
    with contextlib.suppress(FileNotFoundError):
        paths.append(os.path.join(os.getcwd(), os.curdir))  # A worker changes to it by its full name.
    paths += [getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values())]
    for path in paths:
        if path and _is_forbidden(path):
            return path
    return None


def _is_forbidden(path: str) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError as error:
        return isinstance(error, PermissionError)
    return stat.S_ISREG(mode) and not os.access(path, os.R_OK)


def available_cores() -> int:
    """How many worker processes are worth running. It is 1 if none could be started."""
    if not os.access(sys.executable or "", os.X_OK) or unreadable_path():
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """A pool of `jobs` worker processes.

    Processes are started only when a task is large enough, and never by `fork`.
    """

    def __init__(self, jobs: int = 1, progress: Progress | None = None) -> None:
        self._jobs = jobs
        self._progress = progress
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def map(
        self, function: Callable[[Batch], Result], batches: Iterable[Batch], task: str, total: int | None = None
    ) -> Iterator[Result]:
        """Yield the function's result for each batch, in order. `task` and `total` are for the progress callback."""
        for done, result in enumerate(self._map(function, iter(batches)), 1):
            if self._progress:
                self._progress(task, done, total)
            yield result

    def _map(self, function: Callable[[Batch], Result], batches: Iterator[Batch]) -> Iterator[Result]:
        first_batches = list(islice(batches, _WORTH_STARTING)) if self._jobs > 1 else []
        if len(first_batches) < _WORTH_STARTING:
            yield from map(function, chain(first_batches, batches))
            return
        pool = self._running_pool()
        pending: deque[Future[Result]] = deque()
        for batch in chain(first_batches, batches):
            with _interrupts_blocked():
                pending.append(pool.submit(function, batch))
            if len(pending) > 2 * self._jobs:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def _running_pool(self) -> "ProcessPoolExecutor":
        if self._pool is None:
            import multiprocessing
            from concurrent.futures import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(self._jobs, multiprocessing.get_context("spawn"), _prepare_worker)
        return self._pool


@contextlib.contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Block SIGINT for a while.

    A process started meanwhile inherits the mask, so Ctrl-C cannot reach it while it is still importing.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    gc.set_threshold(100_000)  # Batches make many small objects and hardly any cycles.
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """Wait for the parent to end, and then end this process.

    A worker holds private keys, so it must not outlive a parent that was killed.
    """
    import multiprocessing

    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)

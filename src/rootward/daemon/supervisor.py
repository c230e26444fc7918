"""Run each of a daemon's roles in a process of its own, and replace one that dies."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import time
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NamedTuple, NoReturn

from rootward.findings.errors import Error

Role = Callable[[], Coroutine[Any, Any, None]]
"""The work of one process, which runs until it is cancelled. It ignores SIGHUP unless it adds a handler."""

_log = logging.getLogger(__name__)
_WATCHED = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD}
_RESTART_INTERVAL = 1.0
"""A role is started at most once in this many seconds."""
_TIME_TO_STOP = 10
"""The seconds between SIGTERM and SIGKILL."""
_EXIT_KILLED = 2


class Failed(Exception):
    """Ends a role's process with the exit code that is its argument. The role has already logged why."""


class _Child(NamedTuple):
    """A running process: the name of its role, and when it started by the monotonic clock."""

    name: str
    started: float


def do_nothing() -> None:
    """The default for a callback."""


def run_once(role: Role) -> int:
    """Run a role to its end in a process of its own. Gives the exit code, which is 2 if a signal killed it."""
    lifeline, parents_end = os.pipe()
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _WATCHED)
    pid = os.fork()
    if not pid:
        os.close(parents_end)
        _run_child("loading", role, lifeline)
    try:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
        _, wait_status = os.waitpid(pid, 0)
        exit_code = os.waitstatus_to_exitcode(wait_status)
        if exit_code < 0:
            _log.error("loading was ended by signal %d (%s)", -exit_code, signal.strsignal(-exit_code))
            return _EXIT_KILLED
        return exit_code
    finally:
        os.close(lifeline)
        os.close(parents_end)


class Supervisor:
    """The parent of a daemon's processes. It calls `on_death` before it replaces a process that has died."""

    def __init__(self, roles: Mapping[str, Role], on_death: Callable[[], object] = do_nothing) -> None:
        self._on_death = on_death
        self._roles = roles
        self._children: dict[int, _Child] = {}
        self._lifeline, self._parents_end = os.pipe()

    def run(self, on_start: Callable[[], None], on_hangup: Callable[[], object]) -> None:
        """Start every role, and keep them running until SIGTERM or SIGINT. SIGHUP is passed on to them."""
        signal.signal(signal.SIGCHLD, lambda *_: None)  # Some systems discard a signal that has no handler.
        signal.pthread_sigmask(signal.SIG_BLOCK, _WATCHED)
        gc.freeze()  # The collector would touch, and so copy, the memory that the processes share.
        try:
            for name in self._roles:
                self._start(name)
            on_start()
            while True:
                received = signal.sigwait(_WATCHED)
                if received in (signal.SIGTERM, signal.SIGINT):
                    break
                if received == signal.SIGHUP:
                    on_hangup()
                    self._signal_all(signal.SIGHUP)
                self._replace_dead_children()
        finally:
            self._stop()

    def _start(self, name: str) -> None:
        pid = os.fork()
        if not pid:
            os.close(self._parents_end)
            _run_child(name, self._roles[name], self._lifeline)
        self._children[pid] = _Child(name, time.monotonic())

    def _replace_dead_children(self) -> None:
        for pid in list(self._children):
            has_ended, wait_status = os.waitpid(pid, os.WNOHANG)
            if not has_ended:
                continue
            child = self._children.pop(pid)
            exit_code = os.waitstatus_to_exitcode(wait_status)
            _log.error("%s (process %d) ended with status %d, and is replaced", child.name, pid, exit_code)
            self._on_death()
            time.sleep(max(0.0, child.started + _RESTART_INTERVAL - time.monotonic()))
            self._start(child.name)

    def _signal_all(self, number: int) -> None:
        for pid in self._children:
            os.kill(pid, number)

    def _stop(self) -> None:
        self._signal_all(signal.SIGTERM)
        signal.signal(signal.SIGALRM, lambda *_: self._signal_all(signal.SIGKILL))
        signal.alarm(_TIME_TO_STOP)
        for pid in list(self._children):
            os.waitpid(pid, 0)
            del self._children[pid]
        signal.alarm(0)


def _run_child(name: str, role: Role, lifeline: int) -> NoReturn:
    """Run a role in a process that has just been forked, and then exit."""
    try:
        for number in (signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: None)  # SIG_IGN would discard one that is waiting.
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        gc.set_threshold(50_000, 20, 1000)  # A large cache makes full collections long, and it holds no cycles.
        with asyncio.Runner(loop_factory=_new_loop) as runner:
            runner.run(_until_stopped(role, lifeline))
            os._exit(0)  # Without waiting for threads: what they have not committed is abandoned.
    except Failed as failed:
        os._exit(failed.args[0])
    except BaseException as error:
        cause = str(error) if isinstance(error, Error | OSError) else repr(error)
        _log.error("%s failed: %s", name, cause, exc_info=bool(os.environ.get("ROOTWARD_DEBUG")))
    finally:
        os._exit(1)


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


async def _until_stopped(role: Role, lifeline: int) -> None:
    """Run a role until SIGTERM. The lifeline is a pipe that closes when the supervisor dies, however it dies."""
    loop = asyncio.get_running_loop()
    task = asyncio.ensure_future(role())
    loop.set_exception_handler(lambda _, context: _log.error("%s: %r", context["message"], context.get("exception")))
    loop.add_signal_handler(signal.SIGTERM, task.cancel)
    loop.add_reader(lifeline, os._exit, 1)
    await asyncio.sleep(0)  # The role adds its own handlers first.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _WATCHED)
    with contextlib.suppress(asyncio.CancelledError):
        await task

"""Run each of a daemon's roles in a process of its own, and replace one that dies."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import time
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, NoReturn

from rootward.findings.errors import Error

Role = Callable[[], Coroutine[Any, Any, None]]
"""It runs until it is cancelled. SIGHUP is passed on to it, and is ignored unless it adds a handler."""

_log = logging.getLogger(__name__)
_WATCHED = {signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD}
_SHORTEST_LIFE = 1.0
_TIME_TO_STOP = 10


class Failed(Exception):
    """A role raises it, once it has logged why, to end with that exit code."""


def run_once(role: Role) -> int:
    """In a process of its own. Gives its exit code, which is 2 if a signal killed it."""
    lifeline, held = os.pipe()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _WATCHED)
    if not (pid := os.fork()):
        os.close(held)
        _live("loading", role, lifeline)
    try:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        if status < 0:
            _log.error("loading was ended by signal %d (%s)", -status, signal.strsignal(-status))
            return 2
        return status
    finally:
        os.close(lifeline)
        os.close(held)


class Supervisor:
    """The parent of a daemon's processes. It calls `on_death` before it replaces one."""

    def __init__(self, roles: Mapping[str, Role], on_death: Callable[[], object] = list) -> None:
        self._on_death = on_death
        self._roles = roles
        self._children: dict[int, tuple[str, float]] = {}
        self._lifeline, self._held = os.pipe()

    def run(self, on_start: Callable[[], None], on_hangup: Callable[[], object]) -> None:
        """Until SIGTERM or SIGINT."""
        signal.signal(signal.SIGCHLD, lambda *_: None)  # Some systems discard a signal that has no handler.
        signal.pthread_sigmask(signal.SIG_BLOCK, _WATCHED)
        gc.freeze()  # The collector would touch, and so copy, the memory that the processes share.
        try:
            for name in self._roles:
                self._start(name)
            on_start()
            while (number := signal.sigwait(_WATCHED)) in (signal.SIGCHLD, signal.SIGHUP):
                if number == signal.SIGHUP:
                    on_hangup()
                    self._signal_all(signal.SIGHUP)
                self._replace_the_dead()
        finally:
            self._stop()

    def _start(self, name: str) -> None:
        if pid := os.fork():
            self._children[pid] = name, time.monotonic()
        else:
            os.close(self._held)
            _live(name, self._roles[name], self._lifeline)

    def _replace_the_dead(self) -> None:
        for pid in list(self._children):
            ended, status = os.waitpid(pid, os.WNOHANG)
            if ended:
                name, born = self._children.pop(pid)
                _log.error(
                    "%s (process %d) ended with status %d, and is replaced",
                    name,
                    pid,
                    os.waitstatus_to_exitcode(status),
                )
                self._on_death()
                time.sleep(max(0.0, born + _SHORTEST_LIFE - time.monotonic()))
                self._start(name)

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


def _live(name: str, role: Role, lifeline: int) -> NoReturn:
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
    """The lifeline closes when the supervisor dies, however it does."""
    loop, task = asyncio.get_running_loop(), asyncio.ensure_future(role())
    loop.set_exception_handler(lambda _, about: _log.error("%s: %r", about["message"], about.get("exception")))
    loop.add_signal_handler(signal.SIGTERM, task.cancel)
    loop.add_reader(lifeline, os._exit, 1)
    await asyncio.sleep(0)  # The role adds its own handlers first.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _WATCHED)
    with contextlib.suppress(asyncio.CancelledError):
        await task

"""An event loop that jumps to its next timer instead of sleeping."""

import asyncio
import selectors


class _JumpingSelector(selectors.DefaultSelector):
    """It counts the time that it would have waited."""

    now = 0.0

    def select(self, timeout=None):
        if ready := super().select(0):
            return ready
        if timeout is None:
            raise RuntimeError("deadlock: every task waits, and no timer is set")
        self.now += timeout
        return []


class _SimulatedLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._jumping = _JumpingSelector()
        super().__init__(self._jumping)
        # Rounding must not leave a timer forever a hair ahead, once the time has grown large.
        self._clock_resolution = 1e-6

    def time(self):
        return self._jumping.now


def run(coroutine):
    """Like `asyncio.run`. The loop's `time()` starts at 0. The coroutine must not wait for threads or sockets."""
    with asyncio.Runner(loop_factory=_SimulatedLoop) as runner:
        return runner.run(coroutine)

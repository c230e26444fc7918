"""Run an asynchronous test on asyncio's event loop and on uvloop."""

import asyncio
import functools

import uvloop


def on_both_loops(test):
    """A decorator. Nothing may reach the loop's exception handler, which would print a traceback."""

    @functools.wraps(test)
    def run(**fixtures):
        unhandled = []
        for factory in (asyncio.new_event_loop, uvloop.new_event_loop):
            with asyncio.Runner(loop_factory=factory) as runner:
                runner.get_loop().set_exception_handler(lambda _, context: unhandled.append(context))
                runner.run(asyncio.wait_for(test(**fixtures), 60))
        assert not unhandled

    return run

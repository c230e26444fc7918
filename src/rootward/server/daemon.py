"""Run a handler on sockets until SIGTERM or SIGINT."""

import asyncio
import logging
import signal
import sys
from collections.abc import Sequence

from rootward.net.listen import Endpoint, Handler, Listener

_log = logging.getLogger(__name__)
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def prepare() -> None:
    """Log to standard error, and stop cleanly on a signal that comes while still loading."""
    logging.basicConfig(
        level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%dT%H:%M:%S%z"
    )
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: sys.exit(0))


def run(handler: Handler, endpoints: Sequence[Endpoint]) -> None:
    asyncio.run(_serve(handler, endpoints))
    _log.info("stopped")


async def _serve(handler: Handler, endpoints: Sequence[Endpoint]) -> None:
    stop, listener = asyncio.Event(), Listener(handler)
    for number in _STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    try:
        for endpoint in endpoints:
            await listener.start(endpoint)
            _log.info("listening on %s (UDP and TCP)", endpoint)
        await stop.wait()
    finally:
        listener.close()

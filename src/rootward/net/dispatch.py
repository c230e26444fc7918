"""Pass a query to a handler and its response back, whichever transport the query came by."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any

from rootward import limits
from rootward.net.tls import Session
from rootward.wire import respond
from rootward.wire.message import HEADER, Rcode

Responses = bytes | Generator[bytes, None, None]
"""One response, or over TCP a series of them, as for a zone transfer. An empty response is not sent."""
Reply = Responses | Awaitable[Responses]
"""What a handler returns: the responses at once, or something to await them from."""

Handler = Callable[[bytes, str, bool], Reply]
"""Takes a message, its sender's address and whether it came by TCP."""
SecuredHandler = Callable[[Session, bytes, str, bool], Reply]
"""A handler for queries that came over TLS. It is given the TLS session too."""

_log = logging.getLogger(__name__)
_LOGGED_BYTES = 300


class Dispatcher:
    """What a listener's connections share: the handlers, the tasks that await responses, and the connection limit."""

    def __init__(self, handler: Handler, secured_handler: SecuredHandler | None = None) -> None:
        self.handler = handler
        self.secured_handler = secured_handler
        self.connections: dict[object, Callable[[], object]] = {}
        """Each connection or TLS handshake, with the function that closes it. The longest idle is first."""
        self._tasks: set[asyncio.Future[None]] = set()

    def make_room(self) -> None:
        """Close the connection that has been idle longest, if another would exceed the limit."""
        if len(self.connections) >= limits.TCP_CONNECTIONS.value:
            longest_idle = next(iter(self.connections))
            close = self.connections.pop(longest_idle)
            close()

    def close(self) -> None:
        """Close every connection, and cancel the work in progress."""
        for close in list(self.connections.values()):
            close()
        for task in self._tasks:
            task.cancel()

    @staticmethod
    def answer(handler: Handler, query: bytes, address: str, tcp: bool) -> Reply:
        """Call a handler. If it raises, the reply is SERVFAIL, so that no packet stops the server."""
        try:
            return handler(query, address, tcp)
        except Exception as error:
            return internal_error(query, error)

    def deliver(self, query: bytes, response: Reply, send: Callable[[Responses], None]) -> None:
        """Call `send` with the response, either now or once it has been awaited."""
        if isinstance(response, bytes | Generator):
            send(response)
        else:
            self.spawn(_await_and_send(query, response, send))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run a coroutine as a task, which `close` cancels."""
        task = asyncio.get_running_loop().create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)


async def _await_and_send(query: bytes, pending: Awaitable[Responses], send: Callable[[Responses], None]) -> None:
    try:
        response = await pending
    except Exception as error:
        response = internal_error(query, error)
    send(response)


def internal_error(query: bytes, error: Exception) -> bytes:
    """Log an exception that a handler raised, and make a SERVFAIL response."""
    _log.error("internal error on the query %s: %r", query[:_LOGGED_BYTES].hex(), error)
    if len(query) < HEADER.size:
        return respond.NO_RESPONSE
    return respond.bare_error(query, Rcode.SERVFAIL)

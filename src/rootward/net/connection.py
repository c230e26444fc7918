"""One client's connection, over TCP (RFC 7766) or TLS."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from functools import partial
from typing import cast

from rootward import limits
from rootward.net import scopes
from rootward.net.dispatch import Dispatcher, Responses
from rootward.net.tls import Session

_log = logging.getLogger(__name__)
_BURST = 64
"""The queries that one connection may have answered in one turn of the event loop."""


class Connection(asyncio.Protocol, ABC):
    """What every kind of client connection has: flow control, an idle timeout, and a place in the connection limit.

    Only a whole query counts as activity, so a client that trickles bytes is closed like an idle one.
    """

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher = dispatcher
        self._handler = dispatcher.handler
        self._buffer = bytearray()
        self._pending = 0
        """How many queries await their responses."""
        self._writable = asyncio.Event()
        self._writable.set()
        self._has_ended = False
        """Whether no more is to be read. The connection closes once all that is due has been sent."""
        self._is_secured = False
        self._is_draining = False
        """Whether the buffer is being processed, so that `advance` does not start on it a second time."""
        self._timer: asyncio.TimerHandle | None = None

    @abstractmethod
    def advance(self) -> None:
        """Read and write whatever has become possible. It is called after every event."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._address = scopes.from_socket(transport.get_extra_info("peername") or ("",))
        if secured := transport.get_extra_info("ssl_object"):
            self._is_secured = True
            if handler := self._dispatcher.secured_handler:
                self._handler = partial(handler, Session.of(secured))
        else:
            self._dispatcher.make_room()
        self._mark_active()

    def connection_lost(self, exc: Exception | None) -> None:
        self._dispatcher.connections.pop(self, None)
        if self._timer:
            self._timer.cancel()

    def close(self) -> None:
        self.connection_lost(None)
        if self._is_secured and not self._transport.is_closing():
            self._transport.close()  # This sends TLS's close_notify.
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self.advance()

    def eof_received(self) -> bool:
        self._has_ended = True
        self.advance()
        return not self._is_secured

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()
        self.advance()

    def _dispatch(self, query: bytes, send: Callable[[Responses], None]) -> None:
        self._pending += 1
        reply = self._dispatcher.answer(self._handler, query, self._address, True)
        self._dispatcher.deliver(query, reply, send)

    def _read_or_finish(self, *, has_backlog: bool) -> None:
        """Pause or resume reading, and close the connection if it has ended and nothing more is due."""
        if self._transport.is_closing():
            return
        if has_backlog or self._has_ended:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()
        if self._has_ended and not self._pending and not has_backlog:
            # uvloop cannot abort what is closing, so a client that never reads would keep its socket.
            if self._transport.get_write_buffer_size():
                self._transport.set_write_buffer_limits(0)
            else:
                self._transport.close()

    def _mark_active(self) -> None:
        """Restart the idle timer, and make this the last connection to be closed for lack of room."""
        self.connection_lost(None)
        self._dispatcher.connections[self] = self.close
        self._timer = asyncio.get_running_loop().call_later(limits.TCP_IDLE_TIME.value, self._time_out)

    def _time_out(self) -> None:
        if self._pending:
            self._mark_active()
        else:
            self.close()


class DnsConnection(Connection):
    """DNS over TCP or TLS, where each message follows its length in two bytes (RFC 1035 §4.2.2)."""

    def advance(self) -> None:
        """Answer the queries that have arrived, and read no more while the client is behind."""
        if self._is_draining or self._transport.is_closing():
            return
        self._is_draining = True
        for _ in range(_BURST):
            if self._is_busy() or not self._has_query() or self._transport.is_closing():
                break
            end = 2 + int.from_bytes(self._buffer[:2])
            query = bytes(self._buffer[2:end])
            del self._buffer[:end]
            self._dispatch(query, self._send)
        else:
            asyncio.get_running_loop().call_soon(self.advance)
        self._is_draining = False
        self._read_or_finish(has_backlog=self._has_query())

    def _is_busy(self) -> bool:
        return not self._writable.is_set() or self._pending >= limits.TCP_PIPELINE.value

    def _has_query(self) -> bool:
        return len(self._buffer) >= 2 + int.from_bytes(self._buffer[:2])

    def _send(self, response: Responses) -> None:
        if not isinstance(response, bytes):
            self._dispatcher.spawn(self._stream(response))
            return
        self._pending -= 1
        if self._transport.is_closing():
            return
        if response:
            self._transport.write(len(response).to_bytes(2) + response)
            self._mark_active()
        else:  # The handler drops the query, and so the connection.
            self._has_ended = True
            self._buffer.clear()
        self.advance()

    async def _stream(self, responses: Generator[bytes, None, None]) -> None:
        """Send a zone transfer's messages.

        Each is made only when the client has taken the previous message, and other clients are served in between.
        """
        try:
            with contextlib.closing(responses):
                for response in responses:
                    if self._transport.is_closing():
                        return
                    self._transport.write(len(response).to_bytes(2) + response)
                    self._mark_active()
                    async with asyncio.timeout(limits.TCP_IDLE_TIME.value):
                        await asyncio.sleep(0)
                        await self._writable.wait()
        except Exception as error:
            _log.warning("a transfer to %s broke off: %s", self._address, str(error) or "the client stopped reading")
            self.close()
        self._pending -= 1
        self.advance()

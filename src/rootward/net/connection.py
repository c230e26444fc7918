"""One client's connection, over TCP (RFC 7766) or TLS."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from functools import partial
from typing import TYPE_CHECKING, cast

from rootward import limits
from rootward.net import scopes
from rootward.net.tls import Session

if TYPE_CHECKING:
    from rootward.net.listen import Listener, Responses

_log = logging.getLogger(__name__)
_BURST = 64


class Connection(asyncio.Protocol, ABC):
    """Only a whole query counts as activity, so a client that trickles bytes is closed like an idle one."""

    def __init__(self, listener: "Listener") -> None:
        self._listener, self._handler = listener, listener.handler
        self._buffer = bytearray()
        self._pending = 0
        self._writable = asyncio.Event()
        self._writable.set()
        self._has_ended = self._is_secured = self._is_draining = False
        self._timer: asyncio.TimerHandle | None = None

    @abstractmethod
    def carry_on(self) -> None:
        """Do whatever has become possible."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._address = scopes.from_socket(transport.get_extra_info("peername") or ("",))
        if secured := transport.get_extra_info("ssl_object"):
            self._is_secured = True
            if handler := self._listener.secured_handler:
                self._handler = partial(handler, Session.of(secured))
        else:
            self._listener.make_room()
        self._mark_active()

    def connection_lost(self, exc: Exception | None) -> None:
        self._listener.connections.pop(self, None)
        if self._timer:
            self._timer.cancel()

    def close(self) -> None:
        self.connection_lost(None)
        if self._is_secured and not self._transport.is_closing():
            self._transport.close()  # It sends TLS's farewell.
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self.carry_on()

    def eof_received(self) -> bool:
        self._has_ended = True
        self.carry_on()
        return not self._is_secured

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()
        self.carry_on()

    def _ask(self, query: bytes, send: Callable[["Responses"], None]) -> None:
        self._pending += 1
        self._listener.deliver(query, self._listener.answer(self._handler, query, self._address, True), send)

    def _read_or_finish(self, *, has_backlog: bool) -> None:
        if self._transport.is_closing():
            return
        (self._transport.pause_reading if has_backlog or self._has_ended else self._transport.resume_reading)()
        if self._has_ended and not self._pending and not has_backlog:
            # uvloop cannot abort what is closing, so a client that never reads would keep its socket.
            if self._transport.get_write_buffer_size():
                self._transport.set_write_buffer_limits(0)
            else:
                self._transport.close()

    def _mark_active(self) -> None:
        self.connection_lost(None)
        self._listener.connections[self] = self.close
        self._timer = asyncio.get_running_loop().call_later(limits.TCP_IDLE_TIME.value, self._time_out)

    def _time_out(self) -> None:
        if self._pending:
            self._mark_active()
        else:
            self.close()


class DnsConnection(Connection):
    """Each message follows its length."""

    def carry_on(self) -> None:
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
            self._ask(query, self._send)
        else:
            asyncio.get_running_loop().call_soon(self.carry_on)
        self._is_draining = False
        self._read_or_finish(has_backlog=self._has_query())

    def _is_busy(self) -> bool:
        return not self._writable.is_set() or self._pending >= limits.TCP_PIPELINE.value

    def _has_query(self) -> bool:
        return len(self._buffer) >= 2 + int.from_bytes(self._buffer[:2])

    def _send(self, response: "Responses") -> None:
        if not isinstance(response, bytes):
            self._listener.spawn(self._stream(response))
            return
        self._pending -= 1
        if self._transport.is_closing():
            return
        if response:
            self._transport.write(len(response).to_bytes(2) + response)
            self._mark_active()
        else:
            self._has_ended = True
            self._buffer.clear()
        self.carry_on()

    async def _stream(self, responses: Generator[bytes, None, None]) -> None:
        """Each is made only when the client has taken the last, and other clients are served in between."""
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
        self.carry_on()

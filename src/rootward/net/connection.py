"""One client's TCP connection (RFC 7766)."""

import asyncio
import contextlib
import logging
from collections.abc import Generator
from typing import TYPE_CHECKING, cast

from rootward import limits

if TYPE_CHECKING:
    from rootward.net.listen import Listener, Responses

_log = logging.getLogger(__name__)
_BURST = 64


class Connection(asyncio.Protocol):
    """Only a whole query counts as activity, so a client that trickles bytes is closed like an idle one."""

    def __init__(self, listener: "Listener") -> None:
        self._listener = listener
        self._buffer = bytearray()
        self._pending = 0
        self._writable = asyncio.Event()
        self._writable.set()
        self._is_draining = self._has_ended = False
        self._timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._address = (transport.get_extra_info("peername") or ("",))[0]
        if len(self._listener.connections) >= limits.TCP_CONNECTIONS.value:
            next(iter(self._listener.connections)).close()
        self._mark_active()

    def connection_lost(self, exc: Exception | None) -> None:
        self._listener.connections.pop(self, None)
        if self._timer:
            self._timer.cancel()

    def close(self) -> None:
        self.connection_lost(None)
        self._transport.abort()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        self._drain()

    def eof_received(self) -> bool:
        self._has_ended = True
        self._drain()
        return True

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()
        self._drain()

    def _drain(self) -> None:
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
            self._pending += 1
            self._listener.deliver(query, self._listener.answer(query, self._address, True), self._send)
        else:
            asyncio.get_running_loop().call_soon(self._drain)
        self._is_draining = False
        if self._has_ended:
            if not self._pending and not self._has_query():
                self._transport.close()
        elif not self._transport.is_closing():
            (self._transport.pause_reading if self._has_query() else self._transport.resume_reading)()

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
        if not response:
            self._transport.close()
            return
        self._transport.write(len(response).to_bytes(2) + response)
        self._mark_active()
        self._drain()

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
        self._drain()

    def _mark_active(self) -> None:
        self.connection_lost(None)
        self._listener.connections[self] = None
        self._timer = asyncio.get_running_loop().call_later(limits.TCP_IDLE_TIME.value, self._time_out)

    def _time_out(self) -> None:
        if self._pending:
            self._mark_active()
        else:
            self.close()

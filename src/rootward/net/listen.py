"""Listen on UDP and TCP (RFC 1035 §4.2, RFC 7766), and pass each message to a handler."""

import asyncio
import contextlib
import errno
import logging
import socket
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NamedTuple, cast

from rootward import limits
from rootward.net import batches
from rootward.net.addresses import format_endpoint
from rootward.net.batches import Ancillary, Peer
from rootward.wire import respond
from rootward.wire.message import HEADER, MAX_SIZE, Rcode

Handler = Callable[[bytes, str, bool], bytes | Awaitable[bytes]]
"""Takes a message, its sender's address and whether it came by TCP. An empty response is not sent."""

_log = logging.getLogger(__name__)
_BURST = 64
_RECEIVE_BUFFER = 1 << 20
_ANCILLARY_SIZE = 64
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8 if sys.platform == "linux" else 0)  # Python names it from 3.12.


class Endpoint(NamedTuple):
    udp: socket.socket
    tcp: socket.socket

    def __str__(self) -> str:
        return format_endpoint(*self.udp.getsockname()[:2])


def bind_shared(address: str, port: int, count: int) -> list[Endpoint]:
    """An endpoint for each of several processes. Linux spreads the clients over them; elsewhere they share one."""
    first = bind(address, port)  # On its own, so that it fails if another server is there.
    if count == 1 or sys.platform != "linux":
        return [first] * count
    port = first.udp.getsockname()[1]
    for sock in first:
        sock.close()
    return [bind(address, port, is_shared=True) for _ in range(count)]


def bind(address: str, port: int, *, is_shared: bool = False) -> Endpoint:
    """Port 0 finds one that is free for both protocols."""
    for attempts_left in reversed(range(1 if port else 20)):
        with contextlib.ExitStack() as opened:
            try:
                udp = opened.enter_context(_bound(address, port, socket.SOCK_DGRAM, is_shared))
                tcp = opened.enter_context(_bound(address, udp.getsockname()[1], socket.SOCK_STREAM, is_shared))
            except OSError as error:
                if error.errno == errno.EADDRINUSE and attempts_left:
                    continue
                raise OSError(error.errno, error.strerror, format_endpoint(address, port)) from None
            opened.pop_all()
            break
    return Endpoint(udp, tcp)


def _bound(address: str, port: int, kind: int, is_shared: bool) -> socket.socket:
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind)
    try:
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        else:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
        if is_shared:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind((address, port))
        if kind == socket.SOCK_STREAM:
            sock.listen(limits.TCP_CONNECTIONS.value)
        sock.setblocking(False)
    except OSError:
        sock.close()
        raise
    return sock


class Listener:
    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._endpoints: list[Endpoint] = []
        self._servers: list[asyncio.Server] = []
        self._tasks: set[asyncio.Future[None]] = set()
        self.connections: dict[_Connection, None] = {}
        """The one that has been idle longest is first."""

    async def start(self, endpoint: Endpoint) -> None:
        loop = asyncio.get_running_loop()
        self._endpoints.append(endpoint)
        loop.add_reader(endpoint.udp, self._reader_for(endpoint.udp))
        backlog = limits.TCP_CONNECTIONS.value
        self._servers.append(await loop.create_server(lambda: _Connection(self), sock=endpoint.tcp, backlog=backlog))

    def close(self) -> None:
        for endpoint in self._endpoints:
            asyncio.get_running_loop().remove_reader(endpoint.udp)
            endpoint.udp.close()
        for server in self._servers:
            server.close()
        for connection in list(self.connections):
            connection.close()
        for task in self._tasks:
            task.cancel()

    def _read_datagrams(self, sock: socket.socket) -> None:
        for _ in range(_BURST):
            try:
                query, destination, _flags, peer = sock.recvmsg(MAX_SIZE, _ANCILLARY_SIZE)
            except OSError:
                return
            self.dispatch(query, peer[0], False, partial(_send, sock, peer, destination))

    def dispatch(self, query: bytes, address: str, tcp: bool, send: Callable[[bytes], None]) -> None:
        try:
            response = self._handler(query, address, tcp)
        except Exception as error:  # No packet stops the server.
            response = _failure(query, error)
        self._deliver(query, response, send)

    def _deliver(self, query: bytes, response: bytes | Awaitable[bytes], send: Callable[[bytes], None]) -> None:
        if isinstance(response, bytes):
            send(response)
            return
        task = asyncio.get_running_loop().create_task(_finish(query, response, send))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _reader_for(self, sock: socket.socket) -> Callable[[], None]:
        def defer(query: bytes, response: bytes | Awaitable[bytes], peer: Peer, source: Ancillary) -> None:
            self._deliver(query, response, partial(_send, sock, peer, source))

        _report_destination(sock)
        if batches.IS_AVAILABLE:
            return batches.Batches(sock, self._handler, _failure, defer).serve
        return partial(self._read_datagrams, sock)


def _report_destination(sock: socket.socket) -> None:
    """RFC 2181 §4.1: a socket on a wildcard address must be told which address to answer from."""
    address = sock.getsockname()[0]
    if address == "::":
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif address == "0.0.0.0" and _IP_PKTINFO:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


def _send(sock: socket.socket, peer: Peer, source: Ancillary, response: bytes) -> None:
    if response:
        with contextlib.suppress(OSError):
            sock.sendmsg([response], source, 0, peer)


async def _finish(query: bytes, pending: Awaitable[bytes], send: Callable[[bytes], None]) -> None:
    try:
        response = await pending
    except Exception as error:
        response = _failure(query, error)
    send(response)


def _failure(query: bytes, error: Exception) -> bytes:
    _log.error("internal error on the query %s: %r", query[:300].hex(), error)
    return respond.bare_error(query, Rcode.SERVFAIL) if len(query) >= HEADER.size else respond.NO_RESPONSE


class _Connection(asyncio.Protocol):
    """Only a whole query counts as activity, so a client that trickles bytes is closed like an idle one."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._buffer = bytearray()
        self._pending = 0
        self._is_blocked = self._is_draining = self._has_ended = False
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
        self._is_blocked = True

    def resume_writing(self) -> None:
        self._is_blocked = False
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
            self._listener.dispatch(query, self._address, True, self._send)
        else:
            asyncio.get_running_loop().call_soon(self._drain)
        self._is_draining = False
        if self._has_ended:
            if not self._pending and not self._has_query():
                self._transport.close()
        elif not self._transport.is_closing():
            (self._transport.pause_reading if self._has_query() else self._transport.resume_reading)()

    def _is_busy(self) -> bool:
        return self._is_blocked or self._pending >= limits.TCP_PIPELINE.value

    def _has_query(self) -> bool:
        return len(self._buffer) >= 2 + int.from_bytes(self._buffer[:2])

    def _send(self, response: bytes) -> None:
        self._pending -= 1
        if self._transport.is_closing():
            return
        if not response:
            self._transport.close()
            return
        self._transport.write(len(response).to_bytes(2) + response)
        self._mark_active()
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

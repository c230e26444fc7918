"""Listen on UDP and TCP (RFC 1035 §4.2, RFC 7766), and pass each message to a handler."""

import asyncio
import contextlib
import errno
import logging
import socket
import sys
from collections.abc import Awaitable, Callable, Coroutine, Generator
from functools import partial
from typing import Any, NamedTuple

from rootward import limits
from rootward.net import batches
from rootward.net.addresses import format_endpoint
from rootward.net.batches import Ancillary, Peer
from rootward.net.connection import Connection
from rootward.wire import respond
from rootward.wire.message import HEADER, MAX_SIZE, Rcode

Responses = bytes | Generator[bytes, None, None]
"""An empty response is not sent. Only over TCP can there be a series of them."""
Reply = Responses | Awaitable[Responses]

Handler = Callable[[bytes, str, bool], Reply]
"""Takes a message, its sender's address and whether it came by TCP."""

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
        self.connections: dict[Connection, None] = {}
        """The one that has been idle longest is first."""

    async def start(self, endpoint: Endpoint, *, tcp: bool = True) -> None:
        loop = asyncio.get_running_loop()
        self._endpoints.append(endpoint)
        loop.add_reader(endpoint.udp, self._reader_for(endpoint.udp))
        if not tcp:
            endpoint.tcp.close()
            return
        backlog = limits.TCP_CONNECTIONS.value
        self._servers.append(await loop.create_server(lambda: Connection(self), sock=endpoint.tcp, backlog=backlog))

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
            self.deliver(query, self.answer(query, peer[0], False), partial(_send, sock, peer, destination))

    def answer(self, query: bytes, address: str, tcp: bool) -> Reply:
        try:
            return self._handler(query, address, tcp)
        except Exception as error:  # No packet stops the server.
            return _failure(query, error)

    def deliver(self, query: bytes, response: Reply, send: Callable[[Responses], None]) -> None:
        if isinstance(response, bytes | Generator):
            send(response)
        else:
            self.spawn(_finish(query, response, send))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.get_running_loop().create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    def _reader_for(self, sock: socket.socket) -> Callable[[], None]:
        def defer(query: bytes, response: Reply, peer: Peer, source: Ancillary) -> None:
            self.deliver(query, response, partial(_send, sock, peer, source))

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


def _send(sock: socket.socket, peer: Peer, source: Ancillary, response: Responses) -> None:
    if response and isinstance(response, bytes):
        with contextlib.suppress(OSError):
            sock.sendmsg([response], source, 0, peer)


async def _finish(query: bytes, pending: Awaitable[Responses], send: Callable[[Responses], None]) -> None:
    try:
        response = await pending
    except Exception as error:
        response = _failure(query, error)
    send(response)


def _failure(query: bytes, error: Exception) -> bytes:
    _log.error("internal error on the query %s: %r", query[:300].hex(), error)
    return respond.bare_error(query, Rcode.SERVFAIL) if len(query) >= HEADER.size else respond.NO_RESPONSE

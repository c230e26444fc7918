"""Listen on UDP and TCP (RFC 1035 §4.2, RFC 7766), or on TLS, and pass each message to a handler."""

import asyncio
import contextlib
import errno
import logging
import socket
import ssl
import sys
from collections.abc import Awaitable, Callable, Coroutine, Generator
from functools import partial
from typing import Any, NamedTuple, cast

from rootward import limits
from rootward.net import batches, pktinfo, scopes
from rootward.net.addresses import Url, format_endpoint, format_socket
from rootward.net.batches import Peer
from rootward.net.connection import Connection, DnsConnection
from rootward.net.pktinfo import Ancillary
from rootward.net.tls import Session
from rootward.wire import respond
from rootward.wire.message import HEADER, MAX_SIZE, Rcode

Responses = bytes | Generator[bytes, None, None]
"""An empty response is not sent. Only over TCP can there be a series of them."""
Reply = Responses | Awaitable[Responses]

Handler = Callable[[bytes, str, bool], Reply]
"""Takes a message, its sender's address and whether it came by TCP."""
SecuredHandler = Callable[[Session, bytes, str, bool], Reply]

_log = logging.getLogger(__name__)
_BURST = 64
_RECEIVE_BUFFER = 1 << 20
_ANCILLARY_SIZE = 64


class Endpoint(NamedTuple):
    udp: socket.socket
    tcp: socket.socket

    def __str__(self) -> str:
        return f"{format_socket(self.udp)} (UDP and TCP)"


class SecuredEndpoint(NamedTuple):
    url: Url
    tcp: socket.socket

    def __str__(self) -> str:
        where = format_socket(self.tcp)
        return f"{self.url.scheme}://{where}{self.url.path} (DNS over {self.url.scheme.upper()})"


def bind_shared(address: str, port: int, count: int, url: Url | None = None) -> list[Endpoint | SecuredEndpoint]:
    """An endpoint for each of several processes. Linux spreads the clients over them; elsewhere they share one."""

    def one(is_shared: bool) -> Endpoint | SecuredEndpoint:
        if url:
            return SecuredEndpoint(url, _bound(address, port, socket.SOCK_STREAM, is_shared))
        return bind(address, port, is_shared=is_shared)

    first = one(False)  # On its own, so that it fails if another server is there.
    if count == 1 or sys.platform != "linux":
        return [first] * count
    port = first.tcp.getsockname()[1]
    for sock in first if isinstance(first, Endpoint) else [first.tcp]:
        sock.close()
    return [one(True) for _ in range(count)]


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
                raise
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
        sock.bind(scopes.to_socket(address, port))
        if kind == socket.SOCK_STREAM:
            sock.listen(limits.TCP_CONNECTIONS.value)
        sock.setblocking(False)
    except OSError as error:
        sock.close()
        raise OSError(error.errno, error.strerror, format_endpoint(address, port)) from None
    return sock


class Listener:
    def __init__(self, handler: Handler, secured_handler: SecuredHandler | None = None) -> None:
        self.handler, self.secured_handler = handler, secured_handler
        self._read: list[socket.socket] = []
        self._servers: list[asyncio.Server] = []
        self._tasks: set[asyncio.Future[None]] = set()
        self.connections: dict[object, Callable[[], object]] = {}
        """Each, or its handshake, with what closes it. The one that has been idle longest is first."""

    async def start(self, endpoint: Endpoint, *, tcp: bool = True) -> None:
        loop = asyncio.get_running_loop()
        self._read.append(endpoint.udp)
        loop.add_reader(endpoint.udp, self._reader_for(endpoint.udp))
        if not tcp:
            endpoint.tcp.close()
            return
        backlog = limits.TCP_CONNECTIONS.value
        self._servers.append(await loop.create_server(lambda: DnsConnection(self), sock=endpoint.tcp, backlog=backlog))

    def start_secured(self, endpoint: SecuredEndpoint, context: Callable[[str], ssl.SSLContext]) -> None:
        """It accepts for itself, since the event loop would hide handshakes from the limit on connections."""
        speaker: Callable[[], Connection] = partial(DnsConnection, self)
        if endpoint.url.scheme == "https":
            from rootward.net.http2 import HttpConnection

            speaker = partial(HttpConnection, self, endpoint.url.path)

        def accept() -> None:
            with contextlib.suppress(OSError):
                self.spawn(self._shake_hands(endpoint.tcp.accept()[0], speaker, context(endpoint.url.scheme)))

        self._read.append(endpoint.tcp)
        asyncio.get_running_loop().add_reader(endpoint.tcp, accept)

    async def _shake_hands(
        self, sock: socket.socket, speaker: Callable[[], Connection], context: ssl.SSLContext
    ) -> None:
        loop, patience = asyncio.get_running_loop(), limits.TLS_HANDSHAKE_TIME.value
        self.make_room()
        self.connections[sock] = cast("asyncio.Task[None]", asyncio.current_task()).cancel
        try:
            await loop.connect_accepted_socket(
                speaker, sock, ssl=context, ssl_handshake_timeout=patience, ssl_shutdown_timeout=patience
            )
        except OSError:  # Clear text, a port scan, or a client that does not trust us.
            sock.close()
        finally:
            self.connections.pop(sock, None)

    def make_room(self) -> None:
        if len(self.connections) >= limits.TCP_CONNECTIONS.value:
            self.connections.pop(next(iter(self.connections)))()

    def close(self) -> None:
        for sock in self._read:
            asyncio.get_running_loop().remove_reader(sock)
            sock.close()
        for server in self._servers:
            server.close()
        for close in list(self.connections.values()):
            close()
        for task in self._tasks:
            task.cancel()

    def _read_datagrams(self, sock: socket.socket) -> None:
        for _ in range(_BURST):
            try:
                query, destination, _flags, peer = sock.recvmsg(MAX_SIZE, _ANCILLARY_SIZE)
            except OSError:
                return
            source = pktinfo.for_response(sock.family, destination) if destination else []
            response = self.answer(self.handler, query, scopes.from_socket(peer), False)
            self.deliver(query, response, partial(_send, sock, peer, source))

    @staticmethod
    def answer(handler: Handler, query: bytes, address: str, tcp: bool) -> Reply:
        try:
            return handler(query, address, tcp)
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

        has_pktinfo = pktinfo.enable(sock)
        if batches.IS_AVAILABLE:
            return batches.Batches(sock, self.handler, _failure, defer, has_pktinfo=has_pktinfo).serve
        return partial(self._read_datagrams, sock)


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

"""Listen on UDP and TCP (RFC 1035 §4.2, RFC 7766), or on TLS, and pass each message to a handler."""

import asyncio
import contextlib
import errno
import socket
import ssl
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

from rootward import limits
from rootward.net import batches, pktinfo, scopes
from rootward.net.addresses import Url, format_endpoint, format_socket
from rootward.net.batches import Peer
from rootward.net.connection import Connection, DnsConnection
from rootward.net.dispatch import Dispatcher, Handler, Reply, Responses, SecuredHandler, internal_error
from rootward.net.pktinfo import Ancillary
from rootward.wire.message import MAX_SIZE

__all__ = [
    "Endpoint",
    "Handler",
    "Listener",
    "Reply",
    "Responses",
    "SecuredEndpoint",
    "SecuredHandler",
    "bind",
    "bind_shared",
]

_BURST = 64
"""The datagrams that are read in one turn of the event loop."""
_BIND_ATTEMPTS = 20
_RECEIVE_BUFFER = 1 << 20
_ANCILLARY_SIZE = 64


class Endpoint(NamedTuple):
    """A UDP and a TCP socket that are bound to one address and port."""

    udp: socket.socket
    tcp: socket.socket

    def __str__(self) -> str:
        return f"{format_socket(self.udp)} (UDP and TCP)"


class SecuredEndpoint(NamedTuple):
    """A listening socket for DNS over TLS or HTTPS."""

    url: Url
    tcp: socket.socket

    def __str__(self) -> str:
        where = format_socket(self.tcp)
        return f"{self.url.scheme}://{where}{self.url.path} (DNS over {self.url.scheme.upper()})"


def bind_shared(address: str, port: int, count: int, url: Url | None = None) -> list[Endpoint | SecuredEndpoint]:
    """An endpoint for each of several processes. Linux spreads the clients over them; elsewhere they share one."""

    def bind_one(is_shared: bool) -> Endpoint | SecuredEndpoint:
        if url:
            return SecuredEndpoint(url, _bound_socket(address, port, socket.SOCK_STREAM, is_shared))
        return bind(address, port, is_shared=is_shared)

    first = bind_one(is_shared=False)  # On its own, so that it fails if another server is there.
    if count == 1 or sys.platform != "linux":
        return [first] * count
    port = first.tcp.getsockname()[1]
    if isinstance(first, Endpoint):
        first.udp.close()
    first.tcp.close()
    return [bind_one(is_shared=True) for _ in range(count)]


def bind(address: str, port: int, *, is_shared: bool = False) -> Endpoint:
    """Bind a UDP and a TCP socket to one port. Port 0 finds a port that is free for both protocols."""
    for attempts_left in reversed(range(1 if port else _BIND_ATTEMPTS)):
        with contextlib.ExitStack() as opened:
            try:
                udp = opened.enter_context(_bound_socket(address, port, socket.SOCK_DGRAM, is_shared))
                tcp = opened.enter_context(_bound_socket(address, udp.getsockname()[1], socket.SOCK_STREAM, is_shared))
            except OSError as error:
                if error.errno == errno.EADDRINUSE and attempts_left:
                    continue
                raise
            opened.pop_all()
            break
    return Endpoint(udp, tcp)


def _bound_socket(address: str, port: int, kind: int, is_shared: bool) -> socket.socket:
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


class Listener(Dispatcher):
    """Reads queries from any number of endpoints on the running event loop, and sends the handler's responses."""

    def __init__(self, handler: Handler, secured_handler: SecuredHandler | None = None) -> None:
        super().__init__(handler, secured_handler)
        self._watched_sockets: list[socket.socket] = []
        self._servers: list[asyncio.Server] = []

    async def start(self, endpoint: Endpoint, *, tcp: bool = True) -> None:
        loop = asyncio.get_running_loop()
        self._watched_sockets.append(endpoint.udp)
        loop.add_reader(endpoint.udp, self._reader_for(endpoint.udp))
        if not tcp:
            endpoint.tcp.close()
            return
        backlog = limits.TCP_CONNECTIONS.value
        server = await loop.create_server(lambda: DnsConnection(self), sock=endpoint.tcp, backlog=backlog)
        self._servers.append(server)

    def start_secured(self, endpoint: SecuredEndpoint, context: Callable[[str], ssl.SSLContext]) -> None:
        """Listen for DNS over TLS or HTTPS. `context` gives the current TLS context for a URL's scheme.

        Connections are accepted here, since the event loop would hide handshakes from the limit on connections.
        """
        new_connection: Callable[[], Connection] = partial(DnsConnection, self)
        if endpoint.url.scheme == "https":
            from rootward.net.http2 import HttpConnection

            new_connection = partial(HttpConnection, self, endpoint.url.path)

        def accept() -> None:
            with contextlib.suppress(OSError):
                sock, _ = endpoint.tcp.accept()
                self.spawn(self._shake_hands(sock, new_connection, context(endpoint.url.scheme)))

        self._watched_sockets.append(endpoint.tcp)
        asyncio.get_running_loop().add_reader(endpoint.tcp, accept)

    async def _shake_hands(
        self, sock: socket.socket, new_connection: Callable[[], Connection], context: ssl.SSLContext
    ) -> None:
        loop = asyncio.get_running_loop()
        timeout = limits.TLS_HANDSHAKE_TIME.value
        self.make_room()
        self.connections[sock] = cast("asyncio.Task[None]", asyncio.current_task()).cancel
        try:
            await loop.connect_accepted_socket(
                new_connection, sock, ssl=context, ssl_handshake_timeout=timeout, ssl_shutdown_timeout=timeout
            )
        except OSError:  # Clear text, a port scan, or a client that does not trust us.
            sock.close()
        finally:
            self.connections.pop(sock, None)

    def close(self) -> None:
        for sock in self._watched_sockets:
            asyncio.get_running_loop().remove_reader(sock)
            sock.close()
        for server in self._servers:
            server.close()
        super().close()

    def _read_datagrams(self, sock: socket.socket) -> None:
        """Answer datagrams with a system call for each, on systems where `batches` is not available."""
        for _ in range(_BURST):
            try:
                query, destination, _flags, peer = sock.recvmsg(MAX_SIZE, _ANCILLARY_SIZE)
            except OSError:
                return
            source = pktinfo.for_response(sock.family, destination) if destination else []
            response = self.answer(self.handler, query, scopes.from_socket(peer), False)
            self.deliver(query, response, partial(_send_datagram, sock, peer, source))

    def _reader_for(self, sock: socket.socket) -> Callable[[], None]:
        """The function that answers a UDP socket's queries whenever it is readable."""

        def defer(query: bytes, response: Reply, peer: Peer, source: Ancillary) -> None:
            self.deliver(query, response, partial(_send_datagram, sock, peer, source))

        has_pktinfo = pktinfo.enable(sock)
        if batches.IS_AVAILABLE:
            return batches.Batches(sock, self.handler, internal_error, defer, has_pktinfo=has_pktinfo).serve
        return partial(self._read_datagrams, sock)


def _send_datagram(sock: socket.socket, peer: Peer, source: Ancillary, response: Responses) -> None:
    if response and isinstance(response, bytes):
        with contextlib.suppress(OSError):
            sock.sendmsg([response], source, 0, peer)

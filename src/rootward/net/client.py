"""Send one query over UDP or TCP, or open a TLS connection. The caller sets the timeout."""

import asyncio
import contextlib
import socket
import ssl
from collections.abc import AsyncGenerator
from typing import Any

from rootward.net import addresses, scopes, tls
from rootward.wire import names
from rootward.wire.message import HEADER, MAX_SIZE, TWO_SHORTS, Rcode

_RCODE_BITS = 0x000F
Source = tuple[str, int] | None
"""The address and port to send from, unless the system chooses."""


class Unanswered(OSError):
    """A connection will not answer this query, but another connection may."""


class Reader(asyncio.StreamReader):
    """A stream that gives all that arrived before a failure. asyncio's own drops it, and a reset often follows data."""

    failure: BaseException | None = None
    """Why the stream ended, unless it was closed cleanly."""

    def set_exception(self, exc: BaseException | type[BaseException]) -> None:
        self.failure = exc() if isinstance(exc, type) else exc
        self.feed_eof()


async def exchange(query: bytes, address: str, port: int, *, tcp: bool, source: Source = None) -> bytes:
    """Send a query, and return its response. Raises OSError."""
    if tcp:
        return await _over_tcp(query, address, port, source)
    return await _over_udp(query, address, port, source)


async def _over_udp(query: bytes, address: str, port: int, source: Source) -> bytes:
    """Use a new socket, which gives the query a random port. Connecting it shuts out other senders (RFC 5452 §9)."""
    loop = asyncio.get_running_loop()
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    with socket.socket(family, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        if source:
            sock.bind(scopes.to_socket(*source))
        sock.connect(scopes.to_socket(address, port))
        sock.send(query)
        while True:
            response = await loop.sock_recv(sock, MAX_SIZE)
            if belongs_to(query, response):
                return response
            await asyncio.sleep(0)


def belongs_to(query: bytes, response: bytes) -> bool:
    """Whether this is the response to the query. A stray or forged datagram must not end the wait for the real one.

    An error may lack the question. A server that says FORMERR could not read the query, so it may echo anything.
    """
    if len(response) < HEADER.size or response[:2] != query[:2]:
        return False
    _, flags, question_count, *_ = HEADER.unpack_from(response)
    if flags & _RCODE_BITS == Rcode.FORMERR or not question_count:
        return True
    end = names.end_of(query, HEADER.size)
    name = slice(HEADER.size, end)
    type_and_class = slice(end, end + TWO_SHORTS.size)
    return response[name].lower() == query[name].lower() and response[type_and_class] == query[type_and_class]


async def _over_tcp(query: bytes, address: str, port: int, source: Source) -> bytes:
    async with contextlib.aclosing(responses(query, address, port, source=source)) as stream:
        return await anext(stream)


async def _open(host: str, port: int, **options: Any) -> tuple[Reader, asyncio.StreamWriter]:
    loop = asyncio.get_running_loop()
    host, port, *scope = scopes.to_socket(host, port)
    if scope:
        host = f"{host}%{scope[-1]}"  # The loop takes only text, and every system reads an index in it.
    reader = Reader()
    protocol = asyncio.StreamReaderProtocol(reader)
    transport, _ = await loop.create_connection(lambda: protocol, host, port, **options)
    return reader, asyncio.StreamWriter(transport, protocol, reader, loop)


async def open_secured(
    url: addresses.Url, context: ssl.SSLContext, required: str | None
) -> tuple[Reader, asyncio.StreamWriter]:
    """Open a TLS connection. `required` is the protocol that the server must select by ALPN. Raises OSError."""
    try:
        reader, writer = await _open(url.host, url.port, ssl=context, server_hostname=url.name, ssl_shutdown_timeout=1)
    except ssl.SSLError as error:
        raise tls.in_words(error) from None
    except ConnectionResetError:
        raise ConnectionResetError(0, "it closed the connection during the TLS handshake") from None
    if required and writer.get_extra_info("ssl_object").selected_alpn_protocol() != required:
        writer.transport.abort()
        raise OSError(0, f'it does not select the protocol "{required}"')
    return reader, writer


async def responses(
    query: bytes,
    address: str,
    port: int,
    silence: float | None = None,
    trust: tls.Tls | None = None,
    source: Source = None,
) -> AsyncGenerator[bytes, None]:
    """Send a query over TCP or TLS (RFC 9103), and yield each message that comes back.

    `silence` is how many seconds to wait for each message. The stream ends only by raising OSError, or by being closed.
    """
    async with asyncio.timeout(silence):
        if addresses.is_url(address):
            url = addresses.parse_url(address)
            context = (trust or tls.Tls()).for_transfers()
            reader, writer = await open_secured(url, context, tls.DOT)
        else:
            reader, writer = await _open(address, port, local_addr=source)
    try:
        writer.write(len(query).to_bytes(2) + query)
        while True:
            async with asyncio.timeout(silence):
                length = int.from_bytes(await reader.readexactly(2))
                wire = await reader.readexactly(length)
            yield wire
            await asyncio.sleep(0)
    except asyncio.IncompleteReadError:
        if isinstance(reader.failure, ssl.SSLError):
            raise tls.in_words(reader.failure) from None
        raise reader.failure or ConnectionResetError(0, "the connection was closed early") from None
    finally:
        hang_up(writer)


def hang_up(writer: asyncio.StreamWriter) -> None:
    """Close a connection at once. TLS sends close_notify but awaits none, since the event loop may be about to end."""
    if not writer.is_closing():
        writer.close()
    writer.transport.abort()

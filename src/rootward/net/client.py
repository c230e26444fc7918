"""Send one query over UDP or TCP. The caller sets the timeout."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncGenerator

from rootward.wire import names
from rootward.wire.message import HEADER, MAX_SIZE, TWO_SHORTS


async def exchange(query: bytes, address: str, port: int, *, tcp: bool) -> bytes:
    return await (_over_tcp if tcp else _over_udp)(query, address, port)


async def _over_udp(query: bytes, address: str, port: int) -> bytes:
    """A new socket gives each query a random port, and connecting it shuts out other senders (RFC 5452 §9)."""
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.connect((address, port))
        sock.send(query)
        while not _belongs_to(query, response := await loop.sock_recv(sock, MAX_SIZE)):
            await asyncio.sleep(0)
        return response


def _belongs_to(query: bytes, response: bytes) -> bool:
    """A stray or forged datagram must not end the wait for the real one. An error may lack the question."""
    if len(response) < HEADER.size or response[:2] != query[:2]:
        return False
    question = slice(HEADER.size, names.end_of(query, HEADER.size) + TWO_SHORTS.size)
    return not HEADER.unpack_from(response)[2] or response[question].lower() == query[question].lower()


async def _over_tcp(query: bytes, address: str, port: int) -> bytes:
    async with contextlib.aclosing(responses(query, address, port)) as stream:
        return await anext(stream)


async def responses(query: bytes, address: str, port: int, silence: float | None = None) -> AsyncGenerator[bytes, None]:
    """The messages that come back over TCP. It ends only by raising OSError, or by being closed."""
    reader, writer = await asyncio.wait_for(asyncio.open_connection(address, port), silence)
    try:
        writer.write(len(query).to_bytes(2) + query)
        while True:
            async with asyncio.timeout(silence):
                wire = await reader.readexactly(int.from_bytes(await reader.readexactly(2)))
            yield wire
            await asyncio.sleep(0)
    except asyncio.IncompleteReadError:
        raise ConnectionResetError(0, "the connection was closed early") from None
    finally:
        writer.close()

"""Send queries over TLS (RFC 7858) and HTTPS (RFC 8484), many at once on one connection to each server."""

import asyncio
import contextlib
import ssl
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Protocol

from rootward import limits
from rootward.net import addresses, client, tls

KEEPS_OPEN = "rootward: an open connection"
"""The name of the tasks that nobody needs to wait for."""
_IDLE_TIME = 8
_SLICE = 2048
"""The bytes taken from a server in one turn of the loop."""
_SIGN_OF_DEATH = 2
"""A connection that is silent for this many seconds, until a query is given up, is not used again."""


class Framing(Protocol):
    """How queries share a connection. It does no I/O, and its methods raise OSError."""

    def has_room(self, query: bytes) -> bool: ...

    def send(self, query: bytes) -> int:
        """Gives the number by which its response is known."""

    def abandon(self, number: int) -> None: ...

    def receive(self, data: bytes) -> Iterable[tuple[int, bytes | OSError]]: ...

    def outgoing(self) -> bytes: ...


class Pipeline:
    """RFC 7858 §3.3: responses come in any order, and are matched by ID and question."""

    def __init__(self) -> None:
        self._open: dict[int, bytes] = {}
        self._numbers, self._in, self._out = count(), bytearray(), b""

    def has_room(self, query: bytes) -> bool:
        """RFC 7766 §6.2.1: no two queries in flight on a connection have one ID."""
        return not any(other.startswith(query[:2]) for other in self._open.values())

    def send(self, query: bytes) -> int:
        self._open[number := next(self._numbers)] = query
        self._out += len(query).to_bytes(2) + query
        return number

    def abandon(self, number: int) -> None:
        self._open.pop(number, None)

    def receive(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        self._in += data
        while len(self._in) >= (end := 2 + int.from_bytes(self._in[:2])):
            response = bytes(self._in[2:end])
            del self._in[:end]
            for number, query in self._open.items():
                if client.belongs_to(query, response):
                    del self._open[number]
                    yield number, response
                    break

    def outgoing(self) -> bytes:
        data, self._out = self._out, b""
        return data


class _Channel:
    """One connection. A task of its own opens it and reads it, so no query's timeout cuts a handshake short."""

    def __init__(self, url: addresses.Url, trust: tls.Tls) -> None:
        self._framing: Framing = Pipeline()
        if url.scheme == "https":
            from rootward.net.http2 import Requests

            self._framing = Requests(url)
        self._waiting: dict[int, asyncio.Future[bytes | OSError]] = {}
        self._writer: asyncio.StreamWriter | None = None
        self._changed, self._loop = asyncio.Event(), asyncio.get_running_loop()
        self._heard = 0.0
        self._end: OSError | None = None
        self.is_usable, self.was_open = True, False
        self.task = asyncio.create_task(self._run(url, trust), name=KEEPS_OPEN)

    async def ask(self, query: bytes) -> bytes:
        while not (self._end or (self._writer and self._framing.has_room(query))):
            await self._changed.wait()
        if self._end or not self._writer:
            raise OSError(*(self._end.args if self._end else ()))
        number, sent = self._framing.send(query), self._loop.time()
        self._waiting[number] = self._loop.create_future()
        self._writer.write(self._framing.outgoing())
        try:
            outcome = await self._waiting[number]
        except asyncio.CancelledError:
            self._framing.abandon(number)
            self.is_usable &= self._heard > sent or self._loop.time() < sent + _SIGN_OF_DEATH
            self._announce()
            raise
        finally:
            del self._waiting[number]
        if isinstance(outcome, OSError):
            raise OSError(*outcome.args)
        return outcome

    def _announce(self) -> None:
        self._changed.set()
        self._changed.clear()

    async def _run(self, url: addresses.Url, trust: tls.Tls) -> None:
        end = OSError(0, "it closed the connection")
        try:
            protocol = tls.ALPN[url.scheme]
            async with asyncio.timeout(limits.TLS_HANDSHAKE_TIME.value):
                required = protocol if url.scheme == "https" else None
                reader, self._writer = await client.open_secured(url, trust.for_queries(protocol), required)
            self.was_open = True
            self._announce()
            await self._read(reader, self._writer)
        except TimeoutError:
            end = OSError(0, f"it went past {limits.TLS_HANDSHAKE_TIME}")
        except OSError as error:
            end = tls.in_words(error) if isinstance(error, ssl.SSLError) else error
        finally:
            self._end, self.is_usable = end, False
            if self._writer:
                client.hang_up(self._writer)
            self._settle((number, end) for number in self._waiting)

    async def _read(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        while self.is_usable or self._waiting:
            data = None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_TIME):
                    data = await reader.read(_SLICE)
            if data == b"" or (data is None and not self._waiting):
                return
            if data:
                self._heard = self._loop.time()
                self._settle(self._framing.receive(data))
                writer.write(self._framing.outgoing())
                if writer.transport.get_write_buffer_size() > 1 << 20:
                    raise OSError(0, "it does not read what it is sent")
                await asyncio.sleep(0)

    def _settle(self, outcomes: Iterable[tuple[int, bytes | OSError]]) -> None:
        for number, outcome in outcomes:
            if (future := self._waiting.get(number)) and not future.done():
                future.set_result(outcome)
        self._announce()


class Dialer:
    """A transport for any server: one whose address is a URL is only ever asked through TLS."""

    def __init__(self, trust: tls.Tls | None = None) -> None:
        self._trust = trust or tls.Tls()
        self._channels: dict[tuple[asyncio.AbstractEventLoop, str], _Channel] = {}

    async def __call__(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
        if not addresses.is_url(address):
            return await client.exchange(query, address, port, tcp=tcp)
        channel = self._channel(address)
        try:
            return await channel.ask(query)
        except OSError:
            if channel.is_usable or not channel.was_open:
                raise
        return await self._channel(address).ask(query)  # RFC 7858 §3.4: a server may close at any time.

    def _channel(self, url: str) -> _Channel:
        key = asyncio.get_running_loop(), url
        if (channel := self._channels.get(key)) is None or not channel.is_usable:
            self._channels[key] = channel = _Channel(addresses.parse_url(url), self._trust)
            channel.task.add_done_callback(lambda _: self._channels.get(key) is channel and self._channels.pop(key))
        return channel

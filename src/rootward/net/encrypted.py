"""Send queries over TLS (RFC 7858) and HTTPS (RFC 8484), many at once on one connection to each server."""

import asyncio
import contextlib
import copy
import ssl
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Protocol

from rootward import limits
from rootward.net import addresses, client, tls
from rootward.net.client import Unanswered

KEEPS_OPEN = "rootward: an open connection"
"""The name of the tasks that nobody needs to wait for."""
_IDLE_TIME = 8
_SLICE = 2048
"""The bytes taken from a server in one turn of the loop."""
_SIGN_OF_DEATH = 2
"""A connection that is silent for this many seconds after a query gets no new queries."""
_FRUITLESS_CONNECTIONS = 3
"""A query fails once this many connections in a row have ended without answering any query."""
_CLOSED = "it closed the connection"


class Framing(Protocol):
    """How queries share a connection. It does no I/O, and its methods raise OSError."""

    is_ending: bool
    """Whether new queries need another connection. Those that were sent may still be answered."""

    def has_room(self, query: bytes) -> bool: ...

    def send(self, query: bytes) -> int:
        """Gives the number by which its response is known."""

    def abandon(self, number: int) -> None: ...

    def receive(self, data: bytes) -> Iterable[tuple[int, bytes | OSError]]: ...

    def outgoing(self) -> bytes: ...


class Pipeline:
    """RFC 7858 §3.3: responses come in any order, and are matched by ID and question."""

    is_ending = False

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
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[int, asyncio.Future[bytes | OSError]] = {}
        self._writer: asyncio.StreamWriter | None = None
        self._changed = asyncio.Event()
        self._silent_since: float | None = None
        """When the first query was sent after which nothing has come."""
        self._end: OSError | None = None
        """What a query gets that has not been sent, once no more are."""
        self.has_answered = False
        self.task = asyncio.create_task(self._run(url, trust), name=KEEPS_OPEN)

    def takes_queries(self) -> bool:
        """A silence is judged here, since a query that is cancelled early or kept waiting never shows it."""
        if self._silent_since is not None and self._loop.time() >= self._silent_since + _SIGN_OF_DEATH:
            self._retire(Unanswered(0, "its connection fell silent"))
        return self._end is None

    @property
    def may_yet_answer(self) -> bool:
        return any(not future.done() for future in self._waiting.values())

    async def ask(self, query: bytes) -> bytes:
        """Raises Unanswered where another connection may do better, and otherwise OSError."""
        while not (self._end or (self._writer and self._framing.has_room(query))):
            await self._changed.wait()
        outcome = self._end or await self._exchange(query)
        if isinstance(outcome, OSError):
            raise copy.copy(outcome)  # Many queries share it, and each would add to its traceback.
        return outcome

    async def _exchange(self, query: bytes) -> bytes | OSError:
        number = self._framing.send(query)
        self._waiting[number] = self._loop.create_future()
        if self._silent_since is None:
            self._silent_since = self._loop.time()
        # One write for all that is asked in this turn. If the server closes after its first answer, a later
        # write would fail, and the answer would be dropped unread.
        self._loop.call_soon(self._flush)
        try:
            return await self._waiting[number]
        except asyncio.CancelledError:
            self._framing.abandon(number)
            self._loop.call_soon(self._flush)
            self._announce()
            raise
        finally:
            del self._waiting[number]
            self._close_if_drained()

    def _flush(self) -> None:
        data = self._framing.outgoing()
        if data and self._writer and not self._writer.is_closing():
            self._writer.write(data)

    def _announce(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _retire(self, end: OSError) -> None:
        """Take no more queries, but go on waiting for the answers to those that were sent."""
        self._end = self._end or end
        self._announce()
        self._close_if_drained()

    def _close_if_drained(self) -> None:
        if self._end and not self._waiting:
            self.task.cancel()

    async def _run(self, url: addresses.Url, trust: tls.Tls) -> None:
        end = OSError(0, _CLOSED)
        try:
            protocol = tls.ALPN[url.scheme]
            async with asyncio.timeout(limits.TLS_HANDSHAKE_TIME.value):
                required = protocol if url.scheme == "https" else None
                reader, self._writer = await client.open_secured(url, trust.for_queries(protocol), required)
            self._announce()
            end = await self._read_to_the_end(reader, self._writer)
        except TimeoutError:
            end = OSError(0, f"it went past {limits.TLS_HANDSHAKE_TIME}")
        except OSError as error:
            end = error
        finally:
            self._end = self._end or end
            if self._writer:
                client.hang_up(self._writer)
            self._settle((number, end) for number in self._waiting)

    async def _read_to_the_end(self, reader: client.Reader, writer: asyncio.StreamWriter) -> Unanswered:
        """Gives the reason for which the connection ended."""
        try:
            while data := await self._next_slice(reader):
                self._take(data)
                if writer.transport.get_write_buffer_size() > 1 << 20:
                    return Unanswered(0, "it does not read what it is sent")
                await asyncio.sleep(0)
        except OSError as error:
            return Unanswered(*error.args)
        if isinstance(reader.failure, ssl.SSLError):
            return Unanswered(*tls.in_words(reader.failure).args)
        return Unanswered(0, getattr(reader.failure, "strerror", None) or _CLOSED)

    async def _next_slice(self, reader: client.Reader) -> bytes:
        """It is empty once the connection has ended, or is idle."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_TIME):
                    return await reader.read(_SLICE)
            if not self._waiting:
                return b""

    def _take(self, data: bytes) -> None:
        self._silent_since = None
        outcomes = list(self._framing.receive(data))
        if any(isinstance(outcome, bytes) for _, outcome in outcomes):
            self.has_answered = True
        self._settle(outcomes)
        self._flush()
        if self._framing.is_ending:
            self._retire(Unanswered(0, _CLOSED))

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
        if addresses.is_url(address):
            return await self._ask(query, address)
        return await client.exchange(query, address, port, tcp=tcp)

    async def _ask(self, query: bytes, url: str) -> bytes:
        """RFC 7766 §6.2.4, RFC 9113 §8.7: a server may end a connection at any time, and is then asked again."""
        fruitless = 0
        while True:
            channel = self._channel(url)
            try:
                return await channel.ask(query)
            except Unanswered:
                if channel.has_answered:
                    fruitless = 0
                elif not channel.may_yet_answer:
                    fruitless += 1
                if fruitless == _FRUITLESS_CONNECTIONS:
                    raise

    def _channel(self, url: str) -> _Channel:
        key = asyncio.get_running_loop(), url
        if (channel := self._channels.get(key)) is None or not channel.takes_queries():
            self._channels[key] = channel = _Channel(addresses.parse_url(url), self._trust)
            channel.task.add_done_callback(lambda _: self._channels.get(key) is channel and self._channels.pop(key))
        return channel

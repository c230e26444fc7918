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
"""The name of the tasks that keep connections open. Nobody needs to wait for them."""
_IDLE_TIME = 8
"""A connection with no queries is closed after this many seconds."""
_MAX_UNSENT_BYTES = 1 << 20
_SLICE = 2048
"""The bytes taken from a server in one turn of the loop."""
_MAX_SILENCE = 2
"""A connection that is silent for this many seconds after a query gets no new queries."""
_MAX_FAILED_CONNECTIONS = 3
"""A query fails once this many connections in a row have ended without answering any query."""
_CLOSED = "it closed the connection"


class Framing(Protocol):
    """How queries share a connection. It does no I/O, and its methods raise OSError."""

    is_ending: bool
    """Whether new queries need another connection. Those that were sent may still be answered."""

    def has_room(self, query: bytes) -> bool:
        """Whether this query can be sent now."""

    def send(self, query: bytes) -> int:
        """Queue a query. Returns the handle by which its response will be known."""

    def abandon(self, handle: int) -> None:
        """Stop waiting for a response."""

    def receive(self, data: bytes) -> Iterable[tuple[int, bytes | OSError]]:
        """Take bytes from the server. Gives the handle and the outcome of each query that they finish."""

    def outgoing(self) -> bytes:
        """Take the bytes that are queued for the server."""


class Pipeline:
    """The framing of DNS over TLS. Responses come in any order, and are matched by ID and question (RFC 7858 §3.3)."""

    is_ending = False

    def __init__(self) -> None:
        self._open: dict[int, bytes] = {}
        self._handles = count()
        self._in = bytearray()
        self._out = b""

    def has_room(self, query: bytes) -> bool:
        """RFC 7766 §6.2.1: no two queries in flight on a connection have one ID."""
        return not any(other.startswith(query[:2]) for other in self._open.values())

    def send(self, query: bytes) -> int:
        handle = next(self._handles)
        self._open[handle] = query
        self._out += len(query).to_bytes(2) + query
        return handle

    def abandon(self, handle: int) -> None:
        self._open.pop(handle, None)

    def receive(self, data: bytes) -> Iterator[tuple[int, bytes]]:
        self._in += data
        while True:
            end = 2 + int.from_bytes(self._in[:2])
            if len(self._in) < end:
                return
            response = bytes(self._in[2:end])
            del self._in[:end]
            for handle, query in self._open.items():
                if client.belongs_to(query, response):
                    del self._open[handle]
                    yield handle, response
                    break

    def outgoing(self) -> bytes:
        data = self._out
        self._out = b""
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
        """When the oldest query was sent since which the server has sent nothing."""
        self._end_reason: OSError | None = None
        """Why the connection takes no more queries. A query that was not yet sent fails with this error."""
        self.has_answered = False
        self.task = asyncio.create_task(self._run(url, trust), name=KEEPS_OPEN)

    def takes_queries(self) -> bool:
        """Whether new queries may use this connection.

        A silence is judged here, since a query that is cancelled early or kept waiting never shows it.
        """
        if self._silent_since is not None and self._loop.time() >= self._silent_since + _MAX_SILENCE:
            self._retire(Unanswered(0, "its connection fell silent"))
        return self._end_reason is None

    @property
    def may_yet_answer(self) -> bool:
        return any(not future.done() for future in self._waiting.values())

    async def ask(self, query: bytes) -> bytes:
        """Send a query and await its response. Raises Unanswered if another connection may do better, else OSError."""
        while not (self._end_reason or (self._writer and self._framing.has_room(query))):
            await self._changed.wait()
        outcome = self._end_reason or await self._exchange(query)
        if isinstance(outcome, OSError):
            raise copy.copy(outcome)  # Many queries share it, and each would add to its traceback.
        return outcome

    async def _exchange(self, query: bytes) -> bytes | OSError:
        handle = self._framing.send(query)
        self._waiting[handle] = self._loop.create_future()
        if self._silent_since is None:
            self._silent_since = self._loop.time()
        # One write for all that is asked in this turn. If the server closes after its first answer, a later
        # write would fail, and the answer would be dropped unread.
        self._loop.call_soon(self._flush)
        try:
            return await self._waiting[handle]
        except asyncio.CancelledError:
            self._framing.abandon(handle)
            self._loop.call_soon(self._flush)
            self._wake_unsent_queries()
            raise
        finally:
            del self._waiting[handle]
            self._close_if_drained()

    def _flush(self) -> None:
        data = self._framing.outgoing()
        if data and self._writer and not self._writer.is_closing():
            self._writer.write(data)

    def _wake_unsent_queries(self) -> None:
        self._changed.set()
        self._changed.clear()

    def _retire(self, end: OSError) -> None:
        """Take no more queries, but go on waiting for the answers to those that were sent."""
        self._end_reason = self._end_reason or end
        self._wake_unsent_queries()
        self._close_if_drained()

    def _close_if_drained(self) -> None:
        if self._end_reason and not self._waiting:
            self.task.cancel()

    async def _run(self, url: addresses.Url, trust: tls.Tls) -> None:
        end = OSError(0, _CLOSED)
        try:
            protocol = tls.ALPN[url.scheme]
            async with asyncio.timeout(limits.TLS_HANDSHAKE_TIME.value):
                required = protocol if url.scheme == "https" else None
                reader, self._writer = await client.open_secured(url, trust.for_queries(protocol), required)
            self._wake_unsent_queries()
            end = await self._read_to_the_end(reader, self._writer)
        except TimeoutError:
            end = OSError(0, f"it went past {limits.TLS_HANDSHAKE_TIME}")
        except OSError as error:
            end = error
        finally:
            self._end_reason = self._end_reason or end
            if self._writer:
                client.hang_up(self._writer)
            self._settle((handle, end) for handle in self._waiting)

    async def _read_to_the_end(self, reader: client.Reader, writer: asyncio.StreamWriter) -> Unanswered:
        """Read responses until the connection ends, and return why it did."""
        try:
            while data := await self._next_slice(reader):
                self._receive(data)
                if writer.transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
                    return Unanswered(0, "it does not read what it is sent")
                await asyncio.sleep(0)
        except OSError as error:
            return Unanswered(*error.args)
        if isinstance(reader.failure, ssl.SSLError):
            return Unanswered(*tls.in_words(reader.failure).args)
        return Unanswered(0, getattr(reader.failure, "strerror", None) or _CLOSED)

    async def _next_slice(self, reader: client.Reader) -> bytes:
        """The next bytes from the server. There are none once the connection has ended, or is idle."""
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_IDLE_TIME):
                    return await reader.read(_SLICE)
            if not self._waiting:
                return b""

    def _receive(self, data: bytes) -> None:
        self._silent_since = None
        outcomes = list(self._framing.receive(data))
        if any(isinstance(outcome, bytes) for _, outcome in outcomes):
            self.has_answered = True
        self._settle(outcomes)
        self._flush()
        if self._framing.is_ending:
            self._retire(Unanswered(0, _CLOSED))

    def _settle(self, outcomes: Iterable[tuple[int, bytes | OSError]]) -> None:
        """Give each waiting query its outcome."""
        for handle, outcome in outcomes:
            future = self._waiting.get(handle)
            if future and not future.done():
                future.set_result(outcome)
        self._wake_unsent_queries()


class Dialer:
    """A transport for any server. A server whose address is a URL is only ever asked through TLS."""

    def __init__(self, trust: tls.Tls | None = None) -> None:
        self._trust = trust or tls.Tls()
        self._channels: dict[tuple[asyncio.AbstractEventLoop, str], _Channel] = {}

    async def __call__(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
        if addresses.is_url(address):
            return await self._ask(query, address)
        return await client.exchange(query, address, port, tcp=tcp)

    async def _ask(self, query: bytes, url: str) -> bytes:
        """Ask an encrypted server, and ask again if it ends the connection (RFC 7766 §6.2.4, RFC 9113 §8.7)."""
        failed_connections = 0
        while True:
            channel = self._channel(url)
            try:
                return await channel.ask(query)
            except Unanswered:
                if channel.has_answered:
                    failed_connections = 0
                elif not channel.may_yet_answer:
                    failed_connections += 1
                if failed_connections == _MAX_FAILED_CONNECTIONS:
                    raise

    def _channel(self, url: str) -> _Channel:
        """The open connection to a server on this event loop, or else a new connection."""
        key = asyncio.get_running_loop(), url
        channel = self._channels.get(key)
        if channel is None or not channel.takes_queries():
            channel = _Channel(addresses.parse_url(url), self._trust)
            self._channels[key] = channel
            channel.task.add_done_callback(lambda _: self._forget(key, channel))
        return channel

    def _forget(self, key: tuple[asyncio.AbstractEventLoop, str], channel: _Channel) -> None:
        if self._channels.get(key) is channel:  # A newer connection may have taken its place.
            del self._channels[key]

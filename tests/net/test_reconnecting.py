"""Queries over TLS and HTTPS, against scripted servers that end their connections."""

import asyncio
import contextlib
import socket
import struct

import dns.message
import pytest
from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.settings import SettingCodes, Settings
from hyperframe.frame import GoAwayFrame
from net.event_loops import on_both_loops

from rootward.net import encrypted
from rootward.net.tls import ALPN, Tls

EACH_SCHEME = pytest.mark.parametrize("scheme", ["tls", "https"])
ANY_STREAM = 2**31 - 1


def query(number):
    return dns.message.make_query(f"n{number}.example.", "A", id=number).to_wire()


def answer(wire):
    """It is large, so that the client reads it in several turns of the loop."""
    return dns.message.make_response(dns.message.from_wire(wire)).to_wire() + bytes(5000)


class TlsPeer:
    """The server's end of a connection. A request is the query itself."""

    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer

    async def request(self):
        return await self.reader.readexactly(int.from_bytes(await self.reader.readexactly(2)))

    def answer(self, request):
        wire = answer(request)
        self.writer.write(len(wire).to_bytes(2) + wire)

    async def until_closed(self):
        while True:
            await self.request()

    def reset(self):
        self.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.writer.transport.abort()


class HttpsPeer(TlsPeer):
    """A request is the number of its stream."""

    def __init__(self, reader, writer, streams):
        super().__init__(reader, writer)
        self.http = H2Connection(H2Configuration(client_side=False))
        self.http.local_settings = Settings(False, {SettingCodes.MAX_CONCURRENT_STREAMS: streams})
        self.http.initiate_connection()
        self.events = []
        self.bodies = {}

    async def event(self, kind):
        while True:
            while not self.events:
                self.flush()
                data = await self.reader.read(65536)
                if not data:
                    raise EOFError
                self.events = self.http.receive_data(data)
            if isinstance(event := self.events.pop(0), kind):
                return event

    async def request(self):
        event = await self.event(events.DataReceived)
        self.bodies[event.stream_id] = event.data
        return event.stream_id

    def answer(self, request):
        self.http.send_headers(request, [(":status", "200"), ("content-type", "application/dns-message")])
        self.http.send_data(request, answer(self.bodies[request]), end_stream=True)
        self.flush()

    def refuse(self, request, code=ErrorCodes.REFUSED_STREAM):
        self.http.reset_stream(request, code)
        self.flush()

    def go_away(self, last_stream):
        """Written by hand, since h2 sends nothing after its own GOAWAY."""
        self.flush()
        self.writer.write(GoAwayFrame(last_stream_id=last_stream).serialize())

    def flush(self):
        self.writer.write(self.http.data_to_send())


class Scripted:
    """A server that runs one script for each connection. The last script serves all further connections."""

    def __init__(self, issuer, scheme, *scripts, streams=100):
        self._context = Tls(None, *issuer.issue()).for_listening(ALPN[scheme])
        self._dialer = encrypted.Dialer(Tls(issuer.ca))
        self._scheme = scheme
        self._scripts = scripts
        self._streams = streams
        self._tasks = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0, ssl=self._context)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for task in self._tasks:
            task.cancel()

    @property
    def connections(self):
        return len(self._tasks)

    def _accept(self, reader, writer):
        script = self._scripts[min(self.connections, len(self._scripts) - 1)]
        peer = TlsPeer(reader, writer) if self._scheme == "tls" else HttpsPeer(reader, writer, self._streams)
        self._tasks.append(asyncio.create_task(self._converse(script, peer)))

    async def _converse(self, script, peer):
        with contextlib.closing(peer.writer), contextlib.suppress(EOFError, OSError):
            await script(peer)

    async def ask(self, number):
        port = self._server.sockets[0].getsockname()[1]
        response = await self._dialer(query(number), f"{self._scheme}://127.0.0.1:{port}", port, tcp=True)
        assert response == answer(query(number))

    async def ask_at_once(self, count):
        await asyncio.gather(*map(self.ask, range(count)))

    async def until_closed(self, connection):
        await self._tasks[connection]


async def answer_all(peer):
    while True:
        peer.answer(await peer.request())


@EACH_SCHEME
@pytest.mark.parametrize("is_reset", [False, True], ids=["closed", "reset"])
@on_both_loops
async def test_queries_are_asked_again_while_each_connection_answers_one(issuer, scheme, is_reset):
    async def answer_one(peer):
        peer.answer(await peer.request())
        if is_reset:
            peer.reset()

    async with Scripted(issuer, scheme, answer_one) as server:
        await server.ask_at_once(12)


@EACH_SCHEME
@on_both_loops
async def test_a_server_that_only_closes_gets_three_connections(issuer, scheme):
    async with Scripted(issuer, scheme, lambda peer: peer.request()) as server:
        outcomes = await asyncio.gather(*map(server.ask, range(5)), return_exceptions=True)
        assert all(isinstance(outcome, OSError) and outcome.strerror for outcome in outcomes)
        assert server.connections == 3


@on_both_loops
async def test_an_answer_that_follows_a_goaway_is_used_and_later_streams_are_asked_again(issuer):
    """RFC 9113 §6.8. No connection answers until each query has one."""

    async def promise_one(peer):
        request = await peer.request()
        peer.go_away(request)
        await all_promised.wait()
        peer.answer(request)
        await peer.until_closed()

    all_promised = asyncio.Barrier(8)
    async with Scripted(issuer, "https", promise_one) as server:
        await server.ask_at_once(8)
        assert server.connections == 8
        await server.until_closed(0)


@on_both_loops
async def test_a_second_goaway_gives_back_the_streams_above_it(issuer):
    async def shut_down(peer):
        requests = [await peer.request() for _ in range(4)]
        peer.go_away(ANY_STREAM)
        peer.answer(requests[1])
        peer.go_away(requests[1])
        peer.answer(requests[0])
        await peer.until_closed()

    async def note_and_answer(peer):
        while True:
            again.append(await peer.request())
            peer.answer(again[-1])

    again = []
    async with Scripted(issuer, "https", shut_down, note_and_answer) as server:
        await server.ask_at_once(4)
    assert len(again) == 2


@pytest.mark.parametrize("last_stream", [0, 1, ANY_STREAM])
@on_both_loops
async def test_a_goaway_with_no_answer_is_no_progress(issuer, last_stream):
    async def break_the_promise(peer):
        await peer.request()
        peer.go_away(last_stream)

    async with Scripted(issuer, "https", break_the_promise) as server:
        outcomes = await asyncio.gather(server.ask(0), server.ask(1), return_exceptions=True)
        assert all(isinstance(outcome, OSError) for outcome in outcomes)
        assert server.connections <= 6


@on_both_loops
async def test_only_a_refused_stream_is_asked_again_and_not_for_ever(issuer):
    """RFC 9113 §8.7."""

    async def refuse(peer, code=ErrorCodes.REFUSED_STREAM):
        while True:
            peer.refuse(await peer.request(), code)

    async with Scripted(issuer, "https", refuse, answer_all) as server:
        await server.ask_at_once(3)
    async with Scripted(issuer, "https", refuse) as server:
        with pytest.raises(OSError, match="refused the request"):
            await server.ask(0)
        assert server.connections == 3
    async with Scripted(issuer, "https", lambda peer: refuse(peer, ErrorCodes.INTERNAL_ERROR)) as server:
        with pytest.raises(OSError, match="cancelled the request"):
            await server.ask(0)
        assert server.connections == 1


@on_both_loops
async def test_a_new_connection_keeps_to_the_servers_limit_on_streams(issuer):
    async with Scripted(issuer, "https", answer_all, streams=2) as server:
        await server.ask_at_once(10)
        assert server.connections == 1


@EACH_SCHEME
@on_both_loops
async def test_cancelling_a_query_spares_its_repeat_and_the_connection(issuer, scheme):
    async def answer_the_repeat(peer):
        await peer.request()
        repeat = await peer.request()
        original.cancel()
        if scheme == "https":
            await peer.event(events.StreamReset)
        peer.answer(repeat)
        await answer_all(peer)

    async with Scripted(issuer, scheme, answer_the_repeat) as server:
        original = asyncio.create_task(server.ask(0))
        await asyncio.create_task(server.ask(1))
        await server.ask(2)
        assert original.cancelled() and server.connections == 1


@pytest.mark.parametrize("is_cancelled", [False, True], ids=["kept", "cancelled early"])
@on_both_loops
async def test_a_repeat_avoids_a_silent_connection_whose_late_answer_is_still_used(issuer, monkeypatch, is_cancelled):
    async def answer_late(peer):
        request = await peer.request()
        asked.set()
        await repeated.wait()
        peer.answer(request)
        await peer.until_closed()

    asked = asyncio.Event()
    repeated = asyncio.Event()
    async with Scripted(issuer, "tls", answer_late, answer_all) as server:
        original = asyncio.create_task(server.ask(0))
        await asked.wait()
        if is_cancelled:
            original.cancel()
            await asyncio.wait([original])
        with monkeypatch.context() as patch:
            patch.setattr(encrypted, "_MAX_SILENCE", 0)
            await server.ask(1)
        repeated.set()
        if not is_cancelled:
            await original
        await server.until_closed(0)

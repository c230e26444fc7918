"""The listener, with made-up handlers and a clock that the test moves."""

import asyncio
import contextlib
import dataclasses
import errno
import functools
import socket
import threading

import dns.message
import dns.rcode
import pytest

from rootward import limits
from rootward.net import batches
from rootward.net.client import exchange
from rootward.net.listen import Listener, bind
from support import needs, peers

QUERY = dns.message.make_query("example.", "A", id=7).to_wire()
IDLE = limits.TCP_IDLE_TIME.value


@pytest.fixture(autouse=True, params=["batched", "plain"])
def _both_paths(request, monkeypatch):
    monkeypatch.setattr(batches, "IS_AVAILABLE", batches.IS_AVAILABLE and request.param == "batched")


class Loop(asyncio.SelectorEventLoop):
    """Its time stands still, so a slow machine makes no connection idle."""

    now = 0.0

    def time(self):
        return self.now


def on_a_loop(test):
    @functools.wraps(test)
    def run(**fixtures):
        with asyncio.Runner(loop_factory=Loop) as runner:
            loop = runner.get_loop()
            watchdog = threading.Timer(60, loop.call_soon_threadsafe, [loop.stop])
            watchdog.start()
            try:
                runner.run(test(**fixtures))
            finally:
                watchdog.cancel()

    return run


async def later(query, *_):
    return query


def echo(query, *_):
    return query


class Rig:
    def __init__(self, listener, endpoint, stack):
        self.listener, self.where, self._stack = listener, endpoint.udp.getsockname()[:2], stack

    async def connect(self):
        """A connection that the listener has accepted."""
        client = Client(*await asyncio.open_connection(*self.where))
        self._stack.callback(client.writer.transport.abort)
        assert await client.ask(b"hello") == b"hello"
        return client

    async def settle(self):
        """After some round trips by UDP, the listener has seen all that was sent before."""
        for _ in range(3):
            await exchange(QUERY, *self.where, tcp=False)

    async def pass_time(self, seconds):
        await self.settle()
        asyncio.get_running_loop().now += seconds
        await self.settle()


@dataclasses.dataclass
class Client:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    def send(self, *messages):
        self.writer.write(b"".join(len(message).to_bytes(2) + message for message in messages))

    async def receive(self):
        return await self.reader.readexactly(int.from_bytes(await self.reader.readexactly(2)))

    async def ask(self, message):
        self.send(message)
        return await self.receive()

    async def is_closed(self):
        try:
            return await self.reader.read(1) == b""
        except ConnectionResetError:
            return True


@contextlib.asynccontextmanager
async def listening(handler=echo, address="127.0.0.1"):
    listener, endpoint = Listener(handler), bind(address, 0)
    with contextlib.ExitStack() as stack:
        await listener.start(endpoint)
        try:
            yield Rig(listener, endpoint, stack)
        finally:
            listener.close()
    await asyncio.sleep(0)


class Held(dict):
    """A handler that leaves each query starting with `hold` unanswered, until the test releases it."""

    def __call__(self, query, *_):
        if not query.startswith(b"hold"):
            return query
        self[query] = asyncio.get_running_loop().create_future()
        return self[query]

    def release(self, query):
        self[query].set_result(query)


@pytest.mark.parametrize("tcp", [False, True])
@on_a_loop
async def test_the_handler_learns_the_sender_and_the_protocol(address, tcp):
    async with listening(lambda query, *facts: query + repr(facts).encode(), address) as rig:
        assert await exchange(QUERY, *rig.where, tcp=tcp) == QUERY + repr((address, tcp)).encode()


@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize("is_async", [False, True])
@on_a_loop
async def test_a_handler_that_fails_gives_servfail_and_a_log_line(caplog, tcp, is_async):
    def fail(*_):
        raise KeyError("broken")

    async def fail_later(*_):
        fail()

    async with listening(fail_later if is_async else fail) as rig:
        response = dns.message.from_wire(await exchange(QUERY, *rig.where, tcp=tcp))
    assert (response.id, response.rcode()) == (7, dns.rcode.SERVFAIL)
    assert QUERY.hex() in caplog.text and "broken" in caplog.text


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM], ids=["udp", "tcp"])
def test_a_port_in_use_is_named_in_the_error(kind):
    port = peers.free_port()
    with socket.socket(type=kind) as taken:
        taken.bind(("127.0.0.1", port))
        with pytest.raises(OSError) as caught:
            bind("127.0.0.1", port)
    assert (caught.value.errno, caught.value.filename) == (errno.EADDRINUSE, f"127.0.0.1:{port}")


@pytest.mark.parametrize("handler", [echo, later])
@pytest.mark.parametrize(("wildcard", "asked"), [("0.0.0.0", "127.0.0.2"), ("::", "::1")])
@on_a_loop
async def test_on_a_wildcard_address_the_response_comes_from_the_address_asked(monkeypatch, handler, wildcard, asked):
    """RFC 2181 §4.1. The sockets are tied to the loopback interface, so no other host can reach them."""

    def bind_to_loopback(sock, where, plain_bind=socket.socket.bind):
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
        except (AttributeError, OSError):
            needs.missing("SO_BINDTODEVICE")
        plain_bind(sock, where)

    monkeypatch.setattr(socket.socket, "bind", bind_to_loopback)
    async with listening(handler, wildcard) as rig:
        with socket.socket(socket.AF_INET6 if ":" in asked else socket.AF_INET, socket.SOCK_DGRAM) as client:
            client.setblocking(False)
            client.sendto(QUERY, (peers.usable(asked), rig.where[1]))
            response, sender = await asyncio.get_running_loop().sock_recvfrom(client, 512)
    assert (response, sender[0]) == (QUERY, asked)


@on_a_loop
async def test_a_query_may_arrive_a_byte_at_a_time():
    async with listening() as rig:
        client = await rig.connect()
        for byte in b"\x00\x05drips":
            client.writer.write(bytes([byte]))
            await rig.settle()
        assert await client.receive() == b"drips"


@on_a_loop
async def test_a_slow_query_does_not_hold_up_the_next():
    """RFC 7766 §6.2.1.1."""
    async with listening(held := Held()) as rig:
        client = await rig.connect()
        client.send(b"hold", b"quick")
        assert await client.receive() == b"quick"
        held.release(b"hold")
        assert await client.receive() == b"hold"


@on_a_loop
async def test_a_client_that_has_finished_sending_gets_its_responses_before_the_close():
    async with listening(held := Held()) as rig:
        client = await rig.connect()
        client.send(b"hold")
        client.writer.write_eof()
        await rig.settle()
        held.release(b"hold")
        assert await client.receive() == b"hold"
        assert await client.is_closed()


@on_a_loop
async def test_a_message_that_deserves_no_response_ends_the_connection():
    async with listening() as rig:
        client = await rig.connect()
        client.send(b"")
        assert await client.is_closed()


@on_a_loop
async def test_past_the_pipeline_limit_queries_wait_their_turn():
    most = limits.TCP_PIPELINE.value
    queries = [b"hold %d" % number for number in range(most + 10)]
    async with listening(held := Held()) as rig:
        client = await rig.connect()
        client.send(*queries)
        await rig.settle()
        assert list(held) == queries[:most]
        for count, query in enumerate(queries, 1):
            held.release(query)
            assert await client.receive() == query
            assert list(held) == queries[: most + count]


@on_a_loop
async def test_a_client_that_does_not_read_is_answered_only_as_it_catches_up():
    answered, count = [], 1000

    def inflate(query, *_):
        if not query.isdigit():
            return query
        answered.append(query)
        return query.ljust(65535)

    async with listening(inflate) as rig:
        client = await rig.connect()
        client.send(*(b"%d" % number for number in range(count)))
        for _ in range(20):
            await rig.settle()
        assert 0 < len(answered) < count
        assert [int((await client.receive()).strip()) for _ in range(count)] == list(range(count))


@on_a_loop
async def test_past_the_connection_limit_the_longest_idle_is_closed(monkeypatch):
    monkeypatch.setattr(limits, "TCP_CONNECTIONS", dataclasses.replace(limits.TCP_CONNECTIONS, value=3))
    async with listening() as rig:
        first, second, third = [await rig.connect() for _ in range(3)]
        await first.ask(b"active")
        fourth = await rig.connect()
        assert await second.is_closed()
        assert [await client.ask(b"open") for client in (first, third, fourth)] == [b"open"] * 3


@on_a_loop
async def test_a_connection_is_closed_after_the_idle_time_since_its_last_query():
    async with listening() as rig:
        client = await rig.connect()
        for _ in range(3):
            await rig.pass_time(IDLE - 1)
            assert await client.ask(b"open") == b"open"
        await rig.pass_time(IDLE + 1)
        assert await client.is_closed()
        assert not rig.listener.connections


@on_a_loop
async def test_part_of_a_query_does_not_put_off_the_idle_time():
    """RFC 7766 §6.2.3."""
    async with listening() as rig:
        client = await rig.connect()
        await rig.pass_time(IDLE - 1)
        client.writer.write(b"\x00\x20part")
        await rig.pass_time(2)
        assert await client.is_closed()


@on_a_loop
async def test_a_connection_that_awaits_a_response_is_not_idle():
    async with listening(held := Held()) as rig:
        client = await rig.connect()
        client.send(b"hold")
        await rig.pass_time(IDLE + 1)
        held.release(b"hold")
        assert await client.receive() == b"hold"


@on_a_loop
async def test_closing_cancels_unfinished_work_and_frees_the_port():
    async with listening(held := Held()) as rig:
        (await rig.connect()).send(b"hold")
        await rig.settle()
    assert held[b"hold"].cancelled()
    again = bind(*rig.where)
    with again.udp, again.tcp:
        assert str(again) == f"127.0.0.1:{rig.where[1]} (UDP and TCP)"


@on_a_loop
async def test_each_of_a_burst_of_datagrams_is_answered_at_once_later_or_never():
    def mixed(query, address, _):
        return [query + address.encode(), later(query + address.encode()) if query[0] % 3 == 1 else b"", b""][
            query[0] % 3
        ]

    async with listening(mixed) as rig:
        with socket.socket(type=socket.SOCK_DGRAM) as client:
            client.setblocking(False)
            queries = [bytes([number]) * (1 + number) for number in range(100)]
            for query in queries:
                client.sendto(query, rig.where)
            expected = {query + b"127.0.0.1" for query in queries if query[0] % 3 != 2}
            assert {await asyncio.get_running_loop().sock_recv(client, 512) for _ in expected} == expected

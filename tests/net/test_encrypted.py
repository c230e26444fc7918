"""Our TLS and HTTPS client against our listener, with made-up handlers, on both event loops."""

import asyncio
import base64
import contextlib
import dataclasses
import gc
import ssl
import weakref

import dns.message
import dns.rrset
import hpack
import pytest
from h2 import events
from h2.connection import H2Connection
from hyperframe.frame import HeadersFrame, SettingsFrame
from net.event_loops import on_both_loops

from rootward import Error, limits
from rootward.net import http2
from rootward.net.addresses import Url, parse_server, parse_url
from rootward.net.encrypted import Dialer, Pipeline
from rootward.net.listen import Listener, bind_shared
from rootward.net.tls import ALPN, Tls
from support.certificates import NAME

EACH_SCHEME = pytest.mark.parametrize("scheme", ["tls", "https"])
POST = {":method": "POST", "content-type": "application/dns-message"}


def query(name="example.", ident=7, rtype="TXT"):
    return dns.message.make_query(name, rtype, id=ident).to_wire()


def answer(wire, *_, count=1):
    response = dns.message.make_response(dns.message.from_wire(wire))
    name = response.question[0].name
    response.answer = [dns.rrset.from_text(name, 600, "IN", "TXT", *(f"{n:0200}" for n in range(count)))]
    response.authority = [dns.rrset.from_text(name, 30, "IN", "NS", "ns.")]
    return response.to_wire(max_size=65535, want_shuffle=False)


@contextlib.asynccontextmanager
async def listening(issuer, scheme, handler=answer, *, speaks=None, **certificate):
    context = Tls(None, *issuer.issue(**certificate)).for_listening(speaks or ALPN[scheme])
    (endpoint,) = bind_shared("127.0.0.1", 0, 1, parse_url(f"{scheme}://127.0.0.1"))
    listener = Listener(handler)
    listener.start_secured(endpoint, lambda _: context)
    listener.port, dialer = endpoint.tcp.getsockname()[1], Dialer(Tls(issuer.ca))
    listener.url = f"{scheme}://127.0.0.1:{listener.port}"
    listener.ask = lambda wire, more="": dialer(wire, listener.url + more, listener.port, tcp=True)
    try:
        yield listener
    finally:
        listener.close()


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("tls://192.0.2.1", Url("tls", "192.0.2.1", 853, "", "192.0.2.1")),
        ("TLS://[2001:DB8::1]:8853#dns.example.", Url("tls", "2001:db8::1", 8853, "", "dns.example")),
        ("https://DNS.example", Url("https", "dns.example", 443, "/dns-query", "dns.example")),
        ("https://192.0.2.1/a/b{?dns}#dns.example", Url("https", "192.0.2.1", 443, "/a/b", "dns.example")),
    ],
)
def test_urls_are_read(text, url):
    assert parse_url(text) == url


@pytest.mark.parametrize(
    "text", ["http://a", "tls://a:53", "tls://a/b", "tls://a#853", "https://a/ b", "tls://[a]", "tls://"]
)
def test_other_urls_are_refused(text):
    with pytest.raises(ValueError):
        parse_url(text)


@pytest.mark.parametrize(("text", "default"), [("192.0.2.1:853", 53), ("::1#853", 53), ("192.0.2.1", 853)])
def test_port_853_never_carries_clear_text(text, default):
    with pytest.raises(ValueError, match="write tls://"):
        parse_server(text, default)


def test_an_id_is_not_used_again_while_it_is_in_flight():
    (pipeline := Pipeline()).send(query())
    assert [pipeline.has_room(query("other.", ident)) for ident in (7, 8)] == [False, True]
    assert list(pipeline.receive(len(wire := answer(query())).to_bytes(2) + wire)) and pipeline.has_room(query())


def test_a_name_matches_in_any_case_but_a_type_is_no_letter():
    (pipeline := Pipeline()).send(query(rtype=ord("A")))
    for wire, count in [(query(rtype=ord("a")), 0), (query("EXAMPLE.", rtype=ord("A")), 1)]:
        assert len(list(pipeline.receive(len(wire).to_bytes(2) + wire))) == count


@EACH_SCHEME
@on_both_loops
async def test_hundreds_of_large_answers_share_a_connection_in_any_order(issuer, scheme):
    async def late(wire, *_):
        await asyncio.sleep(wire[13] % 3 / 1000)
        return wire + bytes(50_000) if scheme == "tls" else large[wire[13] % 2]

    large = [answer(query(), count=count) for count in (1, 250)]
    async with listening(issuer, scheme, late) as server:
        queries = [query(f"{number % 10}-{number}.", number % 290) for number in range(300)]
        found = await asyncio.gather(*map(server.ask, queries))
        assert found == [await late(wire) for wire in queries]
        assert len(server.connections) == 1


@EACH_SCHEME
@on_both_loops
async def test_a_query_is_sent_again_when_the_server_closes(issuer, scheme):
    def close_once(wire, *_):
        seen.append(wire)
        if len(seen) == 2:
            next(iter(server.connections.values()))()
        return answer(wire)

    seen = []
    async with listening(issuer, scheme, close_once) as server:
        assert [await server.ask(query()) for _ in range(2)] == [answer(query())] * 2
    assert len(seen) == 3


@EACH_SCHEME
@pytest.mark.parametrize(
    ("certificate", "more", "cause"),
    [
        ({"days": -1}, "", "expired"),
        ({}, "#other.test", "Hostname mismatch"),
        ({"address": "127.0.0.9"}, "", "mismatch"),
    ],
)
@on_both_loops
async def test_a_wrong_certificate_gets_no_query(issuer, scheme, certificate, more, cause):
    seen = []
    async with listening(issuer, scheme, lambda wire, *_: seen.append(wire), **certificate) as server:
        with pytest.raises(OSError, match=f"certificate is not trusted.*{cause}"):
            await server.ask(query(), more)
        with pytest.raises(OSError, match="certificate is not trusted"):
            await Dialer()(query(), f"{server.url}#{NAME}", server.port, tcp=False)
    assert not seen


@on_both_loops
async def test_https_needs_http2_and_a_dns_message(issuer):
    async with listening(issuer, "https", speaks="http/1.1") as server:
        with pytest.raises(OSError, match='does not select the protocol "h2"'):
            await server.ask(query())
    async with listening(issuer, "https") as server:
        with pytest.raises(OSError, match="HTTP status 404"):
            await server.ask(query(), "/elsewhere")


@EACH_SCHEME
@on_both_loops
async def test_clear_text_gets_no_answer(issuer, scheme):
    async with listening(issuer, scheme) as server:
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        writer.write(len(query()).to_bytes(2) + query())
        with contextlib.suppress(ConnectionResetError):
            assert b"example" not in await reader.read()
        writer.close()
        await until(lambda: not server.connections)


@on_both_loops
async def test_handshakes_that_stall_count_as_connections_and_give_way(issuer, monkeypatch):
    monkeypatch.setattr(limits, "TCP_CONNECTIONS", dataclasses.replace(limits.TCP_CONNECTIONS, value=4))
    monkeypatch.setattr(limits, "TLS_HANDSHAKE_TIME", dataclasses.replace(limits.TLS_HANDSHAKE_TIME, value=600))
    async with listening(issuer, "tls") as server:
        stalled = [await asyncio.open_connection("127.0.0.1", server.port) for _ in range(10)]
        assert await server.ask(query()) == answer(query())
        assert [await reader.read() for reader, _ in stalled[:7]] == [b""] * 7
        assert len(server.connections) == 4
        for _, writer in stalled:
            writer.close()


@on_both_loops
async def test_a_handshake_has_a_time_limit_on_both_sides(issuer, monkeypatch):
    monkeypatch.setattr(limits, "TLS_HANDSHAKE_TIME", dataclasses.replace(limits.TLS_HANDSHAKE_TIME, value=0.05))
    async with listening(issuer, "tls") as server:
        reader, writer = await asyncio.open_connection("127.0.0.1", server.port)
        assert await reader.read() == b""
        writer.close()
    (mute,) = bind_shared("127.0.0.1", 0, 1, parse_url("tls://127.0.0.1"))
    with mute.tcp, pytest.raises(OSError, match="tls-handshake-time"):
        await Dialer(Tls(issuer.ca))(query(), f"tls://127.0.0.1:{mute.tcp.getsockname()[1]}", 0, tcp=True)


@pytest.mark.parametrize("flags", [["END_HEADERS"], ["END_HEADERS", "END_STREAM"]], ids=["open", "ended"])
@on_both_loops
async def test_a_burst_of_tiny_frames_leaves_the_loop_to_others(issuer, monkeypatch, flags):
    def counted(http, data):
        found = receive(http, data)
        turns[-1] += len(found)
        return found

    turns, encoder, receive = [0], hpack.Encoder(), H2Connection.receive_data
    monkeypatch.setattr(http2._Http, "receive_data", counted)
    head = [(":method", "GET"), (":scheme", "https"), (":authority", NAME), (":path", "/")]
    frames = [SettingsFrame(), *(HeadersFrame(n, encoder.encode(head), flags=flags) for n in range(1, 2000, 2))]
    async with listening(issuer, "https") as server:
        context = ssl.create_default_context(cafile=issuer.ca)
        _, writer = await asyncio.open_connection("127.0.0.1", server.port, ssl=context)
        writer.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"".join(frame.serialize() for frame in frames))
        while server.connections and sum(turns) < 2000:
            turns.append(0)
            await asyncio.sleep(0)
        assert 0 < max(turns) < 100
        assert "END_STREAM" in flags or sum(turns) < 400
        writer.transport.abort()


@contextlib.asynccontextmanager
async def browsing(issuer, server):
    context = ssl.create_default_context(cafile=issuer.ca)
    context.set_alpn_protocols(["h2"])
    (reader, writer), http = await asyncio.open_connection("127.0.0.1", server.port, ssl=context), H2Connection()
    http.initiate_connection()

    def start(headers, body):
        number, head = (
            http.get_next_available_stream_id(),
            {":scheme": "https", ":authority": NAME, ":path": "/dns-query"},
        )
        http.send_headers(number, list((head | headers).items()))
        http.send_data(number, body, end_stream=True)
        return number

    async def request(headers, body=b""):
        number, found, data = start(headers, body), {}, b""
        while True:
            writer.write(http.data_to_send())
            received = await reader.read(65536)
            assert received
            for event in http.receive_data(received):
                if getattr(event, "stream_id", 0) == number:
                    found, data = dict(getattr(event, "headers", found)), data + getattr(event, "data", b"")
                    if isinstance(event, events.StreamEnded):
                        return found, data

    request.cancelled = lambda: http.reset_stream(start(POST, query()))
    yield request
    writer.transport.abort()


@on_both_loops
async def test_get_and_post_give_the_answer_with_its_lowest_ttl_as_its_age_limit(issuer):
    wire = query("a.62characterlabel-makes-base64url-distinct-from-standard-base64.example.com")
    path = "/dns-query?dns=" + base64.urlsafe_b64encode(wire).decode().rstrip("=")
    async with listening(issuer, "https") as server, browsing(issuer, server) as request:
        for headers, body in [await request(POST, wire), await request({":method": "GET", ":path": path})]:
            assert (headers[b":status"], headers[b"cache-control"], body) == (b"200", b"max-age=30", answer(wire))
            assert headers[b"content-type"] == b"application/dns-message"


@on_both_loops
async def test_wrong_requests_get_their_status_and_the_connection_lasts(issuer):
    cases = {
        b"400": {":method": "GET", ":path": "/dns-query?dns=%ff!"},
        b"404": {":method": "GET", ":path": "/"},
        b"405": {":method": "PUT"},
        b"415": POST | {"content-type": "text/plain"},
    }
    async with listening(issuer, "https") as server, browsing(issuer, server) as request:
        assert [(await request(headers, query()))[0][b":status"] for headers in cases.values()] == list(cases)


@on_both_loops
async def test_a_request_whose_headers_are_too_long_is_not_served(issuer):
    seen = []
    async with listening(issuer, "https", lambda *_: seen.append(1)) as server, browsing(issuer, server) as request:
        with pytest.raises((AssertionError, ConnectionError)):
            await request(POST | {"cookie": "a" * 20_000}, query())
    assert not seen


@on_both_loops
async def test_cancelling_requests_buys_no_more_work(issuer):
    def never(*_):
        started.append(asyncio.get_running_loop().create_future())
        return started[-1]

    started = []
    async with listening(issuer, "https", never) as server, browsing(issuer, server) as request:
        for _ in range(500):
            request.cancelled()
        assert (await request(POST, query()))[0][b":status"] == b"429"
    assert len(started) == 2 * limits.TCP_PIPELINE.value


def test_the_age_of_a_cached_response_comes_off_its_ttls():
    client, server = http2.Requests(parse_url("https://dns.test")), http2._connection(is_client=False, settings={})
    number = client.send(query())
    server.receive_data(client.outgoing())
    server.send_headers(number, [(":status", "200"), ("content-type", "application/dns-message"), ("age", "250")])
    server.send_data(number, answer(query()), end_stream=True)
    ((_, wire),) = client.receive(server.data_to_send())
    response = dns.message.from_wire(wire)
    assert (response.answer[0].ttl, response.authority[0].ttl) == (350, 0)


@pytest.mark.parametrize("form", ["utf-8-sig", "utf-16", "der"])
def test_authorities_are_read_in_any_form(issuer, tmp_path, form):
    text, path = issuer.ca.read_text(), tmp_path / "ca"
    path.write_bytes(
        ssl.PEM_cert_to_DER_cert(text) if form == "der" else f"Zürich\n{text}".replace("\n", "\r\n").encode(form)
    )
    assert len(Tls(path).for_queries("dot").get_ca_certs()) == 1


def test_a_wrong_file_is_named(issuer):
    (certificate, key), (_, other) = issuer.issue(), issuer.issue("other.test")
    for files, words in [((key,), "no valid certificate"), ((None, certificate, other), "not the key of")]:
        with pytest.raises(Error, match=words):
            Tls(*files)
    with pytest.raises(FileNotFoundError, match="nowhere"):
        Tls(None, certificate, key.with_name("nowhere"))


def test_contexts_go_with_their_last_reference(issuer):
    gc.disable()
    try:
        reference = weakref.ref(Tls(issuer.ca, *issuer.issue()).for_transfers())
        assert reference() is None
    finally:
        gc.enable()

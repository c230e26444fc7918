"""Large datagrams, and the control message with which a response is sent, on the batched path and the plain one."""

import asyncio
import socket
import struct

import dns.message
import dns.rcode
import pytest

from rootward.net import batches, pktinfo
from rootward.net.listen import Listener, bind
from support import needs, peers


@pytest.fixture(params=["batched", "plain"])
def _both_paths(request, monkeypatch):
    monkeypatch.setattr(batches, "IS_AVAILABLE", batches.IS_AVAILABLE and request.param == "batched")


def round_trip(handler, datagram, listened, asked):
    async def exchange():
        endpoint = bind(listened, 0)
        listener = Listener(handler)
        await listener.start(endpoint, tcp=False)
        try:
            with socket.socket(endpoint.udp.family, socket.SOCK_DGRAM) as client:
                client.setblocking(False)
                client.sendto(datagram, (asked, endpoint.udp.getsockname()[1]))
                return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(client, 65535), 60)
        finally:
            listener.close()

    return asyncio.run(exchange())


@pytest.mark.usefixtures("_both_paths")
@pytest.mark.parametrize("size", [4097, 65507])
def test_a_large_datagram_is_read_whole(address, size):
    datagram = b"x" * (size - 3) + b"end"
    assert round_trip(lambda query, *_: query, datagram, address, address) == datagram


@pytest.mark.usefixtures("_both_paths")
def test_an_internal_failure_is_answered_with_an_opt(address):
    query = dns.message.make_query("example.", "A", use_edns=0)
    response = dns.message.from_wire(round_trip(lambda *_: 1 / 0, query.to_wire(), address, address))
    assert (response.rcode(), response.edns, response.question) == (dns.rcode.SERVFAIL, 0, query.question)


def info(address, index):
    """A struct in_pktinfo or in6_pktinfo, as ip(7) and RFC 3542 give them."""
    if ":" in address:
        return struct.pack("16sI", socket.inet_pton(socket.AF_INET6, address), index)
    return struct.pack("I4s4s", index, socket.inet_aton(address), socket.inet_aton(address))


@pytest.mark.usefixtures("_both_paths")
@pytest.mark.parametrize(("wildcard", "asked"), [("0.0.0.0", "127.0.0.2"), ("::", "::1")])
def test_a_response_names_its_source_address_and_no_interface(monkeypatch, wildcard, asked):
    """The sockets are tied to the loopback interface, so no other host can reach them."""
    sent = []

    def bind_to_loopback(sock, where, plain_bind=socket.socket.bind):
        try:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lo")
        except (AttributeError, OSError):
            needs.missing("SO_BINDTODEVICE")
        plain_bind(sock, where)

    def record(sock, buffers, ancillary, *rest, plain_send=socket.socket.sendmsg):
        sent.extend(content for _, _, content in ancillary)
        return plain_send(sock, buffers, ancillary, *rest)

    async def later(query, *_):
        return query

    monkeypatch.setattr(socket.socket, "bind", bind_to_loopback)
    monkeypatch.setattr(socket.socket, "sendmsg", record)
    assert round_trip(later, b"query", wildcard, peers.usable(asked)) == b"query"
    assert sent == [info(asked, 0)]


@pytest.mark.parametrize(
    ("family", "indexes"),
    [
        (socket.AF_INET, {"192.0.2.1": 0, "169.254.0.1": 7, "169.1.0.1": 0}),
        (socket.AF_INET6, {"2001:db8::1": 0, "fe80::1": 7, "fec0::1": 0}),
    ],
)
def test_only_a_link_local_address_keeps_its_interface(family, indexes):
    def batch(infos):
        return b"".join((bytes(16) + one).ljust(64, b"\0") for one in infos).ljust(64 * 64, b"\0")

    received = [info(address, 7) for address in indexes]
    expected = [info(address, index) for address, index in indexes.items()]
    assert pktinfo.for_response(family, [(0, 0, one) for one in received]) == [(0, 0, one) for one in expected]
    controls = bytearray(batch(received))
    batches._Interfaces(memoryview(controls), pktinfo.LAYOUTS[family]).clear(len(received))
    assert controls == batch(expected)

"""The client, against scripted servers on loopback."""

import asyncio
import socket

import dns.message
import pytest

from rootward.net.client import exchange
from rootward.net.encrypted import Pipeline

QUERY = dns.message.make_query("www.example.", "A", id=7).to_wire()


def response_to(name="www.example.", rtype="A", ident=7):
    return dns.message.make_response(dns.message.make_query(name, rtype, id=ident)).to_wire()


def over_udp(*replies, from_another_port=None, address="127.0.0.1"):
    async def converse():
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        with socket.socket(family, socket.SOCK_DGRAM) as server, socket.socket(family, socket.SOCK_DGRAM) as other:
            server.bind((address, 0))
            server.setblocking(False)
            asking = asyncio.create_task(exchange(QUERY, *server.getsockname()[:2], tcp=False))
            query, client = await asyncio.get_running_loop().sock_recvfrom(server, 512)
            assert query == QUERY
            if from_another_port:
                other.sendto(from_another_port, client)
            for reply in replies:
                server.sendto(reply, client)
            return await asking

    return asyncio.run(asyncio.wait_for(converse(), 60))


def over_tcp(reply):
    async def answer(reader, writer):
        if await reader.readexactly(2 + len(QUERY)) == len(QUERY).to_bytes(2) + QUERY:
            writer.write(reply)
        writer.close()

    async def converse():
        async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
            return await exchange(QUERY, *server.sockets[0].getsockname(), tcp=True)

    return asyncio.run(asyncio.wait_for(converse(), 60))


def test_a_response_comes_back_over_udp(address):
    assert over_udp(response_to(), address=address) == response_to()


@pytest.mark.parametrize(
    "stray",
    [
        b"",
        response_to()[:11],
        response_to()[:20],
        response_to(ident=8),
        response_to("ftp.example."),
        response_to(rtype="MX"),
    ],
    ids=["empty", "part of a header", "part of a question", "other id", "other name", "other type"],
)
def test_a_datagram_that_does_not_match_is_passed_over(stray):
    """RFC 5452 §9.1."""
    assert over_udp(stray, response_to()) == response_to()


def test_a_matching_datagram_from_another_port_is_passed_over():
    assert over_udp(response_to(), from_another_port=response_to("WWW.example.")) == response_to()


def test_the_question_may_come_back_in_another_case():
    assert over_udp(response_to("WWW.Example.")) == response_to("WWW.Example.")


def test_an_error_may_lack_the_question():
    refused = bytes.fromhex("0007 8005 0000 0000 0000 0000")
    assert over_udp(refused) == refused


@pytest.mark.parametrize(
    "rest",
    [
        "0000 0000 0000 0000",
        "0001 0000 0000 0001",
        "ffff ffff ffff ffff",
        "0001 0000 0000 0000 03 7777",
        "0001 0000 0000 0000 c00c 0001 0001",
        "0001 0000 0000 0000 00 0000 0000",
    ],
    ids=["header only", "the query's counts", "wild counts", "part of a question", "a loop", "another question"],
)
def test_a_formerr_of_any_shape_belongs_to_the_query_with_its_id(rest):
    formerr = bytes.fromhex("0007 8001" + rest)
    stray = bytes.fromhex("0009 8001" + rest)
    assert over_udp(stray, formerr) == formerr

    pipeline = Pipeline()
    pipeline.send(dns.message.make_query("www.example.", "A", id=8).to_wire())
    number = pipeline.send(QUERY)
    stream = b"".join(len(wire).to_bytes(2) + wire for wire in (stray, formerr))
    assert list(pipeline.receive(stream)) == [(number, formerr)]


def test_the_largest_message_comes_back_over_tcp():
    assert over_tcp(b"\xff\xff" + b"x" * 65535) == b"x" * 65535


@pytest.mark.parametrize("reply", [b"", b"\x00", b"\x00\x20too short"])
def test_a_connection_closed_early_is_an_os_error(reply):
    with pytest.raises(OSError, match="closed early"):
        over_tcp(reply)


def test_a_refused_connection_is_an_os_error():
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionRefusedError):
            asyncio.run(exchange(QUERY, *not_listening.getsockname(), tcp=True))

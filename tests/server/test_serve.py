"""The real `serve` command, on real sockets."""

import os
import random
import signal
import socket
import subprocess
import time

import dns.dnssec
import dns.flags
import dns.message
import dns.name
import dns.query
import dns.rcode
import pytest

from rootward import Key, Zone, sign_zone
from support import peers
from support.commands import COMMAND, daemon, rootward
from support.zones import zone_text

PATIENCE = 60
BODY = "www A 192.0.2.80\n" + "".join(f'big TXT "{number:0200}"\n' for number in range(20))
HEADER = bytes.fromhex("0007 0000 0001 0000 0000 0000")
MALFORMED = {
    "no question": HEADER,
    "pointer loop": HEADER + b"\xc0\x0c\x00\x01\x00\x01",
    "pointer past the end": HEADER + b"\xff\xff\x00\x01\x00\x01",
    "label past the end": HEADER + b"\x3fabc",
    "name too long": HEADER + b"\x01a" * 128 + b"\x00\x00\x01\x00\x01",
    "counts too high": HEADER[:4] + b"\xff" * 8,
}
both_protocols = pytest.mark.parametrize("ask", [dns.query.udp, dns.query.tcp], ids=["udp", "tcp"])
both_signals = pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("zones")
    sign_zone(Zone.from_text(zone_text(BODY)), [Key.generate("example.")]).to_file(directory / "signed")
    (directory / "unsigned").write_text(zone_text("www A 192.0.2.81", "other.test."))
    return directory / "signed", directory / "unsigned"


@pytest.fixture(scope="module")
def port(files):
    with daemon("serve", *files) as process:
        yield process.port
        process.terminate()
        assert "ERROR" not in process.stderr.read()


def query(name="www.example.", rtype="A", **options):
    return dns.message.make_query(name, rtype, **options)


def addresses(response):
    return [rdata.address for rdata in response.answer[0]]


def connection(port, kind=socket.SOCK_STREAM):
    sock = socket.socket(type=kind)
    sock.settimeout(PATIENCE)
    sock.connect(("127.0.0.1", port))
    return sock


def framed(wire):
    return len(wire).to_bytes(2) + wire


def read_framed(stream):
    return dns.message.from_wire(stream.read(int.from_bytes(stream.read(2))))


@both_protocols
def test_a_signed_answer_validates_in_dnspython(port, ask):
    keys, answer = (
        ask(query(*question, want_dnssec=True), "127.0.0.1", PATIENCE, port)
        for question in (("example.", "DNSKEY"), ("www.example.", "A"))
    )
    dns.dnssec.validate(*answer.answer, {dns.name.from_text("example."): keys.answer[0]})
    assert addresses(answer) == ["192.0.2.80"]
    assert answer.flags & dns.flags.AA


def test_every_zone_given_is_served_and_no_other(port):
    assert addresses(dns.query.udp(query("www.other.test."), "127.0.0.1", PATIENCE, port)) == ["192.0.2.81"]
    assert dns.query.udp(query("www.third.test."), "127.0.0.1", PATIENCE, port).rcode() == dns.rcode.REFUSED


def test_ipv4_and_ipv6_are_served_on_one_port(files):
    port = peers.free_port("127.0.0.1", peers.usable("::1"))
    listen = [f"127.0.0.1:{port}", f"[::1]:{port}"]
    with daemon("serve", *files, listen=listen) as process:
        assert process.endpoints == listen
        for address in ("127.0.0.1", "::1"):
            for ask in (dns.query.udp, dns.query.tcp):
                assert addresses(ask(query(), address, PATIENCE, port)) == ["192.0.2.80"]


def test_a_large_answer_is_truncated_over_udp_and_whole_over_tcp(port):
    large = query("big.example.", "TXT", payload=4096)
    assert dns.query.udp(large, "127.0.0.1", PATIENCE, port).flags & dns.flags.TC
    whole = dns.query.tcp(large, "127.0.0.1", PATIENCE, port)
    assert (len(whole.answer[0]), whole.flags & dns.flags.TC) == (20, 0)


@pytest.mark.parametrize("wire", MALFORMED.values(), ids=MALFORMED)
def test_a_malformed_query_gets_formerr(port, wire):
    with connection(port, socket.SOCK_DGRAM) as udp, connection(port) as tcp, tcp.makefile("rb") as stream:
        udp.send(wire)
        tcp.sendall(framed(wire))
        for response in (dns.message.from_wire(udp.recv(512)), read_framed(stream)):
            assert (response.id, response.rcode()) == (7, dns.rcode.FORMERR)


@pytest.mark.parametrize(
    "wire", [b"", HEADER[:11], dns.message.make_response(query(id=7)).to_wire()], ids=["empty", "short", "a response"]
)
def test_a_datagram_that_is_no_query_is_dropped(port, wire):
    with connection(port, socket.SOCK_DGRAM) as udp:
        udp.send(wire)
        udp.send(query(id=8).to_wire())
        assert dns.message.from_wire(udp.recv(512)).id == 8


def test_damaged_queries_never_cause_a_failure(port):
    chance, valid = random.Random(4035), query(id=7, want_dnssec=True).to_wire()
    marker = query(id=8).to_wire()
    with connection(port, socket.SOCK_DGRAM) as udp:
        for _ in range(500):
            wire = bytearray(valid)
            for _ in range(chance.randint(1, 4)):
                wire[chance.randrange(2, len(wire))] = chance.randrange(256)
            udp.send(wire[: chance.choice([None, chance.randrange(len(wire))])])
            udp.send(marker)
            while (response := udp.recv(4096))[:2] != marker[:2]:
                assert response[3] & 0x0F != dns.rcode.SERVFAIL, wire.hex()
    assert addresses(dns.message.from_wire(response)) == ["192.0.2.80"]


def test_an_abandoned_query_does_not_disturb_other_clients(port):
    with connection(port) as stalled:
        stalled.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert addresses(dns.query.tcp(query(), "127.0.0.1", PATIENCE, port)) == ["192.0.2.80"]
        stalled.shutdown(socket.SHUT_WR)
        assert stalled.recv(1) == b""


def test_pipelined_queries_are_all_answered(port):
    """RFC 7766 §6.2.1.1."""
    with connection(port) as tcp, tcp.makefile("rb") as stream:
        tcp.sendall(b"".join(framed(query(id=ident).to_wire()) for ident in range(300)))
        tcp.shutdown(socket.SHUT_WR)
        assert sorted(read_framed(stream).id for _ in range(300)) == list(range(300))
        assert stream.read() == b""


@both_signals
def test_a_signal_stops_it_cleanly_with_a_connection_open(files, number):
    with daemon("serve", *files) as process, connection(process.port) as tcp, tcp.makefile("rb") as stream:
        tcp.sendall(framed(query().to_wire()))
        read_framed(stream)
        process.send_signal(number)
        assert process.wait(PATIENCE) == 0
        assert [line.split()[1:] for line in process.stderr] == [["INFO", "stopped"]]


@both_signals
def test_a_signal_stops_it_cleanly_while_it_loads(tmp_path, number):
    os.mkfifo(fifo := tmp_path / "example.zone")
    command = [*COMMAND, "serve", fifo, "--listen", "127.0.0.1:0"]
    # Opening the file returns once the server has opened the other end. The file then stays open, or its end could
    # overtake the signal and be reported as an empty zone.
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process, fifo.open("w"):
        process.send_signal(number)
        assert (process.communicate(timeout=PATIENCE)[1], process.returncode) == ("", 0)


def test_a_port_in_use_is_named(files, port):
    done = rootward("serve", *files, "--listen", f"127.0.0.1:{port}", expect=2)
    assert f"127.0.0.1:{port}: Address already in use" in done.stderr


def test_a_faulty_zone_stops_it_before_it_listens(tmp_path):
    (tmp_path / "zone").write_text(zone_text("www A 192.0.2.1\nwww CNAME ns"))
    done = rootward("serve", tmp_path / "zone", "--listen", "127.0.0.1:0", expect=1)
    assert "www.example. CNAME" in done.stderr and "listening" not in done.stderr


def test_an_expired_zone_is_served_with_one_warning(tmp_path):
    long_ago = time.time() - 100 * 86400
    sign_zone(Zone.from_text(zone_text(BODY)), [Key.generate("example.")], now=long_ago).to_file(tmp_path / "zone")
    with daemon("serve", tmp_path / "zone") as process:
        assert process.log.count("WARNING signature-expired") == 1
        assert addresses(dns.query.udp(query(), "127.0.0.1", PATIENCE, process.port)) == ["192.0.2.80"]

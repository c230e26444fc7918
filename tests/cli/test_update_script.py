"""The commands of a script that act on the connection, or that print."""

import socket
import threading
from pathlib import Path

import dns.message
import dns.query
import pytest

import rootward


@pytest.mark.parametrize("options", [[], ["--tcp"]])
def test_local_sets_the_source_and_answer_shows_the_response(run, options):
    clients = []

    def answer():
        if options:
            connection, client = server.accept()
            with connection:
                dns.query.send_tcp(connection, dns.message.make_response(dns.query.receive_tcp(connection)[0]))
        else:
            wire, client = server.recvfrom(512)
            server.sendto(dns.message.make_response(dns.message.from_wire(wire)).to_wire(), client)
        clients.append(client[0])

    with socket.socket(type=socket.SOCK_STREAM if options else socket.SOCK_DGRAM) as server:
        server.settimeout(30)
        server.bind(("127.0.0.1", 0))
        if options:
            server.listen()
        (thread := threading.Thread(target=answer)).start()
        settings = f"server 127.0.0.1 {server.getsockname()[1]}\nlocal 127.0.0.7\nlocal ::1\nzone example\ndebug\n"
        Path("script").write_text(settings + "del a.example\nsend\nanswer\n")
        printed = run("update", "script", *options).stdout
        thread.join()
    assert clients == ["127.0.0.7"]
    assert "a.example.\t0\tANY" in printed and printed.count("status: NOERROR") == 2


def test_a_source_that_cannot_be_used_is_blamed(run):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        port = taken.getsockname()[1]
        Path("script").write_text(f"server 127.0.0.1 {port}\nlocal 127.0.0.1 {port}\nzone a\ndel a\nsend\n")
        assert "give `local` an address" in run("update", "script", expect=1).stderr


def test_help_and_version_print(run):
    Path("script").write_text("help\nversion\n")
    printed = run("update", "script").stdout
    assert "local ADDRESS [PORT]" in printed and rootward.__version__ in printed

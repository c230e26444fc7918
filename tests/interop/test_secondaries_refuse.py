"""BIND, Knot and NSD, as secondaries, refuse exactly the content that the findings say they do."""

import contextlib
import re
import socketserver
import threading

import dns.message
import dns.query
import pytest

from rootward.authoritative import transfer_out
from rootward.wire import message, rtypes
from rootward.zone.nodes import rrsets_of
from support import peers
from support.commands import wait_until
from support.refusals import REFUSED, TAKEN, zone_with

EXAMPLES = [(example.body, example.servers) for example in REFUSED] + [(body, ()) for body in TAKEN]
ORIGINS = [f"z{number}.test." for number in range(len(EXAMPLES))]
REFUSAL_IN_LOG = {
    "BIND": r"transfer of '{name}/IN' .* Transfer status: (?!success)",
    "Knot": r"\[{name}\.\] zone event 'refresh' failed",
    "NSD": r"zone {name}\.? .*bad transfer",
}


def responses(zones, wire):
    query = message.parse(wire)
    (question,) = query.questions
    zone = zones[question.name.lower()]
    soa = zone.apex_node()[rtypes.SOA]
    rrsets = [soa]
    if question.rtype != rtypes.SOA:
        rrsets += [rrset for rrset in rrsets_of(zone.packed_nodes()) if rrset != soa]
        rrsets.append(soa)
    return transfer_out.messages(query, rrsets, 0, ())


@pytest.fixture(scope="module")
def primary():
    """The port of a primary that checks nothing, with a zone for each example."""
    parsed = [zone_with(body, origin) for (body, _), origin in zip(EXAMPLES, ORIGINS, strict=True)]
    zones = {zone.apex: zone for zone in parsed}

    class Stream(socketserver.StreamRequestHandler):
        def handle(self):
            with contextlib.suppress(ConnectionError):
                while size := self.rfile.read(2):
                    for wire in responses(zones, self.rfile.read(int.from_bytes(size))):
                        self.wfile.write(len(wire).to_bytes(2) + wire)

    class Datagram(socketserver.DatagramRequestHandler):
        def handle(self):
            self.wfile.write(next(responses(zones, self.rfile.read())))

    class StreamServer(socketserver.ThreadingTCPServer):
        daemon_threads = True
        request_queue_size = 256

    address = ("127.0.0.1", peers.free_port())
    with contextlib.ExitStack() as stack:
        for server in (StreamServer(address, Stream), socketserver.UDPServer(address, Datagram)):
            stack.enter_context(server)
            threading.Thread(target=server.serve_forever, daemon=True).start()
            stack.callback(server.shutdown)
        yield address[1]


def secondary(program, directory, port):
    """Its settings are the defaults, except for how soon it transfers and loads."""
    if program == "BIND":
        zone = 'zone "{}" {{ type secondary; primaries {{ 127.0.0.1 port {}; }}; }};\n'
        zones = "".join(zone.format(origin, port) for origin in ORIGINS)
        return peers.named(directory, zones, options="serial-query-rate 1000; transfers-per-ns 10;")
    if program == "Knot":
        zones = "".join(f"  - domain: {origin}\n    master: primary\n" for origin in ORIGINS)
        return peers.knot(directory, f"remote:\n  - id: primary\n    address: 127.0.0.1@{port}\nzone:\n{zones}")
    zones = "".join(f"zone:\n  name: {origin}\n  request-xfr: AXFR 127.0.0.1@{port} NOKEY\n" for origin in ORIGINS)
    return peers.nsd({}, more=f"server:\n  verbosity: 2\n  xfrd-reload-timeout: 0\n{zones}")


def verdict(program, server, origin):
    """None while the secondary has neither loaded the zone nor logged its refusal."""
    if re.search(REFUSAL_IN_LOG[program].format(name=re.escape(origin[:-1])), "".join(server.log)):
        return "refused"
    response = dns.query.udp(dns.message.make_query(origin, "SOA"), server.address, 30, server.port)
    return "taken" if response.answer else None


@pytest.mark.parametrize("program", REFUSAL_IN_LOG)
def test_a_secondary_refuses_what_the_findings_say_and_no_more(program, primary, tmp_path):
    refused = []
    with secondary(program, tmp_path, primary) as server:
        for (body, _), origin in zip(EXAMPLES, ORIGINS, strict=True):
            if wait_until(lambda origin=origin: verdict(program, server, origin)) == "refused":
                refused.append(body)
    assert refused == [body for body, servers in EXAMPLES if program in servers]

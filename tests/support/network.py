"""The in-memory name servers behind a network that delays, drops and mangles, in simulated time."""

import asyncio
from typing import NamedTuple

import dns.message

import rootward
from support.internet import Internet


class Sent(NamedTuple):
    address: str
    name: str
    type: str
    tcp: bool
    message: dns.message.Message


class Network(Internet):
    """An address with no server is silent."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.delay = 0.01
        self.delays = {}
        """By address, in place of `delay`."""
        self.faults = []
        """Each is given what was sent and the response's bytes. It gives other bytes, or None to drop them."""
        self.sent = []

    async def transport(self, query, address, port, *, tcp):
        message = dns.message.from_wire(query)
        question = message.question[0]
        sent = Sent(address, str(question.name), question.rdtype.name, tcp, message)
        self.sent.append(sent)
        wire = self.servers[address].handle(query, tcp=tcp) if address in self.servers else None
        for fault in self.faults:
            wire = fault(sent, wire)
        if wire is None:
            await asyncio.Event().wait()
        await asyncio.sleep(self.delays.get(address, self.delay) * (1 + tcp))
        return wire

    def sent_to(self, address):
        return [sent for sent in self.sent if sent.address == address]


async def result(resolver, name, rdtype="A"):
    """The security and the data, or else the failure's code."""
    try:
        answer = await resolver.lookup(name, rdtype)
    except rootward.Error as error:
        return error.findings[0].code
    return " ".join([answer.security, *map(str, answer.rrset or [answer.rcode.name])])


async def timed(work):
    """Its result, and the simulated seconds that it took."""
    loop = asyncio.get_running_loop()
    started = loop.time()
    return await work, loop.time() - started


def with_rcode(sent, rcode):
    response = dns.message.make_response(sent.message)
    response.set_rcode(rcode)
    return response.to_wire()


def changed(wire, change):
    """`change` alters the response, as a dnspython message, in place."""
    response = dns.message.from_wire(wire)
    change(response)
    return response.to_wire(max_size=65535, want_shuffle=False)

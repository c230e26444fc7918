"""One resolver's view of a tree: the servers of the present round, the datagrams that are lost, and a log."""

import asyncio
import zlib
from collections import Counter

import dns.flags
import dns.message
import dns.rcode

from trees.behaviour import CLOSED, Reply, question_in, respond


class Network:
    def __init__(self, tree):
        self.tree = tree
        self.round = tree.rounds[0]
        self.log = []
        self._datagrams = Counter()
        self._started = asyncio.get_running_loop().time()

    def exchange(self, address, query, tcp):
        """The server's Reply. A server that only a later round has is silent until then."""
        message = dns.message.from_wire(query)
        question = question_in(message)
        server = self.round.servers.get(address)
        if server is None or (not tcp and self._is_lost(server, question)):
            reply = Reply(0, None)
            result = "lost"
        else:
            reply = respond(server, query, tcp)
            result = _summary(reply.wire)
        elapsed = asyncio.get_running_loop().time() - self._started
        transport = "TCP" if tcp else "UDP"
        edns = f"EDNS {message.payload}" if message.opt else "no EDNS"
        self.log.append(f"{elapsed:7.2f} {address} {transport} {edns} {question}: {result}")
        return reply

    def _is_lost(self, server, question):
        """Only the first few datagrams with a question are lost, so a resolver that tries again gets through."""
        self._datagrams[server, question] += 1
        is_unlucky = zlib.crc32(f"{server.address} {question}".encode()) % 3 == 0
        return is_unlucky and self._datagrams[server, question] <= server.losses


def _summary(wire):
    if wire is None:
        return "no reply"
    if wire == CLOSED:
        return "closed"
    flags = int.from_bytes(wire[2:4])
    return f"{dns.rcode.from_flags(flags, 0).name} {dns.flags.to_text(flags)}, {len(wire)} bytes"

"""Serve a tree on its loopback addresses."""

import asyncio
import contextlib
from functools import partial

from trees.behaviour import CLOSED


@contextlib.asynccontextmanager
async def serving(network, port):
    """Every server of every round listens on this port, over UDP and TCP."""
    loop = asyncio.get_running_loop()
    connections = set()
    with contextlib.ExitStack() as listeners:
        for address in network.tree.rounds[-1].servers:
            datagrams, _ = await loop.create_datagram_endpoint(partial(_Datagrams, network, address), (address, port))
            listeners.callback(datagrams.close)
            streams = await loop.create_server(partial(_Stream, network, address, connections), address, port)
            listeners.callback(streams.close)
        try:
            yield
        finally:
            for connection in list(connections):
                connection.abort()


class _Datagrams(asyncio.DatagramProtocol):
    def __init__(self, network, address):
        self._network = network
        self._address = address

    def connection_made(self, transport):
        self._transport = transport

    def datagram_received(self, query, client):
        delay, wire = self._network.exchange(self._address, query, tcp=False)
        if wire:
            asyncio.get_running_loop().call_later(delay, self._send, wire, client)

    def _send(self, wire, client):
        if not self._transport.is_closing():
            self._transport.sendto(wire, client)


class _Stream(asyncio.Protocol):
    def __init__(self, network, address, connections):
        self._network = network
        self._address = address
        self._connections = connections
        self._received = b""

    def connection_made(self, transport):
        self._transport = transport
        self._connections.add(transport)

    def connection_lost(self, error):
        self._connections.discard(self._transport)

    def data_received(self, data):
        self._received += data
        while len(self._received) >= (end := 2 + int.from_bytes(self._received[:2])):
            delay, wire = self._network.exchange(self._address, self._received[2:end], tcp=True)
            self._received = self._received[end:]
            if wire is not None:
                asyncio.get_running_loop().call_later(delay, self._send, wire)

    def _send(self, wire):
        if wire == CLOSED:
            self._transport.close()
        elif not self._transport.is_closing():
            self._transport.write(len(wire).to_bytes(2) + wire)

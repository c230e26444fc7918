"""Run a lab's servers on a thread of their own."""

import asyncio
import contextlib
import errno
import threading
import time
from collections.abc import Awaitable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from msgspec import structs

from rootward.api.authority import Authority
from rootward.client.resolver import Resolver
from rootward.files import write_atomically
from rootward.lab.site import ADDRESSES, NO_EDNS, NO_TCP, ROOT
from rootward.lab.tree import Tree, default_faults, default_zones
from rootward.net.listen import Endpoint, Listener, bind
from rootward.wire import compose, respond
from rootward.wire.message import Rcode
from rootward.zone.zone import Zone

_BIND_ATTEMPTS = 20


class Lab:
    """A signed root, the given zones and a validating recursor, all on loopback. Use it in a `with` block.

    `zones` maps each name to a Zone or to its records as text, and `faults` maps some of the names to a key of FAULTS.
    With neither, there is a zone FAULT.lab for each fault. Raises ValueError, ZoneError and OSError.
    """

    def __init__(
        self, zones: Mapping[str, str | Zone] | None = None, faults: Mapping[str, str] | None = None, *, port: int = 0
    ) -> None:
        faults = faults or {}
        if zones is None:
            zones = default_zones()
            faults = {**default_faults(), **faults}
        self._tree = Tree(zones)
        for zone, fault in faults.items():
            self._tree.set_fault(zone, fault)
        self.root_servers = [ROOT]
        self.upstream_port = port
        """The port of all the authoritative servers."""
        self.anchors: list[str] = []
        self.address = "127.0.0.1"
        """The address of the recursor."""
        self.port = 0
        """The port of the recursor."""
        self.stripping_port = 0
        """The port of a second recursor, which passes no DNSSEC records on, like many home routers."""
        self._running = contextlib.ExitStack()

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            endpoints = _bind_all(stack, self.upstream_port)
            recursor = _closing(stack, bind(self.address, 0))
            stripping_recursor = _closing(stack, bind(self.address, 0))
            self.upstream_port = _port_of(endpoints[0])
            self.port = _port_of(recursor)
            self.stripping_port = _port_of(stripping_recursor)
            endpoints += [recursor, stripping_recursor]
            self._build()
            started = threading.Event()
            stop = threading.Event()
            thread = threading.Thread(target=lambda: asyncio.run(self._serve(endpoints, started, stop)), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(stop.set)
            started.wait()
            self._running = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()

    @property
    def recursor(self) -> str:
        """The recursor's address and port, as `rootward.lookup` takes a server."""
        return f"{self.address}:{self.port}"

    def resolver(self, **options: Any) -> Resolver:
        """A new resolver that iterates through this lab, and trusts its root."""
        return Resolver(
            anchors=self.anchors, root_servers=self.root_servers, upstream_port=self.upstream_port, **options
        )

    def set_fault(self, zone: str, fault: str | None) -> None:
        """Change a zone's fault, or fix the zone with None. The lab's recursor forgets what it has cached."""
        self._tree.set_fault(zone, fault)
        self._build()

    def flags(self, folder: str | Path) -> list[str]:
        """Write the trust anchor and root hints to a directory. Returns the flags for `lookup` or `explain`."""
        anchor = Path(folder, "root.ds")
        hints = Path(folder, "root.hints")
        write_atomically(anchor, [f"{self.anchors[0]}\n".encode()])
        write_atomically(hints, [f". 300 NS lab-ns1.\nlab-ns1. 300 A {ROOT}\n".encode()])
        return ["--anchor", str(anchor), "--root-hints", str(hints), "--upstream-port", str(self.upstream_port)]

    def _build(self) -> None:
        built = self._tree.build(int(time.time()))
        self.anchors = [built.anchor]
        self._authorities = {address: Authority(zones) for address, zones in built.zones_by_address.items()}
        self._resolver = self.resolver()

    async def _serve(self, endpoints: list[Endpoint], started: threading.Event, stop: threading.Event) -> None:
        handlers = [partial(self._answer, address) for address in ADDRESSES]
        listeners = [*map(Listener, handlers), Listener(self._recurse), Listener(self._strip)]
        try:
            for listener, endpoint in zip(listeners, endpoints, strict=True):
                await listener.start(endpoint, tcp=endpoint.udp.getsockname()[0] != NO_TCP)
            started.set()
            await asyncio.to_thread(stop.wait)
        finally:
            started.set()
            for listener in listeners:
                listener.close()

    def _answer(self, server_address: str, wire: bytes, _: str, tcp: bool) -> bytes:
        """Answer as the authoritative server at an address."""
        if server_address == NO_EDNS:
            query = respond.read(wire)
            if not isinstance(query, bytes) and query.edns:
                return respond.render(structs.replace(query, edns=None), respond.Response(Rcode.FORMERR), tcp=tcp)
        return self._authorities[server_address].handle(wire, tcp=tcp)

    def _recurse(self, wire: bytes, _: str, tcp: bool) -> Awaitable[bytes]:
        return self._resolver.handle(wire, tcp=tcp)

    def _strip(self, wire: bytes, _: str, tcp: bool) -> bytes | Awaitable[bytes]:
        """Answer as a recursor that clears the DO bit, and so gives no DNSSEC records."""
        query = respond.screen(wire)
        if isinstance(query, bytes):  # An error response.
            return query
        edns = structs.replace(query.edns, dnssec_ok=False) if query.edns else None
        return self._resolver.handle(compose.query(query.id, query.flags, query.questions[0], edns), tcp=tcp)


def _port_of(endpoint: Endpoint) -> int:
    port: int = endpoint.udp.getsockname()[1]
    return port


def _closing(stack: contextlib.ExitStack, endpoint: Endpoint) -> Endpoint:
    """Have the stack close an endpoint's sockets."""
    for sock in endpoint:
        stack.callback(sock.close)
    return endpoint


def _bind_all(stack: contextlib.ExitStack, port: int) -> list[Endpoint]:
    """Bind every authoritative server's address to the same port, since a referral cannot name a port."""
    for attempts_left in reversed(range(1 if port else _BIND_ATTEMPTS)):
        with contextlib.ExitStack() as trial:
            try:
                first = _closing(trial, bind(ADDRESSES[0], port))
                endpoints = [first]
                for address in ADDRESSES[1:]:
                    endpoints.append(_closing(trial, bind(address, _port_of(first))))
            except OSError as error:
                if error.errno == errno.EADDRNOTAVAIL:
                    advice = (
                        f"The lab needs {ADDRESSES[0]} to {ADDRESSES[-1]}; on macOS, add each with `ifconfig lo0 alias`"
                    )
                    raise OSError(error.errno, advice) from None
                if error.errno == errno.EADDRINUSE and attempts_left:
                    continue
                raise
            stack.push(trial.pop_all())
            break
    return endpoints

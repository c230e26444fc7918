"""Prometheus metrics and a health check, gathered from a daemon's processes through shared memory."""

import asyncio
import contextlib
import mmap
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rootward.net import scopes
from rootward.net.addresses import format_endpoint

if TYPE_CHECKING:
    from prometheus_client import Metric

_INTERVAL = 0.25
_STALLED_AFTER = 5
_MOST_CLIENTS = 32


class Series(NamedTuple):
    """It is a counter if its name ends in _total, and otherwise a gauge."""

    name: str
    help: str
    labels: tuple[tuple[str, str], ...] = ()


Samples = Iterable[tuple[Series, float]]
Ailments = Callable[[], list[str]]


class MetricsTable:
    """Made before the processes are. Each has a row."""

    def __init__(self, series: Sequence[Series], rows: int) -> None:
        self._columns = {one: column for column, one in enumerate(series)}
        self._cells = memoryview(mmap.mmap(-1, 8 * len(series) * rows)).cast("d")
        self._beats = memoryview(mmap.mmap(-1, 8 * rows)).cast("d")

    async def publish(self, row: int, sample: Callable[[], Mapping[Series, float]]) -> None:
        """Runs until it is cancelled. A process that replaces another carries its counters on."""
        cell = {one: row * len(self._columns) + column for one, column in self._columns.items()}
        base = {one: self._cells[at] for one, at in cell.items() if one.name.endswith("_total")}
        while True:
            for one, value in sample().items():
                self._cells[cell[one]] = base.get(one, 0) + value
            self._beats[row] = time.monotonic()
            await asyncio.sleep(_INTERVAL)

    def stalled(self) -> list[str]:
        since = time.monotonic() - _STALLED_AFTER
        return [
            f"worker {row + 1} is not answering" for row, beat in enumerate(self._beats) if not beat or beat < since
        ]

    def totals(self) -> Samples:
        return [(one, sum(self._cells[column :: len(self._columns)])) for one, column in self._columns.items()]


class _Server(socketserver.ThreadingTCPServer):
    """Each client takes a thread, so when there are too many the oldest gives way."""

    allow_reuse_address = daemon_threads = True
    request_queue_size = 128

    def __init__(self, address: str, port: int, handler: type[socketserver.BaseRequestHandler]) -> None:
        self.address_family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self._clients: list[socket.socket] = []
        super().__init__(scopes.to_socket(address, port), handler)

    def process_request(self, request: Any, client_address: Any) -> None:
        self._clients = [client for client in (*self._clients, request) if client.fileno() >= 0]
        if len(self._clients) > _MOST_CLIENTS:
            with contextlib.suppress(OSError):
                self._clients.pop(0).shutdown(socket.SHUT_RDWR)
        super().process_request(request, client_address)

    def handle_error(self, *_: object) -> None:
        """A client that goes away is no news."""


class Exporter:
    """It binds at once, and answers when `run` runs."""

    def __init__(self, address: str, port: int, samples: Callable[[], Samples], ailments: Ailments) -> None:
        from prometheus_client import CollectorRegistry, MetricsHandler

        class Handler(MetricsHandler):
            timeout, registry = 10, CollectorRegistry()

            def do_GET(self) -> None:
                if self.path.partition("?")[0] != "/health":
                    return super().do_GET()
                self.send_response(503 if (found := ailments()) else 200)
                self.send_header("Content-Type", "text/plain; charset=utf-8")
                self.end_headers()
                self.wfile.write("".join(f"{line}\n" for line in found or ["ok"]).encode())
                return None

        self._samples = samples
        Handler.registry.register(self)
        try:
            self._server = _Server(address, port, Handler)
        except OSError as error:
            raise OSError(error.errno, error.strerror, format_endpoint(address, port)) from None
        self.url = f"http://{format_endpoint(address, self._server.server_address[1])}/metrics"

    def collect(self) -> Iterator["Metric"]:
        from prometheus_client import Metric

        families: dict[str, Metric] = {}
        for one, value in self._samples():
            stem = one.name.removesuffix("_total")
            family = families.setdefault(stem, Metric(stem, one.help, "gauge" if stem == one.name else "counter"))
            family.add_sample(one.name, dict(one.labels), value)
        return iter(families.values())

    async def run(self) -> None:
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        await asyncio.Event().wait()

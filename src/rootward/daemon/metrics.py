"""Prometheus metrics and a health check, gathered from a daemon's processes through shared memory."""

import asyncio
import contextlib
import mmap
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from http import HTTPStatus
from typing import TYPE_CHECKING, Any, NamedTuple

from rootward.net import scopes
from rootward.net.addresses import format_endpoint

if TYPE_CHECKING:
    from prometheus_client import Metric

_PUBLISH_INTERVAL = 0.25
_STALLED_AFTER = 5
"""The seconds without a heartbeat after which a worker counts as not answering."""
_MOST_CLIENTS = 32
_CELL_SIZE = 8
"""A cell of shared memory holds a C double."""


class Series(NamedTuple):
    """A Prometheus time series. It is a counter if its name ends in _total, and otherwise a gauge."""

    name: str
    help: str
    labels: tuple[tuple[str, str], ...] = ()


Samples = Iterable[tuple[Series, float]]
HealthCheck = Callable[[], list[str]]
"""Gives a line for each reason why the daemon is unhealthy."""


class MetricsTable:
    """The workers' metrics in shared memory: a row for each worker, and a column for each series.

    The table must be made before the workers are forked.
    """

    def __init__(self, series: Sequence[Series], rows: int) -> None:
        self._columns = dict(zip(series, range(len(series)), strict=True))
        self._cells = memoryview(mmap.mmap(-1, _CELL_SIZE * len(series) * rows)).cast("d")
        self._heartbeats = memoryview(mmap.mmap(-1, _CELL_SIZE * rows)).cast("d")

    async def publish(self, row: int, sample: Callable[[], Mapping[Series, float]]) -> None:
        """Keep a worker's row up to date, until cancelled. A worker that replaces another carries its counters on."""
        row_start = row * len(self._columns)
        cell_of = {series: row_start + column for series, column in self._columns.items()}
        inherited = {series: self._cells[cell] for series, cell in cell_of.items() if series.name.endswith("_total")}
        while True:
            for series, value in sample().items():
                self._cells[cell_of[series]] = inherited.get(series, 0) + value
            self._heartbeats[row] = time.monotonic()
            await asyncio.sleep(_PUBLISH_INTERVAL)

    def stalled(self) -> list[str]:
        """A line for each worker that has not started yet, or has not updated its row lately."""
        cutoff = time.monotonic() - _STALLED_AFTER
        lines = []
        for row, heartbeat in enumerate(self._heartbeats):
            if not heartbeat or heartbeat < cutoff:
                lines.append(f"worker {row + 1} is not answering")
        return lines

    def totals(self) -> Samples:
        """Each series, summed over the workers."""
        width = len(self._columns)
        return [(series, sum(self._cells[column::width])) for series, column in self._columns.items()]


class _Server(socketserver.ThreadingTCPServer):
    """The exporter's TCP server. Each client takes a thread, so when there are too many the oldest is cut off."""

    allow_reuse_address = True
    daemon_threads = True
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
        """Log nothing for a client that goes away."""


class Exporter:
    """The HTTP server for /metrics and /health. It binds at once, and answers once `run` is running."""

    def __init__(self, address: str, port: int, samples: Callable[[], Samples], health_check: HealthCheck) -> None:
        from prometheus_client import CollectorRegistry, MetricsHandler

        class Handler(MetricsHandler):
            """Answers /health itself, and leaves every other path to Prometheus's handler."""

            timeout = 10
            registry = CollectorRegistry()

            def do_GET(self) -> None:
                if self.path.partition("?")[0] != "/health":
                    super().do_GET()
                    return
                problems = health_check()
                self.send_response(HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK)
                self.send_header("Content-Type", "text/plain; charset=utf-8")
                self.end_headers()
                lines = problems or ["ok"]
                self.wfile.write("".join(f"{line}\n" for line in lines).encode())

        self._samples = samples
        Handler.registry.register(self)
        try:
            self._server = _Server(address, port, Handler)
        except OSError as error:
            raise OSError(error.errno, error.strerror, format_endpoint(address, port)) from None
        self.url = f"http://{format_endpoint(address, self._server.server_address[1])}/metrics"

    def collect(self) -> Iterator["Metric"]:
        """The present samples, grouped by metric. Prometheus's registry calls this for each scrape."""
        from prometheus_client import Metric

        families: dict[str, Metric] = {}
        for series, value in self._samples():
            stem = series.name.removesuffix("_total")
            kind = "gauge" if stem == series.name else "counter"
            family = families.setdefault(stem, Metric(stem, series.help, kind))
            family.add_sample(series.name, dict(series.labels), value)
        return iter(families.values())

    async def run(self) -> None:
        """Answer until cancelled."""
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        await asyncio.Event().wait()

"""How a worker hands an UPDATE or a NOTIFY to the writer process.

The channel is a pair of datagram sockets, so messages keep their bounds when the process at either end is replaced.
"""

import asyncio
import contextlib
import secrets
import socket
from collections.abc import Callable, Coroutine
from typing import Any

import msgspec

from rootward import limits
from rootward.authoritative.update import Grant
from rootward.wire.message import Rcode

Outcome = tuple[Rcode, str]
"""The writer's reply: the response code, and its cause in words."""

REQUEST_LIFETIME = 20
"""The seconds within which the writer must start on a request. The worker waits twice as long for the outcome."""
_MAX_DATAGRAM = 1 << 17
_SOCKET_BUFFER = 8 * _MAX_DATAGRAM
_MAX_CAUSE_LENGTH = 1000


class Request(msgspec.Struct, frozen=True, array_like=True):
    """An UPDATE or a NOTIFY that has passed the worker's access control."""

    wire: bytes
    grants: list[Grant]
    """What the key that signed it may change."""
    identity: bytes
    """What all copies of a signed request have in common, by which a retransmission is recognised."""
    deadline: float


class IpcChannel:
    """The channel between one worker and the writer process. It is made before either is forked.

    Each request goes with a random ticket, which comes back with its outcome.
    """

    def __init__(self) -> None:
        self._worker_end, self._writer_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        for end in (self._worker_end, self._writer_end):
            end.setblocking(False)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BUFFER)
        self._waiting: dict[int, asyncio.Future[Outcome]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def open(self) -> None:
        """In the worker: start to receive outcomes."""
        asyncio.get_running_loop().add_reader(self._worker_end, self._receive_outcome)

    async def ask(self, request: Request) -> Outcome:
        """In the worker: send a request, and wait for its outcome."""
        if len(self._waiting) >= limits.PENDING_CHANGES.value:
            return Rcode.SERVFAIL, f"it is past {limits.PENDING_CHANGES}"
        ticket = secrets.randbits(63)
        self._waiting[ticket] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(2 * REQUEST_LIFETIME):
                self._worker_end.send(msgspec.msgpack.encode((ticket, request)))
                return await self._waiting[ticket]
        except OSError:  # The socket's buffer is full, or the time is up.
            return Rcode.SERVFAIL, "the server is too busy"
        finally:
            del self._waiting[ticket]

    def _receive_outcome(self) -> None:
        with contextlib.suppress(BlockingIOError):
            datagram = self._worker_end.recv(_MAX_DATAGRAM)
            ticket, outcome = msgspec.msgpack.decode(datagram, type=tuple[int, Outcome])
            future = self._waiting.get(ticket)
            if future and not future.done():
                future.set_result(outcome)

    def serve(self, handle: Callable[[Request], Coroutine[Any, Any, Outcome]]) -> None:
        """In the writer process: from now on, run `handle` for each request and send its outcome back."""

        async def answer(ticket: int, request: Request) -> None:
            rcode, cause = await handle(request)
            outcome = (rcode, cause[:_MAX_CAUSE_LENGTH])
            with contextlib.suppress(OSError):
                self._writer_end.send(msgspec.msgpack.encode((ticket, outcome)))

        def receive_request() -> None:
            with contextlib.suppress(BlockingIOError):
                datagram = self._writer_end.recv(_MAX_DATAGRAM)
                ticket, request = msgspec.msgpack.decode(datagram, type=tuple[int, Request])
                task = asyncio.create_task(answer(ticket, request))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

        asyncio.get_running_loop().add_reader(self._writer_end, receive_request)

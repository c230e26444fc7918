"""How a worker hands a request to the keeper. Datagrams keep their bounds when either side is replaced."""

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
PATIENCE = 20
_LARGEST = 1 << 17


class Request(msgspec.Struct, frozen=True, array_like=True):
    wire: bytes
    grants: list[Grant]
    identity: bytes
    deadline: float


class IpcChannel:
    """Made before the processes are."""

    def __init__(self) -> None:
        self._worker, self._manager = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
        for sock in (self._worker, self._manager):
            sock.setblocking(False)
            for option in (socket.SO_SNDBUF, socket.SO_RCVBUF):
                sock.setsockopt(socket.SOL_SOCKET, option, 8 * _LARGEST)
        self._waiting: dict[int, asyncio.Future[Outcome]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def open(self) -> None:
        """In the worker."""
        asyncio.get_running_loop().add_reader(self._worker, self._take_outcome)

    async def ask(self, request: Request) -> Outcome:
        if len(self._waiting) >= limits.PENDING_CHANGES.value:
            return Rcode.SERVFAIL, f"it is past {limits.PENDING_CHANGES}"
        ticket = secrets.randbits(63)
        self._waiting[ticket] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(2 * PATIENCE):
                self._worker.send(msgspec.msgpack.encode((ticket, request)))
                return await self._waiting[ticket]
        except OSError:
            return Rcode.SERVFAIL, "the server is too busy"
        finally:
            del self._waiting[ticket]

    def _take_outcome(self) -> None:
        with contextlib.suppress(BlockingIOError):
            ticket, outcome = msgspec.msgpack.decode(self._worker.recv(_LARGEST), type=tuple[int, Outcome])
            if (future := self._waiting.get(ticket)) and not future.done():
                future.set_result(outcome)

    def serve(self, handle: Callable[[Request], Coroutine[Any, Any, Outcome]]) -> None:
        """In the keeper."""

        async def answer(ticket: int, request: Request) -> None:
            rcode, cause = await handle(request)
            with contextlib.suppress(OSError):
                self._manager.send(msgspec.msgpack.encode((ticket, (rcode, cause[:1000]))))

        def take_request() -> None:
            with contextlib.suppress(BlockingIOError):
                task = asyncio.create_task(
                    answer(*msgspec.msgpack.decode(self._manager.recv(_LARGEST), type=tuple[int, Request]))
                )
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)

        asyncio.get_running_loop().add_reader(self._manager, take_request)

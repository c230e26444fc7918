"""Ask one server one question, and accept only the reply that belongs to it (RFC 5452 §9.1)."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

from rootward import limits
from rootward.validator.budget import Budget
from rootward.wire import compose, message
from rootward.wire.errors import WireError
from rootward.wire.message import CD, OPCODE, QR, RD, TC, Edns, Message, Question, Rcode

_EDNS, _PADDED = Edns(dnssec_ok=True), Edns(dnssec_ok=True, block=128)
_ANSWERING = (Rcode.NOERROR, Rcode.NXDOMAIN, Rcode.YXDOMAIN)
_TCP_PATIENCE = 3


class Transport(Protocol):
    """Sends a query and gives the response. Raises OSError."""

    def __call__(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> Awaitable[bytes]: ...


class Server(NamedTuple):
    address: str
    """For an encrypted server, its URL."""
    port: int

    @property
    def is_encrypted(self) -> bool:
        return "://" in self.address

    def __str__(self) -> str:
        return self.address if self.is_encrypted else f"{self.address} port {self.port}"


class ServerFailed(Exception):
    """Its text says how, to follow the server's address."""


class ServerUnreachable(ServerFailed):
    """It says nothing about the question."""


class ServerSilent(ServerUnreachable):
    """It may be worth asking again."""


class Upstream:
    def __init__(self, transport: Transport, random_id: Callable[[], int]) -> None:
        self._transport, self._random_id = transport, random_id
        self.queries = 0

    async def ask(
        self, server: Server, question: Question, timeout: float, budget: Budget, *, recursive: bool
    ) -> Message:
        """DO and CD are always set (RFC 4035 §4.9, RFC 6840 §5.9). Raises ServerFailed."""
        flags, edns = CD | RD if recursive else CD, _PADDED if server.is_encrypted else _EDNS
        response = await self._exchange(server, question, flags, edns, timeout, budget)
        if response.rcode in (Rcode.FORMERR, Rcode.NOTIMP) and response.edns is None:  # RFC 6891 §7
            response = await self._exchange(server, question, flags, None, timeout, budget)
        if response.rcode not in _ANSWERING:
            raise ServerFailed(f"answered {message.rcode_to_text(response.rcode)}")
        return response

    async def _exchange(
        self, server: Server, question: Question, flags: int, edns: Edns | None, timeout: float, budget: Budget
    ) -> Message:
        for tcp in (True,) if server.is_encrypted else (False, True):
            budget.spend(limits.UPSTREAM_QUERIES)
            ident = 0 if server.address.startswith("https:") else self._random_id()  # RFC 8484 §4.1
            self.queries += 1
            try:
                async with asyncio.timeout(max(timeout, _TCP_PATIENCE) if tcp else timeout):
                    wire = await self._transport(compose.query(ident, flags, question, edns), *server, tcp=tcp)
            except TimeoutError:
                raise ServerSilent("did not answer" + " over TCP" * (tcp and not server.is_encrypted)) from None
            except OSError as error:
                raise ServerUnreachable(f"cannot be reached ({error.strerror or type(error).__name__})") from None
            if len(wire) < message.HEADER.size or not wire[2] & TC >> 8:
                return accept(wire, ident, question)
        raise ServerFailed("truncated its answer even over TCP")


def accept(wire: bytes, ident: int, question: Question) -> Message:
    try:
        response = message.parse(wire)
    except WireError as error:
        raise ServerFailed(f"sent a malformed message ({error})") from None
    echoed = [Question(asked.name.lower(), asked.rtype, asked.rclass) for asked in response.questions]
    is_bare_error = not echoed and response.rcode not in _ANSWERING
    if response.id != ident or response.flags & (QR | OPCODE) != QR or not (echoed == [question] or is_bare_error):
        raise ServerFailed("answered another question")
    return response

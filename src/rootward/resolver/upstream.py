"""Ask one server one question, and accept only the reply that belongs to it (RFC 5452 §9.1)."""

import errno
from collections.abc import Awaitable, Callable
from typing import NamedTuple, Protocol

from rootward.wire import compose, message
from rootward.wire.errors import WireError
from rootward.wire.message import CONCLUSIVE_RCODES, OPCODE, PLAIN_UDP_SIZE, QR, TC, Edns, Message, Question, Rcode

LOCAL_ERRORS = frozenset(
    {errno.ENETUNREACH, errno.ENETDOWN, errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT, errno.EPERM}
    | {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}
)
"""With these, no packet has left this machine."""
_AGAINST_EDNS = (Rcode.FORMERR, Rcode.NOTIMP, Rcode.BADVERS)


class Transport(Protocol):
    """Sends a query and gives the response. Raises OSError."""

    def __call__(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> Awaitable[bytes]: ...


class Server(NamedTuple):
    """The address and port of a server to ask."""

    address: str
    """For an encrypted server, its URL."""
    port: int

    @property
    def is_encrypted(self) -> bool:
        return "://" in self.address

    def __str__(self) -> str:
        if self.is_encrypted:
            return self.address
        return f"{self.address} port {self.port}"


class QueryMode(NamedTuple):
    """How a query is sent."""

    tcp: bool
    edns: Edns | None


USUAL = QueryMode(tcp=False, edns=Edns(dnssec_ok=True))
SMALL = QueryMode(tcp=False, edns=Edns(size=PLAIN_UDP_SIZE, dnssec_ok=True))
"""For a path that drops large datagrams. A large answer then comes truncated, and is fetched over TCP."""
WITHOUT_EDNS = QueryMode(tcp=False, edns=None)
OVER_TCP = QueryMode(tcp=True, edns=USUAL.edns)
ENCRYPTED = QueryMode(tcp=True, edns=Edns(dnssec_ok=True, block=128))


class ServerFailed(Exception):
    """A server gave no usable response. The text says how, in words that follow the server's address."""


class QuestionFailed(ServerFailed):
    """SERVFAIL: the server works, and may well answer other questions."""


class WrongMode(ServerFailed):
    """The server has responded, but must be asked in the `better` mode: over TCP, or without EDNS."""

    def __init__(self, cause: str, better: QueryMode) -> None:
        super().__init__(cause)
        self.better = better


class ServerUnreachable(ServerFailed):
    """There was no response, so it says nothing about the question."""


class ServerSilent(ServerUnreachable):
    """The query timed out. It may be worth asking again."""


class NoRoute(ServerUnreachable):
    """The query could not leave this machine."""


class Upstream:
    """Sends queries through a transport, and counts them."""

    def __init__(self, transport: Transport, random_id: Callable[[], int]) -> None:
        self._transport = transport
        self._random_id = random_id
        self.queries = 0

    async def exchange(self, server: Server, question: Question, flags: int, mode: QueryMode) -> Message:
        """One query and its response. The caller sets the time limit. Raises ServerFailed."""
        is_doh = server.address.startswith("https:")
        ident = 0 if is_doh else self._random_id()  # RFC 8484 §4.1
        self.queries += 1
        try:
            wire = await self._transport(compose.query(ident, flags, question, mode.edns), *server, tcp=mode.tcp)
        except TimeoutError:
            raise silence_of(server, mode) from None
        except OSError as error:
            failure = NoRoute if error.errno in LOCAL_ERRORS else ServerUnreachable
            cause = error.strerror or type(error).__name__
            raise failure(f"cannot be reached{_over(server, mode)} ({cause})") from None
        # TC is read before parsing, since a truncated message may be malformed.
        if len(wire) >= message.HEADER.size and wire[2] & (TC >> 8):
            if mode.tcp:
                raise ServerFailed("truncated its answer even over TCP")
            edns = USUAL.edns if mode.edns else None
            raise WrongMode("truncated its answer", QueryMode(tcp=True, edns=edns))
        response = accept(wire, ident, question)
        if response.rcode in CONCLUSIVE_RCODES:
            return response
        cause = f"answered {message.rcode_to_text(response.rcode)}"
        if response.rcode in _AGAINST_EDNS and mode.edns:  # RFC 6891 §7
            raise WrongMode(cause, mode._replace(edns=None))
        if response.rcode == Rcode.SERVFAIL:
            raise QuestionFailed(cause)
        raise ServerFailed(cause)

    async def ask(self, server: Server, question: Question, flags: int, mode: QueryMode = USUAL) -> Message:
        """`exchange`, in whatever mode the server turns out to need."""
        try:
            return await self.exchange(server, question, flags, mode)
        except WrongMode as failure:
            return await self.ask(server, question, flags, failure.better)


def silence_of(server: Server, mode: QueryMode) -> ServerSilent:
    return ServerSilent(f"did not answer{_over(server, mode)}")


def _over(server: Server, mode: QueryMode) -> str:
    """The words that name the transport in a failure's text, where that is worth saying."""
    if mode.tcp and not server.is_encrypted:
        return " over TCP"
    return ""


def accept(wire: bytes, ident: int, question: Question) -> Message:
    """Parse a response, and check that it belongs to the query. Raises ServerFailed.

    An error need not repeat the question. Some servers even send a FORMERR without the QR bit.
    """
    try:
        response = message.parse_response(wire)
    except WireError as error:
        raise ServerFailed(f"sent a malformed message ({error})") from None
    echoed = [Question(asked.name.lower(), asked.rtype, asked.rclass) for asked in response.questions]
    is_response = response.flags & (QR | OPCODE) == QR or response.rcode == Rcode.FORMERR
    if response.id != ident or not is_response or (response.rcode in CONCLUSIVE_RCODES and echoed != [question]):
        raise ServerFailed("answered another question")
    return response

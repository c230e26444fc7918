"""A parsed request on the worker's general path, with who sent it and how to reply."""

from collections.abc import Generator
from typing import NamedTuple

from msgspec import structs

from rootward.net import tls
from rootward.transaction.interfaces import ResponseSigner
from rootward.wire import names, respond, rtypes
from rootward.wire.message import NOTIFY, OPCODE, UPDATE, Message, Option, Rcode, extended_error
from rootward.wire.respond import Response

_EDE_OTHER = 0
_MAX_CAUSE_LENGTH = 150

Transfer = Generator[bytes, None, None]
"""The messages of a zone transfer."""
Outcome = Response | Transfer


def is_restricted(query: Message) -> bool:
    """Whether a message is a transfer request, a NOTIFY or an UPDATE, all of which need permission."""
    opcode = query.flags & OPCODE
    if opcode:
        return opcode in (NOTIFY, UPDATE)
    return len(query.questions) == 1 and query.questions[0].rtype in (rtypes.AXFR, rtypes.IXFR)


def response_with_cause(rcode: Rcode, cause: str) -> Response:
    """An empty response. If it is an error, an extended error (RFC 8914) tells the client the cause."""
    if rcode == Rcode.NOERROR:
        return Response(rcode)
    text = cause.encode("ascii", "replace")[:_MAX_CAUSE_LENGTH].decode()
    return Response(rcode, options=(extended_error(_EDE_OTHER, text),))


class ClientRequest(NamedTuple):
    """One message from a client, with what is known about its sender."""

    wire: bytes
    query: Message
    address: str
    tcp: bool
    options: tuple[Option, ...]
    """The EDNS options that every response to it gets."""
    seal: ResponseSigner | None = None
    """What signs the response, with TSIG or SIG(0)."""
    key: bytes | None = None
    """The name of the key that is proved to have signed the request."""
    identity: bytes = b""
    """What all copies of a signed request have in common."""
    session: tls.Session | None = None

    @property
    def sender(self) -> str:
        """Who sent the request, for the log."""
        text = self.address
        if self.session:
            text += " over TLS"
        if self.key:
            text += f" with the key {names.to_text(self.key)}"
        return text

    @property
    def description(self) -> str:
        """What a request that needs permission asks for, for the log."""
        name = names.to_text(self.query.questions[0].name)
        opcode = self.query.flags & OPCODE
        if opcode == UPDATE:
            return f"an update of {name}"
        if opcode == NOTIFY:
            return f"a NOTIFY of {name}"
        if is_restricted(self.query):
            return f"a transfer of {name}"
        return f"a query for {name} in a catalog"

    def render(self, response: Response) -> bytes:
        """The response in wire form, unsigned but with room for its signature."""
        response = structs.replace(response, options=response.options + self.options)
        reserve = self.seal.size if self.seal else 0
        return respond.render(self.query, response, tcp=self.tcp, reserve=reserve)

    def reply(self, response: Response) -> bytes:
        """The response in wire form, signed if the request calls for that."""
        wire = self.render(response)
        if self.seal:
            return self.seal.sign(wire)
        return wire

"""Send queries to one server, and record how it behaves over UDP, TCP and EDNS."""

import asyncio
import errno
import secrets

from rootward.diagnose.survey import NO_ROUTE, Exchange, Host
from rootward.resolver.upstream import LOCAL_ERRORS, Server, ServerFailed, Transport, accept
from rootward.wire import compose, message, rtypes
from rootward.wire.message import CD, HEADER, RD, TC, Edns, Question, Rcode

_SILENT = "did not answer"
_EDNS = Edns(dnssec_ok=True)
_UDP_TRIES = 2


class Prober:
    """Sends a survey's queries. A silent server is waited for only once, and gets no more queries after that."""

    def __init__(self, transport: Transport, timeout: float) -> None:
        self._transport = transport
        self._timeout = timeout
        self._silent_servers: dict[Server, str] = {}
        """How each failed."""

    async def transport(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
        """A transport that skips silent servers, for looking up the addresses of name servers."""
        if Server(address, port) in self._silent_servers:
            raise OSError(errno.EHOSTDOWN, _SILENT)
        return await self._transport(query, address, port, tcp=tcp)

    async def test_transports(self, host: Host, apex: bytes, *, recursive: bool) -> None:
        """Ask for the SOA with EDNS, without EDNS and over TCP, all at once. Note in `host` what fails."""
        server = Server(host.address, host.port)
        if silence := self._silent_servers.get(server):
            host.silence = silence
            return
        question = Question(apex, rtypes.SOA)
        with_edns, without_edns, over_tcp = await asyncio.gather(
            self._send(server, question, _EDNS, tcp=False, recursive=recursive),
            self._send(server, question, None, tcp=False, recursive=recursive),
            self._send(server, question, _EDNS, tcp=True, recursive=recursive),
        )
        if with_edns.error and without_edns.error:
            host.silence = with_edns.error
            if not over_tcp.error:
                host.silence += " over UDP"
            self._silent_servers[server] = host.silence
            return
        host.edns_fault = _edns_fault(with_edns, without_edns)
        # The query over TCP had EDNS too, so its failure says nothing of TCP if EDNS is broken.
        host.tcp_fault = "" if host.edns_fault else over_tcp.error

    async def ask(self, host: Host, name: bytes, rtype: int, *, recursive: bool) -> None:
        """Add the exchange for a question to `host`, unless the server is silent or has been asked already."""
        if host.silence or any((done.name, done.rtype) == (name, rtype) for done in host.exchanges):
            return
        server = Server(host.address, host.port)
        question = Question(name, rtype)
        edns = None if host.edns_fault else _EDNS
        exchange = await self._send(server, question, edns, tcp=False, recursive=recursive)
        if exchange.was_truncated:
            if host.tcp_fault:
                exchange = Exchange(name, rtype, error="truncated its answer, and has no TCP")
            else:
                exchange = await self._send(server, question, edns, tcp=True, recursive=recursive)
            exchange.was_truncated = True
        host.exchanges.append(exchange)

    async def _send(
        self, server: Server, question: Question, edns: Edns | None, *, tcp: bool, recursive: bool
    ) -> Exchange:
        """Send one query. Over UDP it is sent again after a timeout, and the tries share the time allowed."""
        failed = Exchange(question.name, question.rtype, error=_SILENT)
        tries = 1 if tcp else _UDP_TRIES
        flags = CD | RD if recursive else CD
        for _ in range(tries):
            query_id = secrets.randbits(16)
            query = compose.query(query_id, flags, question, edns)
            try:
                wire = await asyncio.wait_for(self._transport(query, *server, tcp=tcp), self._timeout / tries)
                if not tcp and len(wire) >= HEADER.size and HEADER.unpack_from(wire)[1] & TC:
                    return Exchange(question.name, question.rtype, was_truncated=True)
                accept(wire, query_id, question)
                return Exchange(question.name, question.rtype, wire)
            except TimeoutError:
                continue
            except OSError as error:
                failed.error = NO_ROUTE if error.errno in LOCAL_ERRORS else "cannot be reached"
            except ServerFailed as failure:
                failed.error = str(failure)
            break
        return failed


def _edns_fault(with_edns: Exchange, without_edns: Exchange) -> str:
    """What the server did wrong only when it was asked with EDNS. It is empty if EDNS is not to blame."""
    if without_edns.error or with_edns.was_truncated:
        return ""
    if without_edns.response and message.parse_response(without_edns.response).rcode:
        return ""
    if with_edns.error:
        return with_edns.error
    response = message.parse_response(with_edns.response)
    if response.rcode != Rcode.NOERROR:
        return f"answered {message.rcode_to_text(response.rcode)}"
    if not response.edns:
        return "answered without it"
    return ""

"""Put questions to one server. One that is silent is waited for once, and then left alone."""

import asyncio
import errno
import secrets

from rootward.diagnose.survey import Exchange, Host
from rootward.resolver.upstream import LOCAL_ERRORS, Server, ServerFailed, Transport, accept
from rootward.wire import compose, message, rtypes
from rootward.wire.message import CD, HEADER, RD, TC, Edns, Question, Rcode

NO_ROUTE = "cannot be reached from this machine"
_SILENT = "did not answer"
_EDNS = Edns(dnssec_ok=True)
_DATAGRAMS = 2


class Prober:
    def __init__(self, transport: Transport, timeout: float) -> None:
        self._transport, self._timeout = transport, timeout
        self._dead: dict[Server, str] = {}

    async def transport(self, query: bytes, address: str, port: int, /, *, tcp: bool) -> bytes:
        """For looking up the name servers."""
        if Server(address, port) in self._dead:
            raise OSError(errno.EHOSTDOWN, _SILENT)
        return await self._transport(query, address, port, tcp=tcp)

    async def meet(self, host: Host, apex: bytes, *, recursive: bool) -> None:
        """It is asked for the SOA with EDNS, without, and over TCP, all at once."""
        server, question = Server(host.address, host.port), Question(apex, rtypes.SOA)
        if silence := self._dead.get(server):
            host.silence = silence
            return
        ways = (_EDNS, False), (None, False), (_EDNS, True)
        usual, plain, over_tcp = await asyncio.gather(
            *(self._send(server, question, edns, tcp, recursive) for edns, tcp in ways)
        )
        if usual.error and plain.error:
            host.silence = self._dead[server] = usual.error + " over UDP" * (not over_tcp.error)
            return
        host.edns_fault = _edns_fault(usual, plain)
        host.tcp_fault = "" if host.edns_fault else over_tcp.error

    async def ask(self, host: Host, name: bytes, rtype: int, *, recursive: bool) -> None:
        if host.silence or any((done.name, done.rtype) == (name, rtype) for done in host.exchanges):
            return
        server, question = Server(host.address, host.port), Question(name, rtype)
        edns = None if host.edns_fault else _EDNS
        exchange = await self._send(server, question, edns, False, recursive)
        if exchange.was_truncated:
            cut_short = Exchange(name, rtype, error="truncated its answer, and has no TCP")
            exchange = cut_short if host.tcp_fault else await self._send(server, question, edns, True, recursive)
            exchange.was_truncated = True
        host.exchanges.append(exchange)

    async def _send(
        self, server: Server, question: Question, edns: Edns | None, tcp: bool, recursive: bool
    ) -> Exchange:
        exchange, tries = Exchange(question.name, question.rtype, error=_SILENT), 1 if tcp else _DATAGRAMS
        for _ in range(tries):
            query = compose.query(ident := secrets.randbits(16), CD | RD * recursive, question, edns)
            try:
                wire = await asyncio.wait_for(self._transport(query, *server, tcp=tcp), self._timeout / tries)
                if not tcp and len(wire) >= HEADER.size and HEADER.unpack_from(wire)[1] & TC:
                    return Exchange(question.name, question.rtype, was_truncated=True)
                accept(wire, ident, question)
                return Exchange(question.name, question.rtype, wire)
            except TimeoutError:
                continue
            except OSError as error:
                exchange.error = NO_ROUTE if error.errno in LOCAL_ERRORS else "cannot be reached"
            except ServerFailed as failure:
                exchange.error = str(failure)
            break
        return exchange


def _edns_fault(usual: Exchange, plain: Exchange) -> str:
    if plain.error or usual.was_truncated or (plain.response and message.parse_response(plain.response).rcode):
        return ""
    if usual.error:
        return usual.error
    if (response := message.parse_response(usual.response)).rcode != Rcode.NOERROR:
        return f"answered {message.rcode_to_text(response.rcode)}"
    return "" if response.edns else "answered without it"

"""A client's requests that may be signed: one message, or a zone transfer."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from functools import partial

from rootward import limits
from rootward.authoritative import transfer_in
from rootward.authoritative.transfer_in import Incoming, Inconsistent, TransferFailed
from rootward.net import client
from rootward.net.tls import Tls
from rootward.resolver.upstream import ServerFailed, Transport
from rootward.transaction.credentials import Credentials
from rootward.transaction.seal import Checker, NotAuthentic
from rootward.validator.chain import Clock
from rootward.wire import message
from rootward.wire.errors import WireError
from rootward.wire.message import HEADER, OPCODE, PLAIN_UDP_SIZE, QR, TC, Message, Rcode
from rootward.wire.rrset import RRset, serial_of

_SILENCE = 30
_UDP_WAITS = (2, 4, 8)
_TCP_PATIENCE = 60


def _is_truncated(wire: bytes) -> bool:
    """That needs no signature: all that it can do is to send the client to TCP."""
    return len(wire) >= HEADER.size and bool(HEADER.unpack_from(wire)[1] & TC)


def _accept(request: bytes, wire: bytes, checker: Checker | None, *, is_transfer: bool = False) -> Message:
    response = message.parse(wire, is_transfer=is_transfer)
    if wire[:2] != request[:2] or response.flags & (QR | OPCODE) != QR | HEADER.unpack_from(request)[1] & OPCODE:
        raise WireError("it answered another request")
    if checker:
        try:
            checker.check_response(wire, response, is_last=True)
        except NotAuthentic as error:
            claim = f"; it claims {message.rcode_to_text(response.rcode)}" * bool(response.rcode)
            raise NotAuthentic(replace(error.findings[0], message=error.findings[0].message + claim)) from None
    return response


async def send(
    request: bytes,
    server: tuple[str, int],
    credentials: Credentials,
    clock: Clock,
    *,
    tcp: bool,
    source: client.Source = None,
) -> Message:
    """Every try has the same bytes, so that a server can tell that it is one request.

    Raises OSError, WireError and NotAuthentic.
    """
    request, checker = credentials.seal(request, clock)
    exchange = partial(client.exchange, request, *server, source=source)
    for wait in () if tcp or len(request) > PLAIN_UDP_SIZE else _UDP_WAITS:
        with contextlib.suppress(TimeoutError):
            if _is_truncated(wire := await asyncio.wait_for(exchange(tcp=False), wait)):
                break
            return _accept(request, wire, checker)
    return _accept(request, await asyncio.wait_for(exchange(tcp=True), _TCP_PATIENCE), checker)


def sealed_transport(transport: Transport, credentials: Credentials, clock: Clock) -> Transport:
    async def exchange(query: bytes, address: str, port: int, *, tcp: bool) -> bytes:
        request, checker = credentials.seal(query, clock)
        wire = await transport(request, address, port, tcp=tcp)
        try:
            if tcp or not _is_truncated(wire):
                _accept(request, wire, checker)
        except (NotAuthentic, WireError) as error:
            raise ServerFailed(f"is not believed, because {error}") from None
        return wire

    return exchange


async def transfer(
    apex: bytes,
    server: tuple[str, int],
    credentials: Credentials,
    clock: Clock,
    soa: RRset | None = None,
    *,
    incremental: bool = False,
    trust: Tls | None = None,
) -> Incoming:
    """`soa` is that of the version which is held. Raises TransferFailed."""
    ident, incremental = secrets.randbits(16), incremental and soa is not None
    request, checker = credentials.seal(transfer_in.request(ident, apex, soa if incremental else None), clock)
    incoming, size, records = Incoming(apex, serial_of(soa) if soa else None, incremental=incremental), 0, 0
    with _as_transfer_failures():
        stream = client.responses(request, *server, _SILENCE, trust)
        async with asyncio.timeout(limits.TRANSFER_TIME.value), contextlib.aclosing(stream):
            while not incoming.is_complete:
                if (
                    size := size + len(wire := await _next_of(stream, is_alone=incremental and records == 1))
                ) > limits.TRANSFER_SIZE.value:
                    raise TransferFailed(f"it is past {limits.TRANSFER_SIZE}")
                response = _accept(request, wire, None, is_transfer=True)
                if response.rcode:
                    _accept(request, wire, checker if response.signature else None)
                    kind = Inconsistent if response.rcode in (Rcode.NOTIMP, Rcode.FORMERR) else TransferFailed
                    raise kind(f"it answered {message.outcome_to_text(response)}")
                incoming.feed(response.answer)
                records += len(response.answer)
                if checker:
                    checker.check_response(wire, response, is_last=incoming.is_complete)
    return incoming


async def _next_of(stream: AsyncIterator[bytes], *, is_alone: bool) -> bytes:
    """A primary that has no changes to give may send only its newer SOA, as it would over UDP."""
    try:
        return await anext(stream)
    except OSError:
        if is_alone:
            raise Inconsistent("it sent only its SOA") from None
        raise


@contextlib.contextmanager
def _as_transfer_failures() -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise TransferFailed(f"it fell silent, or went past {limits.TRANSFER_TIME}") from None
    except OSError as error:
        raise TransferFailed(error.strerror or str(error)) from None
    except (WireError, NotAuthentic) as error:
        raise TransferFailed(str(error)) from None

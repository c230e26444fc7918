"""Send a request that may be signed with TSIG or SIG(0): one message, or a zone transfer."""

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
from rootward.transaction.interfaces import NotAuthentic, ResponseChecker
from rootward.validator.chain import Clock
from rootward.wire import message
from rootward.wire.errors import WireError
from rootward.wire.message import HEADER, OPCODE, PLAIN_UDP_SIZE, QR, TC, Message, Rcode
from rootward.wire.rrset import RRset, serial_of

# In seconds.
_TRANSFER_SILENCE = 30
_UDP_TIMEOUTS = (2, 4, 8)
_TCP_TIMEOUT = 60


def _is_truncated(wire: bytes) -> bool:
    """Whether TC is set. Such a response needs no signature: all that it can do is to send the client to TCP."""
    return len(wire) >= HEADER.size and bool(HEADER.unpack_from(wire)[1] & TC)


def _accept(request: bytes, wire: bytes, checker: ResponseChecker | None, *, is_transfer: bool = False) -> Message:
    """Parse a response, and check that it answers the request and is authentic. Raises WireError and NotAuthentic."""
    response = message.parse(wire, is_transfer=is_transfer)
    opcode = HEADER.unpack_from(request)[1] & OPCODE
    if wire[:2] != request[:2] or response.flags & (QR | OPCODE) != QR | opcode:
        raise WireError("it answered another request")
    if checker:
        try:
            checker.check_response(wire, response, is_last=True)
        except NotAuthentic as error:
            finding = error.findings[0]
            if response.rcode:
                claim = message.rcode_to_text(response.rcode)
                finding = replace(finding, message=f"{finding.message}; it claims {claim}")
            raise NotAuthentic(finding) from None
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
    """Sign and send a request, over UDP if it fits and else over TCP, and return the checked response.

    Every try has the same bytes, so that a server can tell that it is one request.

    Raises OSError, WireError and NotAuthentic.
    """
    request, checker = credentials.sign_request(request, clock)
    exchange = partial(client.exchange, request, *server, source=source)
    if not tcp and len(request) <= PLAIN_UDP_SIZE:
        for timeout in _UDP_TIMEOUTS:
            with contextlib.suppress(TimeoutError):
                wire = await asyncio.wait_for(exchange(tcp=False), timeout)
                if _is_truncated(wire):
                    break
                return _accept(request, wire, checker)
    wire = await asyncio.wait_for(exchange(tcp=True), _TCP_TIMEOUT)
    return _accept(request, wire, checker)


def signing_transport(transport: Transport, credentials: Credentials, clock: Clock) -> Transport:
    """Wrap a transport so that it signs each query, and checks the signature of each response."""

    async def exchange(query: bytes, address: str, port: int, *, tcp: bool) -> bytes:
        request, checker = credentials.sign_request(query, clock)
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
    """Fetch a zone by AXFR or IXFR. `soa` is that of the version which the caller has. Raises TransferFailed."""
    incremental = incremental and soa is not None
    query = transfer_in.request(secrets.randbits(16), apex, soa if incremental else None)
    request, checker = credentials.sign_request(query, clock)
    serial = serial_of(soa) if soa else None
    incoming = Incoming(apex, serial, incremental=incremental)
    size = 0
    records = 0
    with _as_transfer_failures():
        stream = client.responses(request, *server, _TRANSFER_SILENCE, trust)
        async with asyncio.timeout(limits.TRANSFER_TIME.value), contextlib.aclosing(stream):
            while not incoming.is_complete:
                wire = await _next_message(stream, has_only_soa=incremental and records == 1)
                size += len(wire)
                if size > limits.TRANSFER_SIZE.value:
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


async def _next_message(stream: AsyncIterator[bytes], *, has_only_soa: bool) -> bytes:
    """Await more of a transfer. A primary with no changes to give may send only its newer SOA, as over UDP."""
    try:
        return await anext(stream)
    except OSError:
        if has_only_soa:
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

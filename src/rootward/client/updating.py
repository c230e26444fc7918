"""Send one update: find its zone and its server if the script does not name them (RFC 2136 §4)."""

import asyncio
import errno
import secrets
import socket
from typing import NamedTuple

from rootward.client.lookup import lookup
from rootward.findings import transactions as faults
from rootward.findings.errors import Error
from rootward.net import addresses, client, requests, scopes
from rootward.transaction.credentials import Credentials
from rootward.transaction.script import Update
from rootward.validator.chain import Clock
from rootward.wire import compose, message, names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import MAX_SIZE, Message, Question, Rcode

_PREREQUISITE = "a prerequisite does not hold, so nothing was changed."
_FIXES: dict[int, str] = {
    Rcode.REFUSED: "see the server's log: it does not know the key, or has not granted it this change.",
    Rcode.NOTAUTH: "check the zone's name, the key and this machine's clock; the server's log says which.",
    Rcode.NOTZONE: "write each name in full, inside the zone.",
    **dict.fromkeys((Rcode.NXDOMAIN, Rcode.YXDOMAIN, Rcode.NXRRSET, Rcode.YXRRSET), _PREREQUISITE),
}
_ROOM_TO_SIGN = 3000


class Sent(NamedTuple):
    """An update that succeeded: the zone that it was for, and the server's response."""

    zone: bytes
    response: Message


def send_update(update: Update, credentials: Credentials, clock: Clock, *, tcp: bool) -> Sent:
    """Send the update to its server. Raises Error unless the server answers NOERROR."""
    name = update.zone or update.records[0].owner
    if update.server:
        zone = update.zone
        host = update.server
    else:
        zone, host = _primary_of(name)
    server = _address_of(*host)
    source = _source_for(server, update)
    if zone is None:
        query = compose.query(secrets.randbits(16), 0, Question(name, rtypes.SOA), None)
        zone = _zone_in(_ask(query, server, source, credentials, clock, tcp), name)
    if zone is None:
        raise _failed(server, f"it has no zone for {names.to_text(name)[:-1]}", "check the name, or add a `zone` line.")
    wire = update.to_wire(secrets.randbits(16), zone)
    if len(wire) > MAX_SIZE - _ROOM_TO_SIGN:
        raise _failed(server, f"an update of {len(wire):,} bytes does not fit one message", "send it in parts.")
    response = _ask(wire, server, source, credentials, clock, tcp)
    if rcode := response.rcode:
        raise _failed(server, f"it answered {message.rcode_to_text(rcode)}", _FIXES.get(rcode, "see the server's log."))
    return Sent(zone, response)


def _source_for(server: tuple[str, int], update: Update) -> client.Source:
    """The script's first `local` address of the server's address family, if any."""
    is_ipv6 = ":" in server[0]
    for source in update.sources:
        if (":" in source[0]) == is_ipv6:
            return source
    return None


def _zone_in(response: Message, name: bytes) -> bytes | None:
    """The zone that holds the name, by the SOA record in the response."""
    for record in response.answer + response.authority:
        if record.rtype == rtypes.SOA and names.is_within(name, record.owner):
            return record.owner
    return None


def _primary_of(name: bytes) -> tuple[bytes, tuple[str, int]]:
    """The zone that holds the name, and the host and port of the primary that its SOA names."""
    for zone in names.ancestry(name):
        answer = lookup(names.to_text(zone), "SOA")
        if answer.rrset is not None and len(answer.rrsets) == 1:
            return zone, (str(answer.rrset[0].mname), addresses.DNS_PORT)
    raise Error(faults.REQUEST_FAILED(server=names.to_text(name), cause="it is in no zone", fix="add a `server` line."))


def _address_of(host: str, port: int) -> tuple[str, int]:
    try:
        return addresses.parse_endpoint(host, port)
    except ValueError:
        pass
    try:
        *_, socket_address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        return scopes.from_socket(socket_address), port
    except (OSError, UnicodeError):
        raise _failed((host, port), "it has no address", "correct the `server` line.") from None


def _ask(
    wire: bytes, server: tuple[str, int], source: client.Source, credentials: Credentials, clock: Clock, tcp: bool
) -> Message:
    try:
        return asyncio.run(requests.send(wire, server, credentials, clock, tcp=tcp, source=source))
    except (OSError, WireError) as error:
        cause = getattr(error, "strerror", None) or str(error) or "it did not answer"
        if source and getattr(error, "errno", None) in (errno.EADDRNOTAVAIL, errno.EADDRINUSE, errno.EACCES):
            cause = f"nothing can be sent from {addresses.format_endpoint(*source)} ({cause})"
            raise _failed(server, cause, "give `local` an address of this machine, and a free port or none.") from None
        raise _failed(server, cause, "check the `server` line. An update that was sent may have been made.") from None


def _failed(server: tuple[str, int], cause: str, fix: str) -> Error:
    return Error(faults.REQUEST_FAILED(server=addresses.format_endpoint(*server), cause=cause, fix=fix))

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
    zone: bytes
    response: Message


def send_update(update: Update, credentials: Credentials, clock: Clock, *, tcp: bool) -> Sent:
    """Raises Error."""
    first = update.zone or update.records[0].owner
    zone, host = (update.zone, update.server) if update.server else _primary_of(first)
    server = _address_of(*host)
    source = next((one for one in update.sources if (":" in one[0]) == (":" in server[0])), None)
    if zone is None:
        query = compose.query(secrets.randbits(16), 0, Question(first, rtypes.SOA), None)
        response = _ask(query, server, source, credentials, clock, tcp)
        soas = [r.owner for r in response.answer + response.authority if r.rtype == rtypes.SOA]
        zone = next((owner for owner in soas if names.is_within(first, owner)), None)
        if zone is None:
            raise _failed(
                server, f"it has no zone for {names.to_text(first)[:-1]}", "check the name, or add a `zone` line."
            )
    if len(wire := update.to_wire(secrets.randbits(16), zone)) > MAX_SIZE - _ROOM_TO_SIGN:
        raise _failed(server, f"an update of {len(wire):,} bytes does not fit one message", "send it in parts.")
    response = _ask(wire, server, source, credentials, clock, tcp)
    if rcode := response.rcode:
        raise _failed(server, f"it answered {message.rcode_to_text(rcode)}", _FIXES.get(rcode, "see the server's log."))
    return Sent(zone, response)


def _primary_of(name: bytes) -> tuple[bytes, tuple[str, int]]:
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
        return scopes.from_socket(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0][4]), port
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

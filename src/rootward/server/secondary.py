"""A zone that comes from primaries."""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator

from rootward import limits
from rootward.authority import transfer_in
from rootward.authority.transfer_in import Incoming, Inconsistent, TransferFailed
from rootward.findings.errors import ZoneError
from rootward.net import client
from rootward.parallel import Workers, available_cores
from rootward.server.publisher import Note, Publisher
from rootward.server.zone_signing import REPLACED
from rootward.signer.verify import Demands, verify_zone
from rootward.store.version import Version
from rootward.transaction.tsig import Exchange, NotAuthentic
from rootward.wire import message, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import OPCODE, QR, Rcode
from rootward.wire.rrset import with_serial
from rootward.zone.zone import Zone

_SILENCE = 30
_OF_A_SIGNER = (rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3)


class _Rehearsed(Exception):
    """It abandons a change, and carries the zone that it would have made."""

    def __init__(self, zone: Zone) -> None:
        self.zone = zone


async def receive(publisher: Publisher, primary: tuple[str, int], *, incremental: bool) -> Incoming:
    """Raises TransferFailed."""
    with publisher.store.view() as view:
        version = view.zone(publisher.apex)
        is_current = version is not None and bool(version.about.signing) == publisher.signs()
        held = version.about.source_serial if version and is_current else None
        soa = with_serial(version.soa, held) if version and held is not None and incremental else None
    key, ident = publisher.rules.primary_key, secrets.randbits(16)
    exchange, request = key and Exchange(key, publisher.clock), transfer_in.request(ident, publisher.apex, soa)
    incoming, size = Incoming(publisher.apex, held, incremental=soa is not None), 0
    with _as_transfer_failures():
        stream = client.responses(exchange.sign(request) if exchange else request, *primary, _SILENCE)
        async with asyncio.timeout(limits.TRANSFER_TIME.value), contextlib.aclosing(stream):
            async for wire in stream:
                if (size := size + len(wire)) > limits.TRANSFER_SIZE.value:
                    raise TransferFailed(f"it is past {limits.TRANSFER_SIZE}")
                response = message.parse(wire)
                if response.id != ident or response.flags & (QR | OPCODE) != QR:
                    raise TransferFailed("it answered another question")
                if response.rcode and not (exchange and response.rcode == Rcode.NOTAUTH and response.additional):
                    kind = Inconsistent if response.rcode in (Rcode.NOTIMP, Rcode.FORMERR) else TransferFailed
                    raise kind(f"it answered {message.rcode_to_text(response.rcode)}")
                incoming.feed(response.answer)
                if exchange:
                    exchange.check_response(wire, response, is_last=incoming.is_complete)
                if response.rcode:
                    raise TransferFailed("it answered NOTAUTH")
                if incoming.is_complete:
                    break
    return incoming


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


def adopt(publisher: Publisher, incoming: Incoming) -> None:
    """It blocks. Raises Inconsistent, Error and OSError."""

    def note(version: Version) -> None:
        about = version.about
        about.refreshed, about.is_expired, about.path, about.stamps = publisher.clock(), False, b"", []
        about.source_serial = incoming.serial if incoming.zone or incoming.steps else about.source_serial

    zone = incoming.zone
    if incoming.steps:
        try:
            _take_steps(publisher, incoming, note)
        except _Rehearsed as rehearsed:
            zone = rehearsed.zone
    elif zone is None:
        publisher.note(note)
    if zone:
        if publisher.rules.chosen.verify and not publisher.is_catalog:
            anchors = {apex: given for apex, given in publisher.rules.anchors.items() if apex == publisher.apex}
            with Workers(available_cores()) as workers:
                found = verify_zone(zone, int(publisher.clock()), workers, Demands(anchors))
            if not found.ok:
                raise ZoneError(*found.findings)
        publisher.publish(zone, publisher.current(), note)


def _take_steps(publisher: Publisher, incoming: Incoming, note: Note) -> None:
    signing, must_verify = publisher.signing(), publisher.rules.chosen.verify
    if signing and (must_verify or any(record.rtype in REPLACED for _, record in incoming.steps)):
        raise Inconsistent("its changes are to records that signing here has replaced")
    with publisher.store.change(publisher.clock()) as change:
        version = change.edit(publisher.apex)
        transfer_in.apply_steps(version, incoming.steps, _OF_A_SIGNER if signing else ())
        if must_verify:  # Verifying takes long, and no other zone could change meanwhile.
            raise _Rehearsed(version.snapshot())
        if signing:
            publisher.finish(version, signing)
        note(version)

"""A zone that comes from primaries."""

from rootward.authority import transfer_in
from rootward.authority.transfer_in import Incoming, Inconsistent
from rootward.findings.errors import ZoneError
from rootward.net import requests
from rootward.parallel import Workers, available_cores
from rootward.server.publisher import Note, Publisher
from rootward.server.zone_signing import REPLACED
from rootward.signer.verify import Demands, verify_zone
from rootward.store.version import Version
from rootward.wire import rtypes
from rootward.wire.rrset import with_serial
from rootward.zone.zone import Zone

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
        soa = with_serial(version.soa, held) if version and held is not None else None
    rules = publisher.rules
    return await requests.transfer(
        publisher.apex, primary, rules.credentials, publisher.clock, soa, incremental=incremental, trust=rules.tls
    )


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

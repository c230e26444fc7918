"""A zone that comes from primaries."""

import logging

from rootward.authority import transfer_in
from rootward.authority.transfer_in import Incoming, Inconsistent
from rootward.net import requests
from rootward.server.publisher import Publisher
from rootward.server.stored_zone import Note
from rootward.server.zone_signing import REPLACED
from rootward.store.version import Version
from rootward.wire import rtypes, times
from rootward.wire.records import Soa
from rootward.wire.rrset import with_serial
from rootward.zone.zone import Zone

_OF_A_SIGNER = (rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3)
_SHORTEST_LIFETIME = 2
_log = logging.getLogger(__name__)


class _Rehearsed(Exception):
    """It abandons a change, and carries the zone that it would have made."""

    def __init__(self, zone: Zone) -> None:
        self.zone = zone


async def receive(
    publisher: Publisher, primary: tuple[str, int], *, incremental: bool, afresh: bool = False
) -> Incoming:
    """With `afresh`, the primary's version is taken whatever its serial. Raises TransferFailed."""
    signs = publisher.signs() if publisher.rules.chosen.sign is not None else None
    with publisher.store.view() as view:
        version = view.zone(publisher.apex)
        is_current = version is not None and not afresh and signs in (None, bool(version.about.signing))
        held = version.about.source_serial if version and is_current else None
        soa = with_serial(version.soa, held) if version and held is not None else None
    rules = publisher.rules
    return await requests.transfer(
        publisher.apex, primary, rules.credentials, publisher.clock, soa, incremental=incremental, trust=rules.tls
    )


def is_behind(publisher: Publisher, incoming: Incoming) -> bool:
    """RFC 1034 §4.3.5: only an equal serial confirms the copy that is held."""
    return not (incoming.zone or incoming.steps) and incoming.serial != publisher.about().source_serial


def adopt(publisher: Publisher, incoming: Incoming) -> None:
    """Take a new version, or the confirmation of this one. It blocks. Raises Inconsistent, Error and OSError."""

    def note(version: Version) -> None:
        about = version.about
        about.refreshed, about.is_expired, about.path, about.stamps = publisher.clock(), False, b"", []
        about.source_serial = incoming.serial

    zone = incoming.zone
    if incoming.steps:
        try:
            _take_steps(publisher, incoming, note)
        except _Rehearsed as rehearsed:
            zone = rehearsed.zone
    elif zone is None:
        publisher.note(note)
    if zone:
        publisher.publish(zone, publisher.current(), note)
    publisher.note_refusal(None)


def _take_steps(publisher: Publisher, incoming: Incoming, note: Note) -> None:
    signing, last = publisher.signer.signing(), publisher.outline()
    must_see_whole = publisher.rules.chosen.verify or publisher.is_catalog
    if signing and (must_see_whole or any(record.rtype in REPLACED for _, record in incoming.steps)):
        raise Inconsistent("its changes are to records that signing here has replaced")
    must_see_whole = must_see_whole or (not signing and publisher.signs())
    with publisher.store.change(publisher.clock()) as change:
        version = change.edit(publisher.apex)
        transfer_in.apply_steps(version, incoming.steps, _OF_A_SIGNER if signing else ())
        if must_see_whole:  # That takes long, and no other zone could change meanwhile.
            raise _Rehearsed(version.snapshot())
        publisher.check_change(version)
        if signing:
            publisher.signer.finish(version, signing)
        else:
            publisher.check_chain(version.outline(), last)
        note(version)


def seconds_until_expiry(publisher: Publisher) -> float:
    """RFC 1034 §4.3.5: a copy that no primary has confirmed for the SOA's EXPIRE is marked, and no longer served."""
    soa, about, now = soa_of(publisher), publisher.about(), publisher.clock()
    if soa is None or about.refreshed is None or about.is_expired:
        return times.DAY
    refreshed = min(about.refreshed, now)  # The clock may have been ahead.
    left = refreshed + lifetime(soa) - now

    def note(version: Version) -> None:
        version.about.refreshed = refreshed
        version.about.is_expired = left <= 0

    if left <= 0 or refreshed != about.refreshed:
        publisher.note(note)
    if left <= 0:
        _log.error("%s: it has expired, and is not served until a primary answers", publisher.name)
    return left if left > 0 else times.DAY


def lifetime(soa: Soa) -> int:
    """How long a copy lasts. An EXPIRE of 0 is taken for a slip, and the shortest leaves time for one refresh."""
    return max(soa.expire or soa.refresh, _SHORTEST_LIFETIME)


def soa_of(publisher: Publisher) -> Soa | None:
    with publisher.store.view() as view:
        version = view.zone(publisher.apex)
        return Soa.from_wire(version.soa.rdatas[0]) if version and version.about.serial is not None else None

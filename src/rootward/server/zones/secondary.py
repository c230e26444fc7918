"""A zone that comes from primaries."""

import logging

from rootward.authoritative import transfer_in
from rootward.authoritative.transfer_in import Incoming, Inconsistent
from rootward.net import requests
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.stored_zone import Note
from rootward.server.zones.zone_keys import REPLACED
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


async def receive(commit: ZoneCommit, primary: tuple[str, int], *, incremental: bool, afresh: bool = False) -> Incoming:
    """With `afresh`, the primary's version is taken whatever its serial. Raises TransferFailed."""
    signs = commit.signs() if commit.rules.config.sign is not None else None
    with commit.store.view() as view:
        version = view.zone(commit.apex)
        is_current = version is not None and not afresh and signs in (None, bool(version.metadata.signing))
        held = version.metadata.source_serial if version and is_current else None
        soa = with_serial(version.soa, held) if version and held is not None else None
    rules = commit.rules
    return await requests.transfer(
        commit.apex, primary, rules.credentials, commit.clock, soa, incremental=incremental, trust=rules.tls
    )


def is_behind(commit: ZoneCommit, incoming: Incoming) -> bool:
    """RFC 1034 §4.3.5: only an equal serial confirms the copy that is held."""
    return not (incoming.zone or incoming.steps) and incoming.serial != commit.metadata().source_serial


def adopt(commit: ZoneCommit, incoming: Incoming) -> None:
    """Take a new version, or the confirmation of this one. It blocks. Raises Inconsistent, Error and OSError."""

    def note(version: Version) -> None:
        metadata = version.metadata
        metadata.refreshed, metadata.is_expired, metadata.path, metadata.stamps = commit.clock(), False, b"", []
        metadata.source_serial = incoming.serial

    zone = incoming.zone
    if incoming.steps:
        try:
            _take_steps(commit, incoming, note)
        except _Rehearsed as rehearsed:
            zone = rehearsed.zone
    elif zone is None:
        commit.note(note)
    if zone:
        commit.publish(zone, commit.current(), note)
    commit.note_refusal(None)


def _take_steps(commit: ZoneCommit, incoming: Incoming, note: Note) -> None:
    signing, last = commit.signer.signing(), commit.outline()
    must_see_whole = commit.rules.config.verify or commit.is_catalog
    if signing and (must_see_whole or any(record.rtype in REPLACED for _, record in incoming.steps)):
        raise Inconsistent("its changes are to records that signing here has replaced")
    must_see_whole = must_see_whole or (not signing and commit.signs())
    with commit.store.change(commit.clock()) as change:
        version = change.edit(commit.apex)
        transfer_in.apply_steps(version, incoming.steps, _OF_A_SIGNER if signing else ())
        if must_see_whole:  # That takes long, and no other zone could change meanwhile.
            raise _Rehearsed(version.snapshot())
        commit.check_change(version)
        if signing:
            commit.signer.finish(version, signing)
        else:
            commit.check_chain(version.outline(), last)
        note(version)


def seconds_until_expiry(commit: ZoneCommit) -> float:
    """RFC 1034 §4.3.5: a copy that no primary has confirmed for the SOA's EXPIRE is marked, and no longer served."""
    soa, metadata, now = soa_of(commit), commit.metadata(), commit.clock()
    if soa is None or metadata.refreshed is None or metadata.is_expired:
        return times.DAY
    refreshed = min(metadata.refreshed, now)  # The clock may have been ahead.
    left = refreshed + lifetime(soa) - now

    def note(version: Version) -> None:
        version.metadata.refreshed = refreshed
        version.metadata.is_expired = left <= 0

    if left <= 0 or refreshed != metadata.refreshed:
        commit.note(note)
    if left <= 0:
        _log.error("%s: it has expired, and is not served until a primary answers", commit.name)
    return left if left > 0 else times.DAY


def lifetime(soa: Soa) -> int:
    """How long a copy lasts. An EXPIRE of 0 is taken for a slip, and the shortest leaves time for one refresh."""
    return max(soa.expire or soa.refresh, _SHORTEST_LIFETIME)


def soa_of(commit: ZoneCommit) -> Soa | None:
    with commit.store.view() as view:
        version = view.zone(commit.apex)
        return Soa.from_wire(version.soa.rdatas[0]) if version and version.metadata.serial is not None else None

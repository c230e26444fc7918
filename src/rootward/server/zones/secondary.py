"""A secondary zone: receive a transfer, commit what it brings, and expire the zone when no primary confirms it."""

import logging

from rootward.authoritative import transfer_in
from rootward.authoritative.transfer_in import Incoming, Inconsistent
from rootward.net import requests
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.stored_zone import MetadataEdit
from rootward.server.zones.traffic import Peer
from rootward.server.zones.zone_keys import REPLACED_BY_SIGNING
from rootward.store.version import Version
from rootward.wire import rtypes, times
from rootward.wire.records import Soa
from rootward.wire.rrset import RRset, with_serial
from rootward.zone.zone import Zone

_SIGNER_TYPES = (rtypes.RRSIG, rtypes.NSEC, rtypes.NSEC3)
"""A zone that is signed inline ignores the primary's changes to these types."""
_SHORTEST_LIFETIME = 2
_log = logging.getLogger(__name__)


class _NeedsWholeZone(Exception):
    """Abandons the transaction of an IXFR, and carries the zone that it would have made, to be committed whole."""

    def __init__(self, zone: Zone) -> None:
        self.zone = zone


async def receive(commit: ZoneCommit, primary: Peer, *, incremental: bool, afresh: bool = False) -> Incoming:
    """Ask a primary for a newer version. With `afresh`, any serial will do. Raises TransferFailed."""
    soa = _source_soa(commit, afresh=afresh)
    rules = commit.rules
    return await requests.transfer(
        commit.apex, primary, rules.credentials, commit.clock, soa, incremental=incremental, trust=rules.tls
    )


def _source_soa(commit: ZoneCommit, *, afresh: bool) -> RRset | None:
    """The stored SOA with the primary's serial, or None if the whole zone is needed whatever its serial.

    The whole zone is also needed when inline signing has been turned on or off.
    """
    should_sign = None
    if commit.rules.config.sign is not None:
        should_sign = commit.signs()
    with commit.store.view() as view:
        version = view.zone(commit.apex)
        if afresh or version is None or version.metadata.source_serial is None:
            return None
        if should_sign is not None and should_sign != bool(version.metadata.signing):
            return None
        return with_serial(version.soa, version.metadata.source_serial)


def is_behind(commit: ZoneCommit, incoming: Incoming) -> bool:
    """Whether the primary has an older version. Only an equal serial confirms the stored copy (RFC 1034 §4.3.5)."""
    return not (incoming.zone or incoming.steps) and incoming.serial != commit.metadata().source_serial


def adopt(commit: ZoneCommit, incoming: Incoming) -> None:
    """Commit a new version, or record that the stored one is current. Raises Inconsistent, Error and OSError."""

    def record_refresh(version: Version) -> None:
        metadata = version.metadata
        metadata.refreshed = commit.clock()
        metadata.is_expired = False
        metadata.source_serial = incoming.serial
        metadata.path = b""
        metadata.stamps = []

    whole_zone = incoming.zone
    if incoming.steps:
        try:
            _apply_ixfr(commit, incoming, record_refresh)
        except _NeedsWholeZone as abandoned:
            whole_zone = abandoned.zone
    elif whole_zone is None:
        commit.edit_metadata(record_refresh)
    if whole_zone:
        commit.publish(whole_zone, commit.current(), record_refresh)
    commit.record_rejection(None)


def _apply_ixfr(commit: ZoneCommit, incoming: Incoming, record_refresh: MetadataEdit) -> None:
    """Apply an IXFR in place. Raises _NeedsWholeZone if the result must be checked or signed as a whole."""
    signing = commit.signer.signing()
    previous = commit.outline()
    needs_whole_zone = commit.rules.config.verify or commit.is_catalog
    if signing:
        if needs_whole_zone or any(record.rtype in REPLACED_BY_SIGNING for _, record in incoming.steps):
            raise Inconsistent("its changes are to records that signing here has replaced")
    elif not needs_whole_zone:
        needs_whole_zone = commit.signs()
    ignored_types = _SIGNER_TYPES if signing else ()
    with commit.store.change(commit.clock()) as change:
        version = change.edit(commit.apex)
        transfer_in.apply_steps(version, incoming.steps, ignored_types)
        if needs_whole_zone:  # That takes long, and no other zone could change while this transaction is open.
            raise _NeedsWholeZone(version.snapshot())
        commit.check_change(version)
        if signing:
            commit.signer.finish(version, signing)
        else:
            commit.check_chain(version.outline(), previous)
        record_refresh(version)


def expire_if_due(commit: ZoneCommit) -> float:
    """Stop serving a copy that no primary has confirmed for the SOA's EXPIRE (RFC 1034 §4.3.5).

    Gives the seconds until the copy expires, or a day if there is no copy in service.
    """
    soa = soa_of(commit)
    metadata = commit.metadata()
    now = commit.clock()
    if soa is None or metadata.refreshed is None or metadata.is_expired:
        return times.DAY
    refreshed = min(metadata.refreshed, now)  # The clock may have been ahead.
    seconds_left = refreshed + lifetime(soa) - now
    has_expired = seconds_left <= 0

    def record_expiry(version: Version) -> None:
        version.metadata.refreshed = refreshed
        version.metadata.is_expired = has_expired

    if has_expired or refreshed != metadata.refreshed:
        commit.edit_metadata(record_expiry)
    if has_expired:
        _log.error("%s: it has expired, and is not served until a primary answers", commit.name)
        return times.DAY
    return seconds_left


def lifetime(soa: Soa) -> int:
    """How long a copy lasts. An EXPIRE of 0 is taken for a mistake, and the shortest leaves time for one refresh."""
    return max(soa.expire or soa.refresh, _SHORTEST_LIFETIME)


def soa_of(commit: ZoneCommit) -> Soa | None:
    """The stored SOA, or None if the zone has no version."""
    with commit.store.view() as view:
        version = view.zone(commit.apex)
        if version is None or version.metadata.serial is None:
            return None
        return Soa.from_wire(version.soa.rdatas[0])

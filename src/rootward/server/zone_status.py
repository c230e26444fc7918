"""Read the state of a zone from a server's store, for `rootward status`."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from rootward.findings import publishing, rollover
from rootward.findings.model import Finding
from rootward.server import state_directory
from rootward.server.zones import signature_times
from rootward.store.store import Store
from rootward.wire import names


class ZoneStatus(NamedTuple):
    """What a server serves of a zone, and what is wrong with it."""

    apex: bytes
    serial: int | None
    """None if the zone has not loaded, or has expired."""
    is_signed_here: bool
    findings: list[Finding]


def of(directory: Path, apex: bytes, now: int) -> ZoneStatus:
    """The status of a zone in this state directory. Raises Error if the store does not know the zone."""
    return state_directory.read_stored(directory, apex, partial(_read, apex, now))


def _read(apex: bytes, now: int, store: Store) -> ZoneStatus | None:
    name = names.to_text(apex)
    findings: list[Finding] = []
    with store.view() as view:
        version = view.zone(apex)
        if version is None or not version.metadata.is_active:
            return None
        metadata = version.metadata
        if metadata.serial is not None:
            fault = signature_times.judge(version, now).fault
            if fault:
                findings.append(fault)
    if metadata.refusal:
        findings.append(rollover.VERSION_REJECTED(name, cause=metadata.refusal_cause or metadata.refusal))
    if metadata.key_fault:
        findings.append(rollover.KEY_CHANGES_PAUSED(name, "DNSKEY").as_error())
    is_served = metadata.serial is not None and not metadata.is_expired
    serial = metadata.serial if is_served else None
    if not is_served:
        findings.append(publishing.NOT_SERVED(name))
    return ZoneStatus(apex, serial, bool(metadata.signing), findings)

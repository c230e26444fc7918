"""How a zone stands in a server's store, for `status`."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

from rootward.findings import publishing, rollover
from rootward.findings.model import Finding
from rootward.server import signature_times, state
from rootward.store.store import Store
from rootward.wire import names


class ServedStatus(NamedTuple):
    apex: bytes
    serial: int | None
    """None if the zone has not loaded, or has expired."""
    is_signed_here: bool
    findings: list[Finding]


def of(folder: Path, apex: bytes, now: int) -> ServedStatus:
    """Raises Error if the store does not know the zone."""
    return state.read_stored(folder, apex, partial(_read, apex, now))


def _read(apex: bytes, now: int, store: Store) -> ServedStatus | None:
    name = names.to_text(apex)
    with store.view() as view:
        version = view.zone(apex)
        if version is None or not version.about.is_active:
            return None
        about = version.about
        fault = signature_times.judge(version, now).fault if about.serial is not None else None
    findings = [fault] if fault else []
    if about.refusal:
        findings.append(rollover.VERSION_HELD_BACK(name, cause=about.refusal_cause or about.refusal))
    if about.key_fault:
        findings.append(rollover.KEYS_STAND_STILL(name, "DNSKEY").as_error())
    is_served = about.serial is not None and not about.is_expired
    if not is_served:
        findings.append(publishing.NOT_SERVED(name))
    return ServedStatus(apex, about.serial if is_served else None, bool(about.signing), findings)

"""Fetch a whole zone by AXFR, and accept it only if it passes a check."""

import asyncio
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rootward.authoritative.transfer_in import TransferFailed
from rootward.findings import transactions as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding, has_errors
from rootward.legacy import boot, verify
from rootward.legacy.dialects import Dialect
from rootward.legacy.transfers import check_transfer
from rootward.legacy.zone_anchors import ZoneAnchors
from rootward.net import addresses, requests
from rootward.net.tls import Tls
from rootward.parallel import Workers
from rootward.transaction.credentials import Credentials
from rootward.wire import names
from rootward.zone.zone import Zone

ZoneCheck = Callable[[Zone, Workers], list[Finding]]


class TransferredZone(NamedTuple):
    """A zone that arrived whole and passed its check."""

    zone: Zone
    warnings: list[Finding]


def zone_check(anchor_files: Sequence[Path], dialect: Dialect | None, now: int) -> ZoneCheck:
    """The check for a transferred zone: with anchors it must verify, and with a dialect be of that generation.

    The anchors are read at once, so that a faulty file is reported before the transfer. Raises Error and OSError.
    """
    if not anchor_files:
        return lambda zone, _: check_transfer(zone, dialect)
    if dialect:
        trusted_keys = boot.read_files(anchor_files)
        return lambda zone, _: verify.verify_zone(zone, dialect, now, trusted_keys).findings
    anchors = ZoneAnchors.read(anchor_files, now)
    return lambda zone, workers: anchors.verify(zone, now, workers).findings


def fetch_zone(
    apex: bytes,
    server: tuple[str, int],
    check: ZoneCheck,
    workers: Workers,
    *,
    credentials: Credentials,
    tls: Tls,
    clock: Callable[[], float],
) -> TransferredZone | None:
    """Transfer the zone and check it. None if the server sent no zone. Raises Error if either step fails."""
    try:
        incoming = asyncio.run(requests.transfer(apex, server, credentials, clock, trust=tls))
    except TransferFailed as error:
        address = addresses.format_endpoint(*server)
        fix = "check the keys, and see the server's log."
        raise Error(faults.REQUEST_FAILED(names.to_text(apex), "AXFR", server=address, cause=error, fix=fix)) from None
    if not incoming.zone:
        return None
    findings = list(dict.fromkeys([*incoming.zone.findings, *check(incoming.zone, workers)]))
    if has_errors(findings):
        raise Error(*findings)
    return TransferredZone(incoming.zone, findings)

"""Load the zones that a server is to serve."""

import logging
from pathlib import Path

from rootward.dnssec import signatures
from rootward.findings.errors import BogusError, ZoneError
from rootward.findings.model import Finding
from rootward.parallel import Workers
from rootward.signer.verify import check_zone
from rootward.wire.records import Rrsig
from rootward.zone import reader
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_log = logging.getLogger(__name__)


def load(path: Path, origin: bytes | None, now: int, workers: Workers) -> Zone:
    """A zone signed elsewhere is served as it is, with a warning if it has expired. Faulty content is refused."""
    zone = reader.read_file(path, origin, workers)
    report = check_zone(zone, workers)
    if not report.ok:
        raise ZoneError(*report.findings)
    for finding in filter(None, [*report.findings, _first_out_of_date(zone, now)]):
        _log.warning("%s: %s", finding.code, finding)
    _log.info("loaded %s serial %d", zone.origin, zone.serial)
    return zone


def _first_out_of_date(zone: Zone, now: int) -> Finding | None:
    try:
        for rrset in rrsets_of(zone.packed_nodes()):
            for data in rrset.signatures:
                signatures.check_validity_period(rrset, Rrsig.from_wire(data), now)
    except BogusError as error:
        return error.findings[0]
    return None

"""The three steps of signing with an offline KSK: request the key sets, sign them, and import the signatures."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import first_key, operations
from rootward.keymgr.key_directory import decode
from rootward.keymgr.manager import opened
from rootward.keymgr.tasks import preconditions
from rootward.keymgr.tasks.invalid_request import blaming_the_request
from rootward.keys import keyfiles
from rootward.rollover import offline
from rootward.rollover.offline import Bundle
from rootward.wire import names
from rootward.zone.zone import Zone


def check_before_request(directory: Path, zone: Zone) -> list[Finding]:
    """The warnings that may explain why a request will fail. Raises Error if the zone has only old keys."""
    preconditions.refuse_old_keys(directory, zone.apex)
    return first_key.cautions(zone, directory)


def request(directory: Path, zone: Zone, now: int, end: int, *, is_real_time: bool) -> Bundle:
    """The key sets that the zone will need until `end`, whose ZSKs are made now.

    Raises Error, OSError and InvalidRequest.
    """
    with opened(directory, zone.apex, now, is_real_time=is_real_time) as manager, blaming_the_request():
        return operations.offline_request(manager, zone, end)


def sign(directory: Path, bundle: Bundle) -> Bundle:
    """Sign a request with the KSKs in the directory. Raises Error, OSError and ValueError."""
    return offline.sign(bundle, keyfiles.read_zone_keys(directory, names.from_text(bundle.zone)))


def import_signatures(directory: Path, apex: bytes, bundle: Bundle, now: int, *, is_real_time: bool) -> None:
    """Verify a signed bundle against the zone's keys, and store it. Raises Error, OSError and ValueError."""
    with opened(directory, apex, now, is_real_time=is_real_time) as manager:
        offline.check(bundle, (key.dnskey for key in manager.keys))
        manager.directory.add_bundle(bundle, now)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Bundle]:
    """Yield the bundle in a file. A bad value shows only when it is used, so the block's errors blame the file."""
    try:
        yield decode(path, Bundle)
    except (ValueError, OverflowError) as error:
        raise Error(faults.OFFLINE_FILE(path=path, cause=error)) from None

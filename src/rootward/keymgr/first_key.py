"""What an operator should hear before a zone gets its first key, and with it a DS for the registrar."""

from pathlib import Path

from rootward.findings import files as faults
from rootward.findings.model import Finding
from rootward.keys import key_search
from rootward.zone.zone import Zone


def cautions(zone: Zone, directory: Path) -> list[Finding]:
    """Warnings that the zone's name was guessed, or that the directory has half of a key pair for it.

    There are none once the zone has a key. That key confirms the zone's name, so scheduled runs stay quiet.
    """
    try:
        if key_search.key_paths(directory, zone.apex):
            return []
        strays = key_search.stray_paths(directory, zone.apex)
    except OSError:  # Whatever reads the keys reports that.
        return []
    return [*about_origin(zone), *(faults.KEY_UNPAIRED(zone.origin, path=path) for path in strays)]


def about_origin(zone: Zone) -> list[Finding]:
    """A warning if the zone file did not state the zone's name, which was then guessed."""
    if not zone.origin_guessed_from:
        return []
    return [faults.ORIGIN_GUESSED(zone.origin, source=zone.origin_guessed_from)]

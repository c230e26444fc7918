"""Tell a file that was cut short from one whose editor merely leaves out the last newline."""

from collections.abc import Iterator

from rootward.findings import files as faults
from rootward.findings.model import Finding
from rootward.wire import names, rtypes
from rootward.zone.nodes import unpack
from rootward.zone.zone import Zone

_MADE_BY_SIGNING = rtypes.set_of("SOA DNSKEY CDS CDNSKEY NSEC NSEC3PARAM ZONEMD KEY SIG NXT TYPE65534")


def check_ending(zone: Zone, previous: Zone) -> Iterator[Finding]:
    """Warn if the last line of the zone's file has no newline, and records of the previous version are gone."""
    if zone.open_end is None:
        return
    place, last_owner = zone.open_end
    last_key = names.sort_key(last_owner)
    lost = 0
    for key, packed in previous.nodes:
        node = zone.nodes.get(key) or {}
        for rtype, before in unpack(packed).items():
            if rtype in _MADE_BY_SIGNING:
                continue
            after = node[rtype].rdatas if rtype in node else ()
            if key == last_key:  # A record that is cut inside its last word looks like an edit.
                lost += len(set(before.rdatas) - set(after))
            else:
                lost += max(len(before.rdatas) - len(after), 0)
    if lost:
        yield faults.FILE_CUT_SHORT(zone.origin, lost=f"{lost:,}").at(place)

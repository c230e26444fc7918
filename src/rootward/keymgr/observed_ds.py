"""The DS RRset that the parent zone was seen to publish, which confirms a step of a KSK rollover."""

from pathlib import Path
from typing import NamedTuple

from rootward.dnssec import pasted
from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.wire import names, rtypes
from rootward.wire.records import Ds


class ObservedDs(NamedTuple):
    """All the DS records that the parent has for a zone. There may be none."""

    records: frozenset[Ds]
    ttl: int
    """0 if it is not known."""


def from_text(text: str, path: Path, apex: bytes) -> ObservedDs:
    """Read the zone's DS records from the text of the file at `path`. Raises Error.

    Only a blank file says that the parent has no DS: a failed `dig` leaves comments.
    """
    rrsets = pasted.read(text, str(path), apex)
    at_apex = [rrset for rrset in rrsets if rrset.owner.lower() == apex]
    ds_rrsets = [rrset for rrset in at_apex if rrset.rtype == rtypes.DS and rrset.rdatas]
    if ds_rrsets:
        records = frozenset(Ds.from_wire(data) for rrset in ds_rrsets for data in rrset.rdatas)
        return ObservedDs(records, ds_rrsets[0].ttl)
    if text.strip():
        raise Error(faults.DS_FILE(names.to_text(apex), "DS", path=path))
    return ObservedDs(frozenset(), 0)

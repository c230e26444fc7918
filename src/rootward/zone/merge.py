"""Bring together what was done to a name in its file and by dynamic updates."""

from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.wire import rdata, rtypes
from rootward.wire.rrset import RRset, distinct, serial_of, with_serial
from rootward.zone.nodes import Node


def merge(base: Node, updated: Node, edited: Node) -> Node:
    """Both started from `base`. The serial is the file's. Raises ZoneError where they contradict each other."""
    if rtypes.SOA in edited:
        serial = serial_of(edited[rtypes.SOA])
        base, updated = (node | {rtypes.SOA: with_serial(node[rtypes.SOA], serial)} for node in (base, updated))
    merged = {rtype: _merge(base.get(rtype), updated.get(rtype), edited.get(rtype)) for rtype in updated | edited}
    return {rtype: rrset for rtype, rrset in merged.items() if rrset}


def _merge(base: RRset | None, updated: RRset | None, edited: RRset | None) -> RRset | None:
    old, ours, theirs = (
        {rdata.canonical(r.rtype, data): data for data in r.rdatas} if r else {} for r in (base, updated, edited)
    )
    ttls = [rrset.ttl for rrset in (updated, edited) if rrset]
    changed_ttls = {ttl for ttl in ttls if base is None or ttl != base.ttl}
    any_side = edited or updated
    if any_side is None:
        return None
    both_replaced = old.keys() - ours.keys() - theirs.keys() and ours.keys() - old.keys() and theirs.keys() - old.keys()
    if both_replaced and ours.keys() - old.keys() != theirs.keys() - old.keys():
        raise ZoneError(faults.EDIT_CONFLICT(*any_side.subject))
    kept = [data for form, data in (ours | theirs).items() if form not in old or (form in ours and form in theirs)]
    ttl = min(changed_ttls or ttls)
    return RRset(any_side.owner, any_side.rtype, ttl, distinct(any_side.rtype, kept)) if kept else None

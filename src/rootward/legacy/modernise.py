"""Take the old signing out of a zone, so that it can be signed the modern way (RFC 3755)."""

from collections import Counter

from msgspec import structs

from rootward.findings import legacy as faults
from rootward.legacy import key_records
from rootward.legacy.dialects import has_old_signing, keys_in
from rootward.wire import rtypes
from rootward.wire.records import ZONE_KEY
from rootward.zone.nodes import NodeTable, pack, unpack
from rootward.zone.zone import Zone


def modernised(zone: Zone) -> Zone:
    """Its findings say what was done. Any other zone comes back as it is."""
    if not has_old_signing(zone.apex_node()):
        return zone
    table, counts = NodeTable([], []), Counter[str]()
    for place, packed in zone.nodes:
        node = unpack(packed)
        for word, rtype in (("sigs", rtypes.SIG), ("nxts", rtypes.NXT)):
            counts[word] += len(node.pop(rtype).rdatas) if rtype in node else 0
        listed = keys_in(node)
        kept = tuple(key.to_wire() for key in listed if not (key.flags & ZONE_KEY or key_records.has_no_key(key)))
        counts.update(keys=len(listed) - len(kept), kept=len(kept))
        if (rrset := node.pop(rtypes.KEY, None)) and kept:
            node[rtypes.KEY] = structs.replace(rrset, rdatas=kept)
        if node:
            table.keys.append(place)
            table.packed.append(pack(node))
    return Zone(zone.apex, table, zone.hashed, (*zone.findings, faults.LEGACY_DROPPED(zone.origin, **counts)))

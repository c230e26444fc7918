"""Take the legacy signing out of a zone, so that it can be signed with DNSKEY, RRSIG and NSEC (RFC 3755)."""

from collections import Counter

from msgspec import structs

from rootward.findings import legacy as faults
from rootward.legacy import key_records
from rootward.legacy.dialects import has_legacy_signing, keys_in
from rootward.wire import rtypes
from rootward.wire.records import ZONE_KEY
from rootward.zone.nodes import NodeTable, pack, unpack
from rootward.zone.zone import Zone


def modernised(zone: Zone) -> Zone:
    """The zone without its SIGs, NXTs, zone KEYs and no-key KEYs, and with a finding that counts them.

    A zone that is not signed in a legacy dialect comes back as it is.
    """
    if not has_legacy_signing(zone.apex_node()):
        return zone
    table = NodeTable([], [])
    counts = Counter(sigs=0, nxts=0, keys=0, kept=0)
    for sort_key, packed in zone.nodes:
        node = unpack(packed)
        for word, rtype in (("sigs", rtypes.SIG), ("nxts", rtypes.NXT)):
            if rtype in node:
                counts[word] += len(node.pop(rtype).rdatas)
        keys = keys_in(node)
        kept = tuple(key.to_wire() for key in keys if not (key.flags & ZONE_KEY or key_records.has_no_key(key)))
        counts.update(keys=len(keys) - len(kept), kept=len(kept))
        key_rrset = node.pop(rtypes.KEY, None)
        if key_rrset and kept:
            node[rtypes.KEY] = structs.replace(key_rrset, rdatas=kept)
        if node:
            table.keys.append(sort_key)
            table.packed.append(pack(node))
    summary = faults.LEGACY_DROPPED(zone.origin, **counts)
    return Zone(zone.apex, table, zone.hashed, (*zone.findings, summary))

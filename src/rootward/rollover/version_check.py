"""The pre-publication check of a version's keys: it must fit the parent's DS and what caches may hold.

This comes on top of verifying the version, before it is written or served. Only what the version publishes is read.
"""

from collections.abc import Iterator

from rootward.dnssec import anchors
from rootward.dnssec.signatures import KeySet
from rootward.findings import rollover as faults
from rootward.findings import serving
from rootward.findings.model import Finding
from rootward.keys.algorithms import ALGORITHMS
from rootward.rollover import safety
from rootward.rollover.state import Keys, Layout, State, entry_points, tags
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.wire import rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.wire.rrset import RRset
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone


def layout_of(zone: Zone) -> Layout:
    """The layout that a version really has. A key counts as a signer if its signature verifies, expired or not."""
    apex = zone.apex_node()
    published = frozenset(map(Dnskey.from_wire, zone.apex_rdatas(rtypes.DNSKEY)))
    if not published or not apex[rtypes.SOA].signatures:
        return Layout()
    keys = KeySet(zone.apex, published)
    key_signers = frozenset(keys.signers_of(apex[rtypes.DNSKEY]))
    zone_signers = frozenset(keys.signers_of(apex[rtypes.SOA]))
    return Layout(published, key_signers, zone_signers)


def check_ds(apex: bytes, origin: str, layout: Layout, state: State) -> Iterator[Finding]:
    """Check that the DS RRset last seen at the parent names a key that signs the DNSKEY RRset."""
    if not state.seen:
        return
    usable = anchors.strongest(state.seen.records, ALGORITHMS)
    if usable and not anchors.entry_keys(apex, usable, layout.key_signers):
        ds_tags = ", ".join(sorted({str(record.key_tag) for record in usable}))
        signers = f"key {tags(layout.key_signers)}" if layout.key_signers else "no key"
        when = times.describe_moment(state.seen.since)
        yield faults.DS_MISMATCH(origin, "DNSKEY", when=when, expected=ds_tags, found=signers)


def check(zone: Zone, state: State) -> list[Finding]:
    """Check a version against the DS that was last seen, and against every earlier version that caches may hold."""
    layout = layout_of(zone)
    findings = list(check_ds(zone.apex, zone.origin, layout, state))
    for kind, cached in safety.conflicts(state, layout):
        until = f"until {times.describe_moment(cached.until)}" if cached.until else "now"
        if kind == "ds":
            findings.append(faults.DS_STRANDED(zone.origin, "DNSKEY", tags=tags(cached.keys), until=until))
        elif kind == "signatures":
            findings.append(faults.KEY_WITHDRAWN_EARLY(zone.origin, "DNSKEY", tags=tags(cached.keys), until=until))
        else:
            findings.append(faults.KEY_USED_EARLY(zone.origin, "SOA", tags=tags(layout.zone_signers), until=until))
    return list(dict.fromkeys(findings))


def compare(new: Zone, old: Zone, *, is_anchored: bool) -> Iterator[Finding]:
    """Check any signer's output against the version before it: the serial must rise, and the keys must fit."""
    if not times.serial_lt(old.serial, new.serial) and new.nodes.packed != old.nodes.packed:
        yield serving.SERIAL_NOT_RAISED(new.origin, "SOA", serial=new.serial, before=old.serial)
    yield from compare_keys(new, old, is_anchored=is_anchored)


def compare_keys(new: Zone, old: Zone, *, is_anchored: bool) -> Iterator[Finding]:
    """Check that each version's data validates under the other version's DNSKEY RRset.

    The versions must also share a KSK, unless `is_anchored` says that the new one is checked against a trust anchor.
    """
    after = layout_of(new)
    before = layout_of(old)
    if not before.published or not after.published:
        return
    if not is_anchored and not entry_points(before) & entry_points(after):
        yield faults.ENTRY_KEY_REPLACED(
            new.origin, "DNSKEY", before=tags(before.key_signers), after=tags(after.key_signers)
        )
    common = frozenset(key for key in before.published & after.published if not key.is_revoked)
    for zone, layout, fault in ((old, before, faults.KEY_WITHDRAWN_EARLY), (new, after, faults.KEY_USED_EARLY)):
        for rrset in _not_signed_by(common, layout.published - common, zone):
            signers = ", ".join(sorted({str(Rrsig.from_wire(data).key_tag) for data in rrset.signatures}))
            yield fault(*rrset.subject, tags=signers, until="from the previous version")


def _not_signed_by(common: Keys, others: Keys, zone: Zone) -> Iterator[RRset]:
    """The signed RRsets that none of the `common` keys signs, apart from DNSKEY, CDS and CDNSKEY.

    A signature's tag tells its key, so the signature is verified only if one of the `others` has the same tag.
    """
    common_keys = KeySet(zone.apex, common)
    other_keys = KeySet(zone.apex, others)
    for rrset in rrsets_of(zone.packed_nodes()):
        if not rrset.signatures or rrset.rtype in KEY_SET_TYPES:
            continue
        candidates = [rrsig for rrsig in map(Rrsig.from_wire, rrset.signatures) if common_keys.named_by(rrsig)]
        if not candidates:
            yield rrset
            continue
        is_ambiguous = all(map(other_keys.named_by, candidates))
        if is_ambiguous and not common_keys.signers_of(rrset):
            yield rrset

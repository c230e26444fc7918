"""What a version must meet, beyond verifying, before it is written or served. Only what it publishes is read."""

import contextlib
from collections.abc import Iterator

from rootward.dnssec import anchors
from rootward.dnssec.signatures import KeySet
from rootward.findings import rollover as faults
from rootward.findings import serving
from rootward.findings.errors import BogusError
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
    """The signers are the published keys whose signatures really match, whenever those were made."""
    apex, published = zone.apex_node(), frozenset(map(Dnskey.from_wire, zone.apex_rdatas(rtypes.DNSKEY)))
    if not published or not apex[rtypes.SOA].signatures:
        return Layout()
    keys = KeySet(zone.apex, published)
    return Layout(published, _signers(apex[rtypes.DNSKEY], keys), _signers(apex[rtypes.SOA], keys))


def _signers(rrset: RRset, keys: KeySet) -> Keys:
    found = set()
    for rrsig in map(Rrsig.from_wire, rrset.signatures):
        with contextlib.suppress(BogusError):
            found.add(keys.check(rrset, rrsig, rrsig.inception))
    return frozenset(found)


def check_ds(apex: bytes, origin: str, layout: Layout, state: State) -> Iterator[Finding]:
    usable = anchors.strongest(state.seen.records, ALGORITHMS) if state.seen else []
    if state.seen and usable and not anchors.entry_keys(apex, usable, layout.key_signers):
        expected = ", ".join(sorted({str(record.key_tag) for record in usable}))
        found = f"key {tags(layout.key_signers)}" if layout.key_signers else "no key"
        yield faults.DS_MISMATCH(
            origin, "DNSKEY", when=times.describe_moment(state.seen.since), expected=expected, found=found
        )


def check(zone: Zone, state: State) -> list[Finding]:
    """Against the DS that was last seen, and every earlier version that caches may hold."""
    layout = layout_of(zone)
    findings = list(check_ds(zone.apex, zone.origin, layout, state))
    for kind, cached in safety.harms(state, layout):
        until = f"until {times.describe_moment(cached.until)}" if cached.until else "now"
        if kind == "ds":
            findings.append(faults.DS_STRANDED(zone.origin, "DNSKEY", tags=tags(cached.keys), until=until))
        elif kind == "signatures":
            findings.append(faults.KEY_WITHDRAWN_EARLY(zone.origin, "DNSKEY", tags=tags(cached.keys), until=until))
        else:
            findings.append(faults.KEY_USED_EARLY(zone.origin, "SOA", tags=tags(layout.zone_signers), until=until))
    return list(dict.fromkeys(findings))


def compare(new: Zone, old: Zone, *, is_anchored: bool) -> Iterator[Finding]:
    """For any signer's output: the serial must rise, and the keys must fit those of the version before."""
    if not times.serial_lt(old.serial, new.serial) and new.nodes.packed != old.nodes.packed:
        yield serving.SERIAL_NOT_RAISED(new.origin, "SOA", serial=new.serial, before=old.serial)
    yield from compare_keys(new, old, is_anchored=is_anchored)


def compare_keys(new: Zone, old: Zone, *, is_anchored: bool) -> Iterator[Finding]:
    """Each version's data must validate under the other's DNSKEY RRset."""
    after, before = layout_of(new), layout_of(old)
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
    """A signature's tag tells its key, unless two keys share it."""
    keys, lookalikes = KeySet(zone.apex, common), KeySet(zone.apex, others)
    for rrset in rrsets_of(zone.packed_nodes()):
        if rrset.signatures and rrset.rtype not in KEY_SET_TYPES:
            named = [rrsig for rrsig in map(Rrsig.from_wire, rrset.signatures) if keys.named_by(rrsig)]
            if all(map(lookalikes.named_by, named)) and not (named and _signers(rrset, keys)):
                yield rrset

"""Compare two versions of a zone, of which at least one is in a legacy dialect."""

from collections.abc import Iterator

from rootward.findings import legacy as faults
from rootward.findings.model import Finding
from rootward.legacy.dialects import Dialect, keys_in, recognise
from rootward.legacy.signatures import Signers, attached
from rootward.wire import rtypes, times
from rootward.wire.records import Dnskey, Rrsig
from rootward.zone.nodes import unpack
from rootward.zone.zone import Zone
from rootward.zonecheck.verify_signatures import notice_before_expiry


def compare_keys(new: Zone, old: Zone) -> Iterator[Finding]:
    """Check that each version's data validates under the other's KEYs. Moving on to modern signing is no fault."""
    after = recognise(new.apex_node())
    before = recognise(old.apex_node())
    if after and after is before:
        yield from _check_signed_for(old, new, after, "previous")
        yield from _check_signed_for(new, old, after, "new")
    elif after and (before or _is_modern(old)):
        yield faults.GENERATION_CHANGED(new.origin, before=_how_signed(old), after=_how_signed(new))
    elif before and not _is_modern(new):
        yield faults.GENERATION_CHANGED(new.origin, before=_how_signed(old), after="unsigned")


def is_current(zone: Zone, now: int) -> bool:
    """Whether a SIG over the zone's SOA is within its validity period, and not about to expire."""
    for sig in map(Rrsig.from_wire, attached(zone.apex_node())[rtypes.SOA].signatures):
        inception = times.unwrap(sig.inception, now)
        expiration = times.unwrap(sig.expiration, now)
        if inception <= now <= expiration - notice_before_expiry(expiration - inception):
            return True
    return False


def _is_modern(zone: Zone) -> bool:
    return bool(zone.apex_node()[rtypes.SOA].signatures)


def _how_signed(zone: Zone) -> str:
    dialect = recognise(zone.apex_node())
    return f"signed in {dialect}" if dialect else "signed the modern way"


def _zone_keys(zone: Zone, dialect: Dialect) -> list[Dnskey]:
    return Signers.of_zone(zone.apex.lower(), keys_in(zone.apex_node()), dialect).keys


def _check_signed_for(other: Zone, zone: Zone, dialect: Dialect, which: str) -> Iterator[Finding]:
    """A finding for each RRset of `zone` that no key of the `other` version has signed. Entities' SIGs are left out."""
    apex = zone.apex.lower()
    keys = _zone_keys(zone, dialect)
    own = Signers.of_zone(apex, keys, dialect)
    common = Signers.of_zone(apex, set(keys) & set(_zone_keys(other, dialect)), dialect)
    for node in map(unpack, zone.nodes.packed):
        for rrset in attached(node).values():
            sigs = own.own_sigs(rrset).signatures
            if rrset.rdatas and sigs and not common.own_sigs(rrset).signatures:
                tags = ", ".join(sorted({str(Rrsig.from_wire(data).key_tag) for data in sigs}))
                yield faults.OLD_KEYS_UNRELATED(*rrset.subject, tags=tags, other=which)

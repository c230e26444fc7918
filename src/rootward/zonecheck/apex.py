"""Check the records at a zone's apex: its name servers, its keys, and what it asks of its parent."""

from collections import Counter
from collections.abc import Iterable, Iterator

from rootward.dnssec import nsec3
from rootward.findings import content, signing
from rootward.findings.model import Finding
from rootward.keys import ds, policy
from rootward.keys.algorithms import ALGORITHMS
from rootward.wire import algorithm_numbers, names, rtypes
from rootward.wire.records import Dnskey, Ds, Nsec3Param
from rootward.wire.rrset import subject
from rootward.zone.zone import Zone

DELETE_CDS = Ds(0, 0, 0, b"\0")
DELETE_CDNSKEY = Dnskey(0, 3, 0, b"\0")


def zone_keys(zone: Zone) -> list[Dnskey]:
    return [key for key in map(Dnskey.from_wire, zone.apex_rdatas(rtypes.DNSKEY)) if key.is_zone_key]


def requested_keys(zone: Zone, keys: Iterable[Dnskey]) -> list[Dnskey]:
    """Those of the keys whose DS the zone asks its parent for, by CDS or CDNSKEY."""
    cds = [Ds.from_wire(data) for data in zone.apex_rdatas(rtypes.CDS)]
    cdnskeys = zone.apex_rdatas(rtypes.CDNSKEY)
    return [key for key in keys if key.to_wire() in cdnskeys or any(_names_key(one, zone.apex, key) for one in cds)]


def asks_for_deletion(zone: Zone) -> bool:
    """Whether the zone asks its parent to delete the DS (RFC 8078 §4)."""
    has_cds = DELETE_CDS.to_wire() in zone.apex_rdatas(rtypes.CDS)
    return has_cds or DELETE_CDNSKEY.to_wire() in zone.apex_rdatas(rtypes.CDNSKEY)


def check_apex(zone: Zone) -> Iterator[Finding]:
    if not zone.apex_rdatas(rtypes.NS):
        yield content.APEX_NS_MISSING(*subject(zone.apex, rtypes.NS))
    yield from _check_keys(zone)
    yield from _check_parent_requests(zone)
    for parameters in map(Nsec3Param.from_wire, zone.apex_rdatas(rtypes.NSEC3PARAM)):
        if parameters.hash_algorithm == nsec3.SHA1 and (parameters.iterations or parameters.salt):
            salt = "a salt" if parameters.salt else "no salt"
            yield signing.NSEC3_PARAMETERS(zone.origin, "NSEC3PARAM", iterations=parameters.iterations, salt=salt)


def check_policy(zone: Zone, keys: Iterable[Dnskey], allowed: policy.AlgorithmPolicy) -> Iterator[Finding]:
    for key in keys:
        if not allowed.allows(key):
            algorithm, needed = policy.describe_algorithm(key), policy.strictest_allowing(key).name
            yield signing.ALGORITHM_REFUSED(
                zone.origin, "DNSKEY", tag=key.tag, algorithm=algorithm, policy=allowed.name, needed=needed
            )


def _check_keys(zone: Zone) -> Iterator[Finding]:
    keys, where = zone_keys(zone), subject(zone.apex, rtypes.DNSKEY)
    for key in keys:
        if not policy.CURRENT.allows(key):
            fault = signing.ALGORITHM_OUTDATED if key.algorithm in ALGORITHMS else signing.ALGORITHM_UNKNOWN
            yield fault(*where, tag=key.tag, algorithm=policy.describe_algorithm(key))
    for tag, count in Counter(key.tag for key in keys).items():
        if count > 1:
            yield signing.KEY_TAG_COLLISION(*where, tag=tag, count=count)


def _check_parent_requests(zone: Zone) -> Iterator[Finding]:
    """RFC 7344 §4 and RFC 8078 §4."""
    cds = [Ds.from_wire(data) for data in zone.apex_rdatas(rtypes.CDS)]
    cdnskeys = [Dnskey.from_wire(data) for data in zone.apex_rdatas(rtypes.CDNSKEY)]
    if any(record.algorithm == 0 for record in cds) or any(key.algorithm == 0 for key in cdnskeys):
        if cds not in ([], [DELETE_CDS]):
            yield content.CDS_DELETE_MISUSED(zone.origin, "CDS")
        if cdnskeys not in ([], [DELETE_CDNSKEY]):
            yield content.CDS_DELETE_MISUSED(zone.origin, "CDNSKEY")
        return
    if cds and cdnskeys:
        yield from _check_agreement(zone.apex, cds, cdnskeys)
    if keys := zone_keys(zone):
        published = {
            "CDS": [(record.algorithm, any(_names_key(record, zone.apex, key) for key in keys)) for record in cds],
            "CDNSKEY": [(key.algorithm, key in keys) for key in cdnskeys],
        }
        for rtype, records in published.items():
            for algorithm in sorted({number for number, _ in records} - {number for number, found in records if found}):
                yield content.CDS_WITHOUT_KEY(zone.origin, rtype, algorithm=algorithm_numbers.to_text(algorithm))


def _check_agreement(apex: bytes, cds: list[Ds], cdnskeys: list[Dnskey]) -> Iterator[Finding]:
    for record in cds:
        if not any(_names_key(record, apex, key) for key in cdnskeys):
            yield content.CDS_DISAGREES(names.to_text(apex), "CDS", tag=record.key_tag, other="CDNSKEY")
    for key in cdnskeys:
        if not any(_names_key(record, apex, key) for record in cds):
            yield content.CDS_DISAGREES(names.to_text(apex), "CDNSKEY", tag=key.tag, other="CDS")


def _names_key(record: Ds, owner: bytes, key: Dnskey) -> bool:
    """A digest of an unknown kind cannot be checked, so its tag must do."""
    if record.digest_type in ds.DIGESTS:
        return ds.ds_matches(record, owner, key)
    return (record.key_tag, record.algorithm) == (key.tag, key.algorithm)

"""Check the records at a zone's apex: NS, DNSKEY, NSEC3PARAM, and the CDS and CDNSKEY for its parent."""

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
    """The apex's DNSKEY records that have the Zone Key flag."""
    return [key for key in map(Dnskey.from_wire, zone.apex_rdatas(rtypes.DNSKEY)) if key.is_zone_key]


def requested_keys(zone: Zone, keys: Iterable[Dnskey]) -> list[Dnskey]:
    """Those of the keys that the zone's CDS or CDNSKEY records name."""
    cds = [Ds.from_wire(data) for data in zone.apex_rdatas(rtypes.CDS)]
    cdnskeys = zone.apex_rdatas(rtypes.CDNSKEY)

    def is_requested(key: Dnskey) -> bool:
        return key.to_wire() in cdnskeys or any(_names_key(record, zone.apex, key) for record in cds)

    return list(filter(is_requested, keys))


def asks_for_deletion(zone: Zone) -> bool:
    """Whether the zone asks its parent to delete the DS (RFC 8078 §4)."""
    has_cds = DELETE_CDS.to_wire() in zone.apex_rdatas(rtypes.CDS)
    return has_cds or DELETE_CDNSKEY.to_wire() in zone.apex_rdatas(rtypes.CDNSKEY)


def check_apex(zone: Zone) -> Iterator[Finding]:
    if not zone.apex_rdatas(rtypes.NS):
        yield content.APEX_NS_MISSING(*subject(zone.apex, rtypes.NS))
    yield from _check_keys(zone)
    yield from _check_cds_and_cdnskey(zone)
    for parameters in map(Nsec3Param.from_wire, zone.apex_rdatas(rtypes.NSEC3PARAM)):
        if parameters.hash_algorithm == nsec3.SHA1 and (parameters.iterations or parameters.salt):
            salt = "a salt" if parameters.salt else "no salt"
            yield signing.NSEC3_PARAMETERS(zone.origin, "NSEC3PARAM", iterations=parameters.iterations, salt=salt)


def check_policy(zone: Zone, keys: Iterable[Dnskey], allowed: policy.AlgorithmPolicy) -> Iterator[Finding]:
    """Report each key that the algorithm policy refuses, with the strictest policy that would allow it."""
    for key in keys:
        if not allowed.allows(key):
            algorithm = policy.describe_algorithm(key)
            needed = policy.strictest_allowing(key).name
            yield signing.ALGORITHM_REFUSED(
                zone.origin, "DNSKEY", tag=key.tag, algorithm=algorithm, policy=allowed.name, needed=needed
            )


def _check_keys(zone: Zone) -> Iterator[Finding]:
    """Report outdated or unknown algorithms, and key tag collisions."""
    keys = zone_keys(zone)
    where = subject(zone.apex, rtypes.DNSKEY)
    for key in keys:
        if not policy.CURRENT.allows(key):
            fault = signing.ALGORITHM_OUTDATED if key.algorithm in ALGORITHMS else signing.ALGORITHM_UNKNOWN
            yield fault(*where, tag=key.tag, algorithm=policy.describe_algorithm(key))
    for tag, count in Counter(key.tag for key in keys).items():
        if count > 1:
            yield signing.KEY_TAG_COLLISION(*where, tag=tag, count=count)


def _check_cds_and_cdnskey(zone: Zone) -> Iterator[Finding]:
    """Check what the zone asks its parent to publish (RFC 7344 §4, RFC 8078 §4)."""
    cds = [Ds.from_wire(data) for data in zone.apex_rdatas(rtypes.CDS)]
    cdnskeys = [Dnskey.from_wire(data) for data in zone.apex_rdatas(rtypes.CDNSKEY)]
    means_deletion = any(record.algorithm == 0 for record in cds) or any(key.algorithm == 0 for key in cdnskeys)
    if means_deletion:
        if cds not in ([], [DELETE_CDS]):
            yield content.CDS_DELETE_MISUSED(zone.origin, "CDS")
        if cdnskeys not in ([], [DELETE_CDNSKEY]):
            yield content.CDS_DELETE_MISUSED(zone.origin, "CDNSKEY")
        return
    if cds and cdnskeys:
        yield from _check_agreement(zone.apex, cds, cdnskeys)
    yield from _check_keys_are_published(zone, cds, cdnskeys)


def _check_agreement(apex: bytes, cds: list[Ds], cdnskeys: list[Dnskey]) -> Iterator[Finding]:
    """Check that CDS and CDNSKEY name the same keys."""
    for record in cds:
        if not any(_names_key(record, apex, key) for key in cdnskeys):
            yield content.CDS_DISAGREES(names.to_text(apex), "CDS", tag=record.key_tag, other="CDNSKEY")
    for key in cdnskeys:
        if not any(_names_key(record, apex, key) for record in cds):
            yield content.CDS_DISAGREES(names.to_text(apex), "CDNSKEY", tag=key.tag, other="CDS")


def _check_keys_are_published(zone: Zone, cds: list[Ds], cdnskeys: list[Dnskey]) -> Iterator[Finding]:
    """Check that, for each of their algorithms, CDS and CDNSKEY name at least one key of the DNSKEY RRset."""
    keys = zone_keys(zone)
    if not keys:
        return
    cds_with_key = [record for record in cds if any(_names_key(record, zone.apex, key) for key in keys)]
    cdnskeys_with_key = [key for key in cdnskeys if key in keys]
    for rtype, records, with_key in (("CDS", cds, cds_with_key), ("CDNSKEY", cdnskeys, cdnskeys_with_key)):
        without_key = {record.algorithm for record in records} - {record.algorithm for record in with_key}
        for algorithm in sorted(without_key):
            yield content.CDS_WITHOUT_KEY(zone.origin, rtype, algorithm=algorithm_numbers.to_text(algorithm))


def _names_key(record: Ds, owner: bytes, key: Dnskey) -> bool:
    """Whether a CDS names the key. A digest of an unknown type cannot be checked, so the tag and algorithm must do."""
    if record.digest_type in ds.DIGESTS:
        return ds.ds_matches(record, owner, key)
    return record.key_tag == key.tag and record.algorithm == key.algorithm

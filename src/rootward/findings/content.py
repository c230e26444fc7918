"""Faults in what a zone holds, whether it is signed or not."""

from rootward.findings.model import Finding, error, warning

CNAME_AND_OTHER_DATA = error(
    "cname-and-other-data",
    "This name has a CNAME beside other data ({others}).",
    "remove either the CNAME or the other records.",
    "RFC 4035 §2.5",
)
SEVERAL_RECORDS = error(
    "several-records",
    "This name has {count} different {rtype} records, and may have only one.",
    "remove all but one.",
    "RFC 2181 §10.1",
)
SOA_NOT_AT_APEX = error(
    "soa-not-at-apex",
    "This SOA is not at the apex, {apex}",
    "remove it, or move its zone to a file of its own.",
    "RFC 1035 §5.2",
)
APEX_NS_MISSING = error(
    "apex-ns-missing", "The apex has no NS records.", "list the zone's name servers.", "RFC 1034 §4.2.1"
)
DS_AT_APEX = error(
    "ds-at-apex",
    "There is a DS record at the apex.",
    "remove it: it belongs in the parent zone, so give it to the registrar.",
    "RFC 4035 §2.4",
)
DS_WITHOUT_DELEGATION = warning(
    "ds-without-delegation",
    "This name has a DS record but no NS records.",
    "add the delegation's NS records, or remove the DS.",
    "RFC 4035 §2.4",
)
ZONE_KEY_NOT_AT_APEX = warning(
    "zone-key-not-at-apex",
    "This DNSKEY is marked as a zone key, but this name is not the zone's apex, so no validator will use it.",
    "move it to the apex of its zone. For a child zone, the parent holds a DS record instead.",
    "RFC 4034 §2.1.1",
)
NSEC3_OWNER = error(
    "nsec3-owner",
    "The owner of this NSEC3 record is not a base32hex hash directly below the apex.",
    "remove the record, and sign the zone again.",
    "RFC 5155 §3",
)
CDS_DELETE_MISUSED = error(
    "cds-delete-misused",
    "This asks the parent to delete the DS, but not in the one permitted form.",
    "publish exactly `CDS 0 0 0 00` or `CDNSKEY 0 3 0 AA==` or both, with no other CDS or CDNSKEY.",
    "RFC 8078 §4",
)
CDS_DISAGREES = error(
    "cds-disagrees",
    "The {rtype} for key {tag} has no matching {other}.",
    "make the CDS and CDNSKEY records name the same keys.",
    "RFC 7344 §4",
)
CDS_WITHOUT_KEY = error(
    "cds-without-key",
    "No {rtype} of algorithm {algorithm} names a DNSKEY of the zone, so a parent that followed it would break the "
    "zone.",
    "publish the key first, or remove the {rtype}.",
    "RFC 7344 §4.1",
)
GLUE_MISSING = warning(
    "glue-missing",
    "The name server {target} is inside this zone, but has no address.",
    "add an A or AAAA record for {target}",
    "RFC 1034 §4.2.1",
)
OCCLUDED = warning(
    "occluded",
    "This is hidden by the {cause} at {cut}, so it is neither signed nor given as an answer.",
    "remove these records, or move them to the zone that they belong to.",
    "RFC 5936 §3.5",
)
FORGOTTEN_DOT = warning(
    "forgotten-dot", "{target} looks like a name whose final dot was forgotten.", "write {meant} if you meant that."
)
ZONE_TWICE = error("zone-twice", "Two of the zones given have this name.", "give each zone once.")

NOT_LOADED = warning("not-loaded", "BIND does not load the zone from a file, because {cause}.", "{fix}")
NOT_PORTABLE = warning(
    "not-portable",
    "this file does not load in {servers} as it is written, because of {what}; only the first such line is shown",
    "{fix}",
)
UNUSABLE_AT_APEX = error(
    "unusable-at-apex",
    "The zone's DNSSEC depends on this record, and {cause}.",
    "correct the record, or remove it.",
    "RFC 3597 §5",
)

REFUSED_WILDCARD_NS = warning(
    "refused-wildcard-ns",
    "A {servers} secondary refuses the zone, because this wildcard has NS records.",
    "remove the wildcard's NS records, and delegate each name separately.",
    "RFC 4592 §4.2",
)
REFUSED_BELOW_DNAME = warning(
    "refused-below-dname",
    "A {servers} secondary refuses the zone, because this name is below a DNAME.",
    "remove either this name's records or the DNAME.",
    "RFC 6672 §2.4",
)
REFUSED_DNAME_AND_NS = warning(
    "refused-dname-and-ns",
    "A {servers} secondary refuses the zone, because this name has both a DNAME and a delegation.",
    "remove either the DNAME or the NS records.",
    "RFC 6672 §2.3",
)
REFUSED_DNAME_AND_NSEC3 = warning(
    "refused-dname-and-nsec3",
    "A {servers} secondary refuses the zone, because it takes NSEC3 records for names below the DNAME at the apex.",
    "sign the zone with NSEC.",
)
REFUSED_BESIDE_CNAME = warning(
    "refused-beside-cname",
    "A {servers} secondary refuses the zone, because this name has {rtype} records beside a CNAME.",
    "remove either the CNAME or the {rtype} records.",
    "RFC 2181 §10.1",
)
REFUSED_SEVERAL_RECORDS = warning(
    "refused-several-records",
    "A {servers} secondary refuses the zone, because this name has more than one {rtype} record.",
    "remove all but one.",
)
REFUSED_HIDDEN_SOA = warning(
    "refused-hidden-soa",
    "A {servers} secondary refuses the zone, because this SOA is not at the apex.",
    "remove it, or move its zone to a file of its own.",
    "RFC 1035 §5.2",
)
REFUSED_TOO_MANY_RECORDS = warning(
    "refused-too-many-records",
    "A {servers} secondary refuses the zone, because this RRset has more than 100 records.",
    "spread the records over several names. BIND's limit is max-records-per-type.",
)
REFUSED_TOO_MANY_TYPES = warning(
    "refused-too-many-types",
    "A {servers} secondary refuses the zone, because this name has more than 100 RRsets, counting their signatures.",
    "spread the RRsets over several names. BIND's limit is max-types-per-name.",
)
REFUSED_NSEC3_ALGORITHM = warning(
    "refused-nsec3-algorithm",
    "A {servers} secondary refuses the zone, because this NSEC3PARAM has an unknown hash algorithm.",
    "sign the zone with hash algorithm 1, or remove the record.",
    "RFC 5155 §7.4",
)
REFUSED_RECORD_DATA = warning(
    "refused-record-data",
    "A {servers} secondary refuses the zone, because of the data of this {rtype} record: {cause}.",
    "correct the record, or remove it.",
)


def malformed_data(name: str, rtype: str, cause: object) -> Finding:
    """The finding for data that a zone keeps although it is not valid for its type."""
    return REFUSED_RECORD_DATA(name, rtype, servers="BIND", cause=f"{cause}; Knot or NSD may refuse it too")


REFUSED_BY_SECONDARIES: frozenset[str] = frozenset(
    fault.code
    for fault in (
        REFUSED_WILDCARD_NS,
        REFUSED_BELOW_DNAME,
        REFUSED_DNAME_AND_NS,
        REFUSED_DNAME_AND_NSEC3,
        REFUSED_BESIDE_CNAME,
        REFUSED_SEVERAL_RECORDS,
        REFUSED_HIDDEN_SOA,
        REFUSED_TOO_MANY_RECORDS,
        REFUSED_TOO_MANY_TYPES,
        REFUSED_NSEC3_ALGORITHM,
        REFUSED_RECORD_DATA,
    )
)
"""The codes of the warnings about content that stops a secondary from taking any version of the zone."""

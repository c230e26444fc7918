"""Faults in what a zone holds, whether it is signed or not."""

from rootward.findings.model import error, warning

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
    "No {rtype} of algorithm {algorithm} names a DNSKEY of the zone, so a parent that followed it would break it.",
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
    "remove it, or move it to the zone that it belongs to.",
    "RFC 5936 §3.5",
)
FORGOTTEN_DOT = warning(
    "forgotten-dot", "{target} looks like a name whose final dot was forgotten.", "write {meant} if you meant that."
)
ZONE_TWICE = error("zone-twice", "Two of the zones given have this name.", "give each zone once.")

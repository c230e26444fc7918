"""Faults in keys, signatures, NSEC chains and digests. A number after the RFC is an Extended DNS Error (RFC 8914)."""

from rootward.findings.model import error, warning

_SIGN_AGAIN = "sign the zone again."

SIGNATURE_EXPIRED = error(
    "signature-expired",
    "The signature by key {tag} expired {span} ago ({when}).",
    "sign the zone again, and check why its scheduled signing stopped.",
    "RFC 4035 §5.3.1",
    7,
)
SIGNATURE_NOT_YET_VALID = error(
    "signature-not-yet-valid",
    "The signature by key {tag} is not valid for another {span} ({when}).",
    "check this machine's clock and the signer's.",
    "RFC 4035 §5.3.1",
    8,
)
SIGNATURE_EXPIRES_SOON = warning(
    "signature-expires-soon",
    "The signature by key {tag} expires in {span} ({when}).",
    "sign the zone again before then.",
    "RFC 6781 §4.4.2",
)
SIGNATURE_INVALID = error(
    "signature-invalid",
    "The signature by key {tag} does not match the data.",
    "the records or the signature changed after signing: find out why, and sign the zone again.",
    "RFC 4035 §5.3.3",
    6,
)
SIGNATURE_MISSING = error(
    "signature-missing",
    "This has no signature, but {zone} is a signed zone.",
    "sign the zone again; if it is signed, a resolver or firewall in between strips DNSSEC records.",
    "RFC 4035 §2.2",
    10,
)
SIGNATURE_KEY_UNKNOWN = error(
    "signature-key-unknown",
    "The signature names key {tag} ({algorithm}), which is not a usable zone key of {zone}",
    "publish that key, or sign the zone again with a key that is published.",
    "RFC 4035 §5.3.1",
    9,
)
SIGNER_WRONG = error(
    "signer-wrong",
    "The signature by key {tag} names {signer} as its signer, which is not the zone of this data.",
    "sign the data with a key of its own zone.",
    "RFC 4035 §5.3.1",
    6,
)
SIGNATURE_LABELS = error(
    "signature-labels",
    "The signature by key {tag} has {labels} in its Labels field, which cannot be right for this name.",
    _SIGN_AGAIN,
    "RFC 4035 §5.3.1",
    6,
)
SIGNATURE_TTL = error(
    "signature-ttl",
    "The RRset's TTL is {ttl}, but the {field} of the signature by key {tag} is {other}.",
    _SIGN_AGAIN,
    "RFC 4035 §2.2",
)
SIGNATURE_UNEXPECTED = error("signature-unexpected", "This signature covers {what}.", _SIGN_AGAIN, "RFC 4035 §2.2")
ALGORITHM_MISSING = error(
    "algorithm-missing",
    "This has no signature by {algorithm}, with which the zone is signed.",
    "sign the zone again with a key of every algorithm.",
    "RFC 4035 §2.2",
    10,
)
ALGORITHM_UNUSED = warning(
    "algorithm-unused",
    "A key of {algorithm} is published, but that algorithm signs nothing. A DS for it would break the zone.",
    "sign with that algorithm too, or withdraw its keys.",
    "RFC 6840 §5.11",
)
ALGORITHM_OUTDATED = warning(
    "algorithm-outdated",
    "Key {tag} uses {algorithm}, which validators no longer trust.",
    "roll the zone over to ECDSAP256SHA256.",
    "RFC 9905 §2",
    1,
)
ALGORITHM_UNKNOWN = warning(
    "algorithm-unknown",
    "Key {tag} uses {algorithm}, which Rootward does not know, so its signatures are not checked.",
    "check those signatures with another tool.",
    "RFC 4035 §5.2",
    1,
)
ALGORITHM_REFUSED = error(
    "algorithm-refused",
    "Key {tag} uses {algorithm}, which the algorithm policy `{policy}` does not allow.",
    "use a current algorithm, or allow this one with --algorithm-policy {needed}.",
    "RFC 9905 §2",
)
ALGORITHM_WITHOUT_NSEC3 = error(
    "algorithm-without-nsec3",
    "{algorithm} predates NSEC3, and cannot be used with it.",
    "use NSEC, or another algorithm.",
    "RFC 5155 §2",
)
KEY_UNUSABLE = error(
    "key-unusable", "Key {tag} ({algorithm}) cannot be used: {cause}.", "replace the key.", "RFC 4034 §2.1", 6
)
KEY_TAG_COLLISION = warning(
    "key-tag-collision",
    "{count} keys share the tag {tag}, which costs validators work and makes some give up.",
    "replace all but one of them.",
    "RFC 4034 §B",
)
ZONE_UNSIGNED = error(
    "zone-unsigned",
    "The zone has no zone key in a DNSKEY record at its apex, so it is not signed.",
    "sign it with `rootward sign`, and verify the file that this writes.",
    "RFC 4035 §2.1",
    9,
)
ANCHOR_MISMATCH = error(
    "anchor-mismatch",
    "No key that signs the DNSKEY RRset matches {source} (key {expected}); the zone's keys are {found}.",
    "sign the DNSKEY RRset with that key, or have {source} changed to match a key that signs it.",
    "RFC 4035 §5.2",
    9,
)
ANCHOR_ELSEWHERE = error(
    "anchor-elsewhere", "None of the trust anchors is for this zone; they are for {others}", "give this zone's DS."
)

NO_SIGNING_KEY = error("no-signing-key", "{cause}.", "{fix}", "RFC 4035 §2.2")
PRIVATE_KEY_MISSING = error(
    "private-key-missing",
    "{source} shows key {tags}, but the directory {directory} has no private key for it. Signing with another key "
    "would break the zone for everyone who has its DS.",
    "point --keys at the right directory, or restore the key. To start afresh, have the parent remove the DS, then "
    "{afresh}.",
)

DENIAL_MISSING = error("denial-missing", "This name has no {rtype} record{detail}.", _SIGN_AGAIN, "RFC 4035 §2.3", 12)
DENIAL_UNEXPECTED = error("denial-unexpected", "This {rtype} record {cause}.", _SIGN_AGAIN, "RFC 4035 §2.3")
DENIAL_CHAIN_BROKEN = error(
    "denial-chain-broken",
    "This {rtype} record points to {found}, but the next in the chain is {expected}",
    _SIGN_AGAIN,
    "RFC 4034 §4.1.1",
)
DENIAL_BITMAP = error(
    "denial-bitmap",
    "The {rtype} record lists the types [{found}], but the name has [{expected}].",
    _SIGN_AGAIN,
    "RFC 4034 §4.1.2",
)
NSEC3_UNUSABLE = error("nsec3-unusable", "{cause}.", _SIGN_AGAIN, "RFC 5155 §7.1")
NSEC3_IMPOSSIBLE = error("nsec3-impossible", "{cause}.", "use NSEC.", "RFC 5155 §10.1")
NSEC3_STRAY = warning(
    "nsec3-stray", "No NSEC3PARAM has this NSEC3 record's parameters, so it is never served.", _SIGN_AGAIN
)
NSEC3_PARAMETERS = warning(
    "nsec3-parameters",
    "NSEC3 uses {iterations} extra iterations and {salt}. Neither protects anything, and validators treat a zone "
    "with many iterations as insecure.",
    "use 0 iterations and no salt.",
    "RFC 9276 §3.1",
)

ZONEMD_MISMATCH = error(
    "zonemd-mismatch",
    "The zone does not match its digest: {cause}.",
    "the zone changed after the digest was made: fetch it again, or sign it again with --zonemd.",
    "RFC 8976 §4",
)
ZONEMD_UNKNOWN = warning(
    "zonemd-unknown",
    "The digest with scheme {scheme} and hash {hash} is of an unknown kind, and is not checked.",
    "publish a ZONEMD record with scheme 1 and hash 1 (SHA-384).",
    "RFC 8976 §4",
)

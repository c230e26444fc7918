"""Faults that only zones signed with KEY, SIG and NXT (RFC 2065 and RFC 2535) can have."""

from rootward.findings.model import error, warning

NOT_IN_DIALECT = error("not-in-dialect", "The dialect {dialect} {cause}.", "{fix}")
KEY_IS_MODERN = error(
    "key-is-modern",
    "Key {tag} is a DNSKEY, so a SIG that it made would also be a valid RRSIG.",
    "sign with a key that was made for the dialect, by `rootward keygen --dialect` or Key.generate(dialect=...).",
    "RFC 4034 §3.1.8.1",
)
KEY_IS_OLD = error(
    "key-is-old",
    "Key {tag} belongs to a dialect, and as a DNSKEY it would turn each of its SIGs into a valid RRSIG.",
    "sign with a new key.",
    "RFC 4034 §3.1.8.1",
)
ANCHOR_IS_OLD = error(
    "anchor-is-old",
    "{source} has KEY records, which are trust anchors only in the dialects rfc2065 and rfc2535.",
    "{fix}",
    "RFC 3755 §3",
)
ZONE_IS_OLD = warning(
    "zone-is-old",
    "The zone is signed with KEY, SIG and NXT, which today's validators ignore and `explain` does not judge.",
    "sign it again with `rootward sign`. To check it as it is, use `rootward lookup --dialect` or `rootward verify`.",
    "RFC 3755 §3",
)
KEY_AGED = warning(
    "key-aged",
    "Key {tag} was made {age} ago, and no zone key should last much over four years.",
    "make a new key with `rootward keygen --dialect`, and give it to the parent.",
    "RFC 2065 §7.4",
)
KEY_WEAK = warning(
    "key-weak",
    "Key {tag} has {bits} bits, and even in 1997 a zone key needed 640.",
    "sign the zone with a larger key.",
    "RFC 2065 §7.1",
)
RECORD_FORBIDDEN = warning(
    "record-forbidden",
    "This record breaks {section}: {cause}.",
    "correct or remove the record, and sign the zone again.",
)
OLD_SIGNING_INCOMPLETE = warning(
    "old-signing-incomplete",
    "The zone has {what}, but is not wholly signed in {dialect}, so it may have been altered.",
    "if the zone should be signed, give --dialect and --anchor, so that it is refused unless it verifies.",
    "RFC 2065 §4.1.3",
)
OLD_KEYS_UNMANAGED = error(
    "old-keys-unmanaged",
    "{directory} has only KEY files for this zone, and a dialect has no rollovers, policy or offline signing.",
    "change its keys with `rootward keygen --dialect`, and check its output with `rootward verify --previous`.",
)
OLD_KEYS_UNRELATED = error(
    "old-keys-unrelated",
    "This is signed only by key {tags}, which the {other} version lacks, so caches cannot mix the two.",
    "publish and sign with both the old and the new key, until the previous version has expired from caches.",
    "RFC 2065 §3",
)
GENERATION_CHANGED = error(
    "generation-changed",
    "The previous version is {before} and this one is {after}, so a resolver that trusted the zone will refuse it.",
    "sign it as before, or first have the parent withdraw the zone's DS or KEY.",
    "RFC 2065 §6.3",
)
APEX_KEY_MISSING = error(
    "apex-key-missing",
    "The apex has no zone KEY with which {dialect} lets a zone be signed.",
    "sign the zone with `rootward sign --dialect {dialect}`, or give the other --dialect.",
    "RFC 2065 §3.2",
)
APEX_KEY_UNSIGNED = warning(
    "apex-key-unsigned",
    "The zone does not sign its own KEY, so only a resolver that is given that very key can trust it.",
    "nothing, if this is an old zone: that was usual at the time.",
    "RFC 3658 §2.2.3.2",
)
KEY_NOT_TRUSTED = error(
    "key-not-trusted",
    "None of the zone's keys ({found}) is a trusted key, or is signed by a trusted key.",
    "give a KEY of this zone, or its DS.",
    "RFC 2065 §6.2",
)
SUBZONE_KEY_MISSING = error(
    "subzone-key-missing",
    "This delegation has neither the subzone's KEY nor a no-key KEY, so no resolver may follow it.",
    "sign the zone again.",
    "RFC 2065 §3.2",
)
EXPIRY_ONLY = error(
    "signature-expiry-only",
    "This has only a SIG of algorithm 253, which states a time and authenticates nothing.",
    "sign it with a real algorithm.",
    "RFC 2065 §4.1",
    6,
)
SIGNATURE_UNCHECKED = error(
    "signature-unchecked",
    "The SIG by key {tag} cannot be checked: {cause}.",
    "install the package that has its private algorithm, or have this signed with a known algorithm too.",
    "RFC 2065 §6",
    1,
)
NOT_AUTHENTICATED = warning(
    "not-authenticated",
    "{signer} has no key that can authenticate anything here ({algorithms}), so this is Insecure.",
    "nothing, if that is intended. Otherwise sign with another algorithm.",
    "RFC 2065 §6",
)
AXFR_SIGNATURE_MISSING = error(
    "axfr-signature-missing",
    "There is no SIG over the whole zone.",
    "sign the zone again, or give --dialect rfc2535 if it is of that generation.",
    "RFC 2065 §4.1.3",
)
AXFR_SIGNATURE_WRONG = error(
    "axfr-signature-wrong",
    "The zone does not match its AXFR SIG: a record has been removed, added or changed.",
    "get the zone again, or sign it again.",
    "RFC 2065 §4.1.3",
)
LEGACY_DROPPED = warning(
    "legacy-dropped",
    "The zone was signed with KEY, SIG and NXT. Dropped: {sigs:,} SIG, {nxts:,} NXT, and {keys:,} zone or no-key KEY "
    "records. Kept: {kept:,} KEY records of hosts and users.",
    "give each signed subzone a DS for a DNSKEY of its own, and no other DS. The rest needs no change.",
    "RFC 3755 §3",
)

NO_KEY = warning(
    "no-key",
    "{source} says that this zone has no key, so its data is not authenticated.",
    "its operator can sign it, and give its KEY to the superzone.",
    "RFC 2065 §6.3",
)
EXPERIMENTAL = warning(
    "experimental-zone",
    "This has no signature, which the experimental KEY of {zone} allows.",
    "the zone's operator should sign all of it, and clear that flag.",
    "RFC 2065 §3.3",
)
WILDCARD_HIDES = warning(
    "wildcard-hides",
    "The NXT of {wildcard} stands for every name in its scope, so it cannot prove what does not exist there.",
    "nothing: every wildcard has this effect in this dialect.",
    "RFC 2065 §5.4",
)
NXT_MISSING = error(
    "nxt-missing",
    "{zone} is signed, but its servers gave no NXT record to prove what does not exist.",
    "verify the zone, and serve it from a server that knows its dialect.",
    "RFC 2065 §5",
    12,
)
RECORD_UNOBTAINABLE = error(
    "record-unobtainable",
    "The servers of {zone} do not give their own records at this delegation, so data that depends on those records "
    "stays Pending.",
    "serve that zone from a server that knows its dialect.",
    "RFC 2065 §5.6",
    22,
)
SUPERZONE_UNKNOWN = error(
    "superzone-unknown",
    "No configured key is above this name, and the servers of {zone} give no KEY of its superzone.",
    "configure a key above the name, or have that zone signed with --superzone-key and served with --keyfile.",
    "RFC 2065 §6.3",
)

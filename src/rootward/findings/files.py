"""Faults in the files that users bring: master files, key files and trust anchors."""

from rootward.findings.model import error, warning

SYNTAX = error("syntax", "{cause}", "{fix}", "RFC 1035 §5.1")
NOT_A_ZONE_FILE = error(
    "not-a-zone-file",
    "this looks like {kind}, not a zone file",
    "export the zone in master file (BIND) format.",
    "RFC 1035 §5.1",
)
RAW_ZONE_FILE = error(
    "raw-zone-file",
    "this is a zone in BIND's raw format, which only BIND reads",
    "convert it with `named-compilezone -f raw -F text -j -o ZONE.zone ZONE {path}`, with the zone's name for ZONE.",
)
FILE_CUT_SHORT = warning(
    "file-cut-short",
    "the last line has no newline, and the previous version has records that this one lacks ({lost}), "
    "so the file may have been cut short",
    "check that the file is whole, and end it with a newline.",
)
UNUSUAL_SPELLING = warning(
    "unusual-spelling", "{word} is read as {reading}; not every server reads it that way", "{fix}.", "RFC 1035 §5.1"
)
ODD_CHARACTER = warning(
    "odd-character", "{what}; the bytes are kept as they are, as in BIND", "{fix}.", "RFC 1035 §5.1"
)
IDNA_CONVERTED = warning(
    "idna-converted",
    "{word} is read as {name} by IDNA 2008; BIND and NSD keep its UTF-8 bytes instead, and Knot refuses the file",
    "write {name} or, to keep the bytes, write each as \\DDD.",
    "RFC 5891 §4",
)
META_TYPE = warning(
    "meta-type",
    "{rtype} is reserved for messages, so this record is left out; BIND refuses the file",
    "remove the record. The types for private use are 65280 to 65534.",
    "RFC 6895 §3.1",
)
TTL_ASSUMED = warning(
    "ttl-assumed",
    "this record has no TTL, so {ttl} is used, as in Knot and NSD; BIND refuses the file",
    "put a line such as `$TTL 3600` at the top of the file.",
    "RFC 2308 §4",
)
FILE_LIMIT = error("file-limit", "{what} is past {limit}", "{fix}")
INCLUDE_FAILED = error("include-failed", 'cannot include "{path}": {cause}', "correct the $INCLUDE line.")
STRING_SPLIT = warning(
    "string-split",
    "a {rtype} string of {size} bytes was split into strings of at most 255",
    "nothing, if the application joins the strings, as SPF and DKIM do; otherwise split the string yourself.",
    "RFC 1035 §3.3",
)
NOT_UTF8 = warning(
    "not-utf8",
    "this text is not UTF-8; its bytes are kept as they are",
    "save the file as UTF-8, or write each such byte as \\DDD.",
)
SOA_OWNER_DOT = warning(
    "soa-owner-dot", "the SOA's owner lacks its final dot, and is read as {name}", "write {name} or @."
)
TTL_DIFFERS = warning(
    "ttl-differs",
    "The records of this RRset have different TTLs; the lowest, {ttl}, is used for all. "
    "BIND uses the first of adjacent records, Knot uses the last, and NSD keeps each.",
    "give all the records of the RRset the same TTL.",
    "RFC 2181 §5.2",
)
OUT_OF_ZONE = warning(
    "out-of-zone", "This name is outside {apex}, so its records are left out.", "remove them, or correct the name."
)
SOA_MISSING = error(
    "soa-missing",
    "There is no SOA record at the apex{elsewhere}.",
    "add an SOA record, or name the right zone with --origin.",
    "RFC 1035 §5.2",
)
ORIGIN_GUESSED = warning(
    "origin-guessed",
    "This name is a guess, from {source}. A key and a DS work only under the zone's real name.",
    "if the name is wrong, do not submit the DS. Give the right name with --origin, or as `name` in a server's "
    "[[zone]].",
)
OWNER_MISSING = error(
    "owner-missing",
    "this record does not say which zone it is for, as in the output of `dig +short`",
    "start the line with `{start}`, with the zone's name for ZONE. "
    "Or give a file of trust anchors as FILE#ZONE, and give `ds` --origin ZONE.",
)
OWNER_DIFFERS = error(
    "owner-differs",
    "{path} was given as the trust anchor of {stated}, but has one of {found}",
    "correct the name after the #, or leave it out if each record names its zone.",
)

KEY_UNPAIRED = warning(
    "key-unpaired",
    "{path} may hold a key of this zone, but is not used: a key is a pair of files, NAME.key and NAME.private.",
    "if the parent's DS is for that key, publish nothing yet: rename its files to that form, and sign again.",
)
NO_DNSKEY = error(
    "no-dnskey",
    "{path} has no DNSKEY record{detail}.",
    "give a key file, a signed zone, or the output of `dig ZONE DNSKEY`.",
    "RFC 4034 §5.1.4",
)
KEY_FILE = error("key-file", "{path}: {cause}.", "restore both files of the key from a backup.")
HSM = error("hsm", "The key of {path} cannot be used: {cause}.", "check the token, its module and its PIN.", "RFC 7512")
NOT_A_ZONE_KEY = error(
    "not-a-zone-key", "{path} is not a zone key, so it can have no DS.", "give a key of the zone.", "RFC 4034 §5.2"
)
ANCHOR_FILE = error(
    "anchor-file",
    "{source} holds no usable trust anchor: {cause}.",
    "give DS or DNSKEY records (KEY in a dialect), a trust-anchors block of BIND's, or IANA's root-anchors.xml.",
    "RFC 4035 §4.4",
)
ANCHOR_STATE = error(
    "anchor-state",
    "The trust anchor state in {path} cannot be read: {cause}.",
    "restore it from a backup, or remove it to start again from the configured anchors.",
    "RFC 5011 §4",
)
HINTS_FILE = error(
    "hints-file",
    "{path} has no address of a root server.",
    "give NS records for the root, and A or AAAA records for their names.",
    "RFC 1034 §5.3.2",
)
TLS_FILE = error("tls-file", "{path}: {cause}.", "give {wanted}, in PEM form.")
EXTRA_MISSING = error(
    "extra-missing", "{feature} needs a package that is not installed.", "pip install 'rootward[{extra}]'"
)
CONFIG = error("config", "{path}: {cause}", "{fix}")
SETTING_IGNORED = warning("setting-ignored", "{setting} has no effect: {cause}.", "{fix}")
PREVIOUS_UNUSABLE = error(
    "previous-unusable",
    "The previous output, {path}, {cause}, so its serial and its keys are unknown.",
    "choose another --output, or move that file away and make sure that the SOA serial is high enough.",
)

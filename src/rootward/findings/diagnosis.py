"""Faults that show only when all of a zone's servers, and its parent, are asked, as `explain` does."""

from rootward.findings.model import error, warning

SERVER_LAME = error(
    "server-lame",
    "The name server {server} {cause}.",
    "make that server answer for the zone, or remove it from the NS records in the zone and at the registrar.",
    "RFC 1034 §4.2.2",
    22,
)
TCP_BROKEN = error(
    "tcp-broken",
    "The name server {server} {cause} over TCP, which large answers need.",
    "make that server listen on TCP port 53, and open that port in its firewall.",
    "RFC 7766 §5",
)
EDNS_BROKEN = error(
    "edns-broken",
    "The name server {server} {cause} when asked with EDNS, which DNSSEC needs.",
    "upgrade that server, or the firewall in front of it.",
    "RFC 6891 §7",
)
TOO_LARGE = warning(
    "too-large-for-udp",
    "This answer does not fit in {size:,} bytes, so every resolver must ask again over TCP.",
    "publish fewer or smaller records; ECDSA keys and signatures are much smaller than RSA's.",
    "RFC 4035 §3",
)
NS_DIFFER = warning(
    "ns-sets-differ",
    "The parent lists the name servers [{parent}], but the zone lists [{child}].",
    "change the delegation to match the zone's NS records, or correct those records if they are wrong.",
    "RFC 1034 §4.2.2",
)
KEYS_DIFFER = error(
    "servers-disagree-keys",
    "The servers publish different keys: {versions}.",
    "have every server publish all the keys; if a server is out of date, find out why it gets no zone transfers.",
    "RFC 8901 §3",
)
SIGNATURES_DIFFER = error(
    "servers-disagree-signatures",
    "Only some servers give data that validates, so answers fail at random. At {servers}: {cause}",
    "find out why those servers do not have the same version of the zone as the others.",
    "RFC 6781 §4.4.1",
)
SERIALS_DIFFER = warning(
    "servers-disagree-serial",
    "The servers have different serials: {versions}.",
    "if this lasts, find out why the server with the older serial gets no zone transfers.",
    "RFC 1034 §4.3.5",
)
BITMAP_DENIES = error(
    "bitmap-denies-type",
    "These records exist, but the zone's {proof} record says that they do not. A resolver that has cached that record "
    "will deny them (aggressive NSEC).",
    "sign the zone again, with a signer that lists {rtype} in that record's type bitmap.",
    "RFC 8198 §5",
)
DS_MISSING = warning(
    "ds-missing",
    "The zone is signed, but its parent has no DS for it, so nothing is validated.",
    "publish this DS: {ds}",
    "RFC 4035 §2.4",
)
DS_SPARE = warning(
    "ds-spare",
    "The DS for key {tag} matches no key that signs the DNSKEY RRset. Another DS does, so the zone validates.",
    "unless a rollover is under way, have the registrar remove this DS.",
    "RFC 6781 §4.1.2",
)
DIGEST_OUTDATED = warning(
    "digest-outdated",
    "The DS for key {tag} uses SHA-1.",
    "replace it with a SHA-256 DS (digest type 2){ds}",
    "RFC 9904 §4",
)
CDS_NOT_FOLLOWED = warning(
    "cds-not-followed",
    "The zone asks by CDS for {wanted}, but the parent has {found}.",
    "{how}",
    "RFC 7344 §6",
)
DIAGNOSIS_FILE = error("diagnosis-file", "{path} cannot be read: {cause}.", "give a file that `explain --save` wrote.")
PROOF_MALFORMED = error(
    "proof-malformed",
    "This is not a chain of DNS records: {cause}.",
    "give a file that `lookup --proof` wrote.",
    "RFC 9102 §2.3",
    6,
)

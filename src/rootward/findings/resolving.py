"""Why an answer is insecure, bogus or unobtainable. A number after the RFC is an Extended DNS Error (RFC 8914)."""

from rootward.findings.model import error, warning

NO_ANCHOR = warning(
    "no-anchor",
    "No trust anchor covers this name, so it cannot be validated.",
    "configure a trust anchor for it or for a zone above it.",
    "RFC 4035 §4.3",
)
ANCHOR_UNUSABLE = warning(
    "anchor-unusable",
    "The trust anchor with key tag {tag} cannot be used: {cause}.",
    "replace it with a current key of the zone, or remove it.",
    "RFC 6840 §5.10",
)
NEGATIVE_ANCHOR = warning(
    "negative-anchor",
    "Validation is turned off at and below this name.",
    "once the zone is fixed, remove this negative trust anchor from the list of insecure zones.",
    "RFC 7646 §2",
)
UNSIGNED_DELEGATION = warning(
    "unsigned-delegation",
    "{parent} proves that this zone has no DS, so its data is not authenticated.",
    "if the zone is yours, sign it and give the DS to the registrar.",
    "RFC 4035 §5.2",
)
OPT_OUT = warning(
    "opt-out",
    "{zone} uses NSEC3 opt-out, so it proves nothing about this name, which may be an unsigned delegation.",
    "a zone here needs a DS in {zone} to be secure.",
    "RFC 5155 §9.2",
)
ALGORITHM_UNSUPPORTED = warning(
    "algorithm-unsupported",
    "This is signed only with {algorithms}, which the algorithm policy `{policy}` does not trust.",
    "the zone's operator should roll over to a current algorithm.",
    "RFC 4035 §5.2",
    1,
)
DIGEST_UNSUPPORTED = warning(
    "digest-unsupported",
    "The DS records use only the digest type {digests}, which is not supported.",
    "the zone's operator should give the registrar a DS of digest type 2.",
    "RFC 6840 §5.2",
    2,
)
NSEC3_ITERATIONS = warning(
    "nsec3-iterations",
    "{zone} hashes names with {iterations} extra iterations; with more than {most}, its NSEC3 proofs are treated as "
    "insecure.",
    "the zone's operator should use 0 iterations.",
    "RFC 9276 §3.2",
    27,
)
SIGNATURES_ASKED = warning(
    "signatures-asked",
    "Signatures are not themselves signed, so these cannot be authenticated.",
    "ask for the type that they cover.",
    "RFC 4035 §2.2",
)
STALE_ANSWER = warning(
    "stale-answer",
    "This answer has outlived its TTL, and is given because no server answered in time.",
    "check the zone's name servers.",
    "RFC 8767 §4",
    3,
)
STALE_DENIAL = warning(
    "stale-denial",
    "This negative answer has outlived its TTL, and is given because no server answered in time.",
    "check the zone's name servers.",
    "RFC 8767 §4",
    19,
)
RESOLVER_STRIPS = warning(
    "resolver-strips-dnssec",
    "The resolver at {servers} cannot carry DNSSEC: it does not pass on {records}{outcome}.",
    "use a resolver that does, such as `rootward recursor`.",
    "RFC 8027 §3.1",
)

DNSKEY_MISSING = error(
    "dnskey-missing",
    "This zone has no DNSKEY records, although {source} says that it is signed.",
    "sign the zone, or have the registrar remove the DS.",
    "RFC 4035 §5.2",
    9,
)
PROOF_MISSING = error(
    "proof-missing",
    "{zone} is signed, but the response has no signed NSEC or NSEC3 record to prove that {claim}.",
    "sign the zone again; if its servers do send such a record, a resolver or firewall in between strips DNSSEC "
    "records.",
    "RFC 4035 §5.4",
    12,
)
PROOF_INVALID = error(
    "proof-invalid",
    "The response does not prove that {claim}: {cause}.",
    "verify the zone and sign it again; if the zone is valid, the response is forged.",
    "RFC 4035 §5.4",
    6,
)
WILDCARD_MISUSED = error(
    "wildcard-misused",
    "This was signed as a wildcard, but a {rtype} record cannot be made from one.",
    "the response is forged, or its server is broken.",
    "RFC 4592 §4",
    6,
)
DNAME_CONTRADICTED = error(
    "dname-contradicted",
    "The response gives {found} as its CNAME target, but the signed DNAME above it leads to {expected}",
    "the response is forged, or its server is broken.",
    "RFC 6672 §5.3.1",
    6,
)
WORK_LIMIT = error(
    "work-limit",
    "Answering this would go past {limit}.",
    "the zones involved need shorter CNAME chains, or name servers whose addresses take fewer queries to find.",
    "RFC 1034 §5.3.3",
    0,
)
VALIDATION_LIMIT = error(
    "validation-limit",
    "Validating this would go past {limit}.",
    "the zones involved need fewer keys and signatures, and no invalid ones.",
    "RFC 4035 §5.4",
    6,
)
TIMED_OUT = error(
    "timed-out", "No answer came within {limit}.", "check the network and the name servers, or allow more time.", ede=22
)
NO_SERVER_ANSWERED = error(
    "no-server-answered",
    "No server gave a usable answer: {causes}.",
    "check that {servers} can be reached and can answer for this name.",
    "RFC 4035 §4.3",
    22,
)
OVERLOADED = error(
    "overloaded",
    "This query was dropped to make room for a newer one, under {limit}.",
    "ask again, or add workers.",
    ede=0,
)
CNAME_LOOP = error(
    "alias-loop",
    "The CNAME or DNAME records from this name lead back to {again}",
    "remove one of those records.",
    "RFC 1034 §3.6.2",
    0,
)

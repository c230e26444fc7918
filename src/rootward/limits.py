"""Every bound on the work that input can cause. docs/reference/limits.md has a row for each."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Limit:
    """One bound, with the name by which messages and the manual refer to it."""

    name: str
    value: int
    unit: str

    def __str__(self) -> str:
        return f"the limit {self.name} ({self.value:,} {self.unit})"


# Reading files
ENTRY_SIZE = Limit("entry-size", 1 << 20, "characters")
INCLUDE_DEPTH = Limit("include-depth", 10, "levels")
INCLUDE_COUNT = Limit("include-count", 10_000, "files")
GENERATE_RECORDS = Limit("generate-records", 1 << 20, "records")
GENERATE_TOTAL = Limit("generate-total", 1 << 22, "records")
GENERATE_SIZE = Limit("generate-size", 1 << 28, "characters")
FILE_SIZE = Limit("file-size", 1 << 32, "bytes")
TEXT_FILE_SIZE = Limit("text-file-size", 1 << 26, "bytes")
RRSET_SIZE = Limit("rrset-size", 65_535, "bytes in one message")
FILE_ERRORS = Limit("file-errors", 100, "errors")

# The work of one look-up
UPSTREAM_QUERIES = Limit("upstream-queries", 200, "queries")
CNAME_CHAIN = Limit("aliases", 16, "CNAMEs")
SIGNATURE_CHECKS = Limit("signature-checks", 128, "checks")
VALIDATED_RRSETS = Limit("validated-rrsets", 1024, "RRsets")
FAILED_SIGNATURE_CHECKS = Limit("failed-signature-checks", 8, "failures")
NSEC3_HASHES = Limit("nsec3-hashes", 600, "hashes")
NSEC3_ITERATIONS = Limit("nsec3-iterations", 2500, "iterations")
NAME_SERVER_LOOKUPS = Limit("name-server-lookups", 48, "look-ups")
QUERY_TIME = Limit("query-time", 10, "seconds")

# The resolver
HOSTS_PER_DELEGATION = Limit("hosts-per-delegation", 6, "name servers")
ADDRESSES_PER_DELEGATION = Limit("addresses-per-delegation", 32, "addresses")
SERVERS_PER_ANSWER = Limit("servers-per-answer", 12, "servers")
ANCHOR_KEYS = Limit("anchor-keys", 16, "keys")
MINIMISED_QUERIES = Limit("minimised-queries", 10, "queries")
PENDING_QUERIES = Limit("pending-queries", 1024, "queries")
SHARED_CACHE_WAIT = Limit("shared-cache-wait", 50, "milliseconds")
PENDING_LOOKUPS = Limit("pending-lookups", 128, "look-ups")

# Keys and signatures
SIGNATURES_PER_RRSET = Limit("signatures-per-rrset", 8, "signatures")
KEYS_PER_TAG = Limit("keys-per-tag", 4, "keys")
RSA_MODULUS = Limit("rsa-modulus", 4096, "bits")
RSA_EXPONENT = Limit("rsa-exponent", 64, "bits")

# Requests signed with SIG(0)
SIG0_BRACKET = Limit("sig0-bracket", 300, "seconds either way")
SIG0_CHECKS = Limit("sig0-checks", 2, "checks")
SIG0_PER_SOURCE = Limit("sig0-per-source", 50, "requests a second")
SIG0_IN_ALL = Limit("sig0-in-all", 200, "requests a second")
SIG0_PENDING = Limit("sig0-pending", 128, "requests")

# The daemons
TCP_CONNECTIONS = Limit("tcp-connections", 512, "connections")
TCP_IDLE_TIME = Limit("tcp-idle-time", 10, "seconds")
TLS_HANDSHAKE_TIME = Limit("tls-handshake-time", 5, "seconds")
TRANSFERS_OUT = Limit("transfers-out", 16, "transfers")
TRANSFERS_IN = Limit("transfers-in", 8, "transfers")
TRANSFER_SIZE = Limit("transfer-size", 2_000_000_000, "bytes")
TRANSFER_TIME = Limit("transfer-time", 7200, "seconds")
SIGNED_REQUESTS = Limit("signed-requests", 1 << 19, "requests")
PENDING_CHANGES = Limit("pending-changes", 256, "requests")
REMEMBERED_REMOVALS = Limit("remembered-removals", 256, "records")
TCP_PIPELINE = Limit("tcp-pipeline", 64, "queries")

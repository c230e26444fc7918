"""The first two generations of DNSSEC, which use KEY, SIG and NXT records. No layer below knows of them.

Each generation is a "dialect": RFC 2065, or RFC 2535 with DS. "The draft" is draft-ietf-dnsext-dnssec-records-01, which
specifies the second. In RFC 2065's words, a parent zone is a "superzone" and a child zone a "subzone". An "entity" is a
host or a user with a KEY of its own, and a "signatory" is an entity whose KEY lets it sign its own records.
"""

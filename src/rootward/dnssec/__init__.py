"""One RRset's signature, NSEC3 hashing, trust anchors and zone digests."""

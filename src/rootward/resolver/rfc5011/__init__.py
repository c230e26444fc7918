"""Follow the rollovers of trust anchors (RFC 5011)."""

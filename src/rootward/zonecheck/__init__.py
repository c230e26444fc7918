"""Check a zone's content, and verify its DNSSEC records."""

"""Answers, zone transfers and dynamic updates for an authoritative server, with no I/O."""

"""Transaction security: TSIG and SIG(0), which sign whole messages, their key files, and nsupdate's scripts."""

"""Query every server of every zone from the root down to a name, and record the responses."""

"""Ask every server on the way to a name."""

"""Ask every server on the way to a name, find the root cause of what is wrong, and draw it."""

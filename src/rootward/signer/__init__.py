"""Check, sign and verify a whole zone."""

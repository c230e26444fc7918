"""Validate a response: the chain of trust and the proofs of non-existence."""

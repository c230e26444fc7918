"""Accidents, in every order, against the real signer and server. `test_accidents.py` says how to run it."""

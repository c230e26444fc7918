"""Algorithms, keys, key files and DS records."""

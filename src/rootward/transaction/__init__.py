"""Signatures of whole messages."""

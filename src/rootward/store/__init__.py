"""Zones and their journals, in LMDB."""

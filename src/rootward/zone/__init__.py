"""Zones in memory, and the master files that they are read from and written to."""

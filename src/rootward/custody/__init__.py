"""A zone's key folder in use: its lock, its state, its policy, and each signing that they allow."""

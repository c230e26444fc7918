"""A zone's key directory in use: its lock, its state, its policy, and each signing that they allow."""

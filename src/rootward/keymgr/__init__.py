"""Key management: a zone's key directory, with its lock, history and policy, and each signing that they allow."""

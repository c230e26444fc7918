"""What the authoritative server and the recursor share."""

"""A small DNS tree on loopback, whose zones can each be broken in a named way."""

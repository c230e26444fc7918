"""Names, record types, RRsets and messages, held as wire bytes."""

"""The library's look-ups, on real sockets and clocks."""

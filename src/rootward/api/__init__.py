"""The library's entry points, on real sockets and clocks."""

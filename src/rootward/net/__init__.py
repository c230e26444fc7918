"""Sockets: listeners and clients for UDP, TCP, TLS and HTTPS, the syntax of addresses, and the Redis client."""

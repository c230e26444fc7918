"""The recursive server."""

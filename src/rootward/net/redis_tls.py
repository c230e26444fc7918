"""A connection to a rediss:// URL that trusts the same authorities as every other TLS client here."""

import ssl
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from redis.asyncio.connection import Connection, SSLConnection

from rootward.net import scopes
from rootward.net.tls import Tls


class TrustingConnection(SSLConnection):
    """A Redis connection that uses our own TLS context.

    The redis package takes no context, and always adds the system's authorities to the context that it makes.
    """

    def __init__(self, *, trust: Tls, **options: Any) -> None:
        super().__init__(**options)
        self._trust = trust

    def _connection_arguments(self) -> Mapping[str, Any]:
        name = scopes.unscoped(self.host)  # A certificate names an address without its interface.
        return {**Connection._connection_arguments(self), "ssl": self._context, "server_hostname": name}

    @cached_property
    def _context(self) -> ssl.SSLContext:
        """Our context, with the URL's ssl_* options. Older versions of the package lack some of those."""
        options = self.ssl_context
        context = self._trust.new_client_context()
        context.check_hostname = options.check_hostname and options.cert_reqs != ssl.CERT_NONE
        context.verify_mode = options.cert_reqs
        for flag in getattr(options, "include_verify_flags", None) or ():
            context.verify_flags |= flag
        for flag in getattr(options, "exclude_verify_flags", None) or ():
            context.verify_flags &= ~flag
        if options.certfile:
            # With no password at all, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(options.certfile, options.keyfile, getattr(options, "password", None) or "")
        directory = getattr(options, "ca_path", None)
        if options.ca_certs or options.ca_data or directory:
            context.load_verify_locations(options.ca_certs, directory, options.ca_data)
        if options.min_version is not None:
            context.minimum_version = options.min_version
        if options.ciphers is not None:
            context.set_ciphers(options.ciphers)
        return context

"""Certificates, and the TLS contexts that use them. No context here leaves a server unchecked."""

import re
import ssl
from pathlib import Path
from typing import NamedTuple

from rootward import text_files
from rootward.findings import files as faults
from rootward.findings.errors import Error

DOT = "dot"
ALPN = {"tls": DOT, "https": "h2"}
"""The protocol that the handshake names, for each scheme."""
_VERIFY_FLAGS = ssl.VERIFY_X509_TRUSTED_FIRST | ssl.VERIFY_X509_PARTIAL_CHAIN
"""Any trusted certificate may end a chain, and it need not have every extension that RFC 5280 asks for.

They are spelled out because Python's defaults differ on both points before and after 3.13.
"""
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----", re.ASCII)


class Session(NamedTuple):
    """What a server knows of a client after the handshake."""

    protocol: str | None
    names: frozenset[str]
    """The DNS names in the client's certificate, if it gave a certificate that is trusted."""

    @staticmethod
    def of(secured: ssl.SSLObject) -> "Session":
        certificate = secured.getpeercert() or {}
        alt_names = certificate.get("subjectAltName", ())
        names = frozenset(str(entry[1]).lower() for entry in alt_names if entry[0] == "DNS")
        return Session(secured.selected_alpn_protocol(), names)


class Tls:
    """The certificate authorities to trust and the certificate to show, with the TLS contexts made from them.

    The files are read at once, before a daemon drops its privileges. Raises Error and OSError.

    `ca` replaces the system's authorities. The certificate is shown to clients, and to a primary that asks for one.
    """

    def __init__(self, ca: Path | None = None, certificate: Path | None = None, key: Path | None = None) -> None:
        self._authorities = _read_certificates(ca) if ca else None
        self._certificate = certificate
        self._key = key
        # Not `functools.cache`: its cycle would keep a megabyte for each reload, in a process that seldom collects.
        self._contexts: dict[str | None, ssl.SSLContext] = {}
        if certificate:
            self.for_transfers()

    def for_queries(self, protocol: str) -> ssl.SSLContext:
        """The client context for queries, with `protocol` as its ALPN name."""
        return self._contexts.get(protocol) or self._contexts.setdefault(protocol, self._client(protocol))

    def for_transfers(self) -> ssl.SSLContext:
        """The client context for zone transfers."""
        return self._contexts.get(None) or self._contexts.setdefault(None, self._transfer_client())

    def new_client_context(self) -> ssl.SSLContext:
        """A context that trusts these authorities, for the caller to adjust."""
        context = ssl.create_default_context(cadata=self._authorities)
        context.verify_flags = _VERIFY_FLAGS
        return context

    def _client(self, protocol: str) -> ssl.SSLContext:
        context = self.new_client_context()
        context.hostname_checks_common_name = False
        context.set_alpn_protocols([protocol])
        return context

    def _transfer_client(self) -> ssl.SSLContext:
        """Zone transfers need the ALPN name "dot" and TLS 1.3 (RFC 9103 §7.1 and §7.2)."""
        context = self._client(DOT)
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        return self._with_certificate(context)

    def for_listening(self, protocol: str, *, serves_transfers: bool = False) -> ssl.SSLContext:
        """A server context. With `serves_transfers` and a `ca`, it asks clients for their certificates."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_3 if serves_transfers else ssl.TLSVersion.TLSv1_2
        context.options |= ssl.OP_NO_RENEGOTIATION
        context.set_alpn_protocols([protocol])
        if serves_transfers and self._authorities:
            context.verify_mode = ssl.CERT_OPTIONAL
            context.verify_flags = _VERIFY_FLAGS
            context.load_verify_locations(cadata=self._authorities)
        return self._with_certificate(context)

    def _with_certificate(self, context: ssl.SSLContext) -> ssl.SSLContext:
        certificate = self._certificate
        if not certificate:
            return context
        _read_certificates(certificate)
        key = self._key or certificate
        key.open("rb").close()  # OpenSSL's error would not name the file.
        try:
            context.load_cert_chain(certificate, key, password=b"")
        except ssl.SSLError as error:
            if error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
                cause = f"this is not the key of {certificate}"
            else:
                cause = f"this key, or {certificate}, is not plain PEM text that OpenSSL accepts"
            wanted = "the certificate and its private key, which must have no passphrase"
            raise Error(faults.TLS_FILE(path=key, cause=cause, wanted=wanted)) from None
        return context


def _read_certificates(path: Path) -> str | bytes:
    """Read a PEM or DER file, in the form that `ssl` takes as `cadata`. Raises Error and OSError."""
    content = text_files.read_bytes(path)
    is_der = content.startswith(b"\x30\x82")
    data = content if is_der else "\n".join(_PEM.findall(text_files.decoded(content)))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=data)
    except (ssl.SSLError, ValueError):
        raise Error(faults.TLS_FILE(path=path, cause="it holds no valid certificate", wanted="certificates")) from None
    return data


def in_words(error: ssl.SSLError) -> OSError:
    """Turn OpenSSL's error into one that an operator can act on."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return OSError(0, f"its certificate is not trusted: {error.verify_message.rstrip('.')}; see tls-ca and #NAME")
    return OSError(0, f"TLS failed: {str(error.reason or 'it broke off').lower().replace('_', ' ')}")

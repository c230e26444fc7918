"""RFC 2065's own transaction signatures (§4.1.4 and §4.2)."""

from rootward.legacy import dialects
from rootward.transaction.sig0 import USUAL, Form


def _data(_fields: bytes, message: bytes, query: bytes, previous: bytes) -> bytes:
    if previous and not query:
        raise ValueError("rfc2065 does not chain the messages of a stream: give the query with each")
    return message + query


_EARLY = Form(_data, rclass=0)
"""The SIG's own fields are not signed, and so neither are its times. The server takes no update in this form."""


def form_of(dialect: str | None) -> Form:
    return _EARLY if dialect and dialects.named(dialect) is dialects.Dialect.RFC2065 else USUAL

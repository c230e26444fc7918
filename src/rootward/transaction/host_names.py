"""What `check-names on` asks of a record that an update adds: host names as in RFC 952 and RFC 1123 §2.1."""

import re

from rootward.wire import names, rdata, rtypes
from rootward.wire.errors import TextError
from rootward.wire.message import Record

_LABEL = re.compile(rb"[A-Za-z0-9](?:[A-Za-z0-9-]*[A-Za-z0-9])?")
_OWNER_IS_HOST = (rtypes.A, rtypes.AAAA, rtypes.MX)
_TARGET_IS_HOST = (rtypes.NS, rtypes.MX, rtypes.SRV)
_REVERSE_TREES = (names.from_text("in-addr.arpa"), names.from_text("ip6.arpa"))


def check(record: Record) -> None:
    """Check the record's owner and target, where its type makes them host names. Raises TextError."""
    owner = record.owner
    if record.rtype in _OWNER_IS_HOST:
        _check_host(names.parent(owner) if names.is_wildcard(owner) else owner)
    is_reverse = record.rtype == rtypes.PTR and any(names.is_within(owner, tree) for tree in _REVERSE_TREES)
    if record.rtype in _TARGET_IS_HOST or is_reverse:
        _check_host(rdata.target(record.rtype, record.rdata))


def _check_host(name: bytes) -> None:
    if not all(map(_LABEL.fullmatch, names.labels(name))):
        fix = "use only letters, digits and inner hyphens, or put `check-names off` before this line."
        raise TextError(f"{names.to_text(name)} is not a host name", fix=fix)

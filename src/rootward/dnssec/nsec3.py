"""Hashed owner names (RFC 5155 §5)."""

from hashlib import sha1

from rootward.wire import fields, names
from rootward.wire.errors import TextError
from rootward.wire.records import Nsec3Param

SHA1 = 1
HASH_SIZE = 20
_HASH_LABEL_SIZE = 33
"""A length byte, and the hash in base 32."""
LONGEST_APEX = names.MAX_LENGTH - _HASH_LABEL_SIZE


def hash_name(name: bytes, parameters: Nsec3Param) -> bytes:
    digest = name.lower()
    for _ in range(parameters.iterations + 1):
        digest = sha1(digest + parameters.salt).digest()
    return digest


def hashed_owner(digest: bytes, apex: bytes) -> bytes:
    """The owner name of the NSEC3 record for a hash."""
    return names.child(fields.to_base32hex(digest).encode(), apex)


def hash_in_owner(owner: bytes, apex: bytes) -> bytes | None:
    """The hash in an NSEC3 record's owner name, or None unless the owner is a hash directly below the apex."""
    if owner == names.ROOT or names.parent(owner).lower() != apex.lower():
        return None
    try:
        return fields.from_base32hex(names.first_label(owner).decode("latin-1"))
    except TextError:
        return None


def covers(start: bytes, end: bytes, value: bytes) -> bool:
    """Whether a value lies strictly between a record's owner and its next name or hash."""
    if start < end:
        return start < value < end
    return value > start or value < end  # The last record of a chain wraps round to the first.

"""Turn an email address into the domain name that owns its KEY record (RFC 2065 §3.3)."""

from rootward.wire import names
from rootward.wire.errors import is_not

_LONGEST_LABEL = 63
_LONGEST_NAME = 255


def is_address(text: str) -> bool:
    """Whether the text is an email address. An @ with a backslash before it is part of a domain name."""
    user, at, _ = text.rpartition("@")
    return bool(at) and not user.endswith("\\")


def to_name(text: str) -> bytes:
    """The address's domain name, in lower case. All before the @ is one label, dots included. Raises ValueError."""
    user, _, host = text.rpartition("@")
    label = user.encode().lower()
    if label and host:
        domain = names.from_text(host).lower()
        if len(label) <= _LONGEST_LABEL and 1 + len(label) + len(domain) <= _LONGEST_NAME:
            return names.child(label, domain)
    raise is_not(text, "an email address that fits a domain name")


def owner_of_key(text: str, role: str) -> bytes:
    """The owner of a new key, given as a domain name or, for a user, as an email address. Raises ValueError."""
    if not is_address(text):
        return names.from_text(text)
    if role != "user":
        raise is_not(text, "the name of a zone or a host", "for an email address, give the role user.")
    return to_name(text)

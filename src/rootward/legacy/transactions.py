"""RFC 2065's own transaction and request signatures (§4.1.4 and §4.2), the forerunners of SIG(0)."""

from collections.abc import Iterable

from msgspec import structs

from rootward.findings import transactions as faults
from rootward.findings.errors import BogusError
from rootward.keys.key import Key
from rootward.legacy import dialects, key_records
from rootward.transaction import sig0
from rootward.transaction.sig0 import RFC2931_FORM, Form, Signed
from rootward.wire import message, names, rtypes
from rootward.wire.message import Message
from rootward.wire.records import ZONE_KEY, Dnskey


def _signed_data(_fields: bytes, message: bytes, query: bytes, previous: bytes) -> bytes:
    """The bytes that the SIG is made over: the message, and then its query."""
    if previous and not query:
        raise ValueError("rfc2065 does not chain the messages of a stream: give the query with each")
    return message + query


def _why_unusable(key: Dnskey) -> str | None:
    """Why a KEY may not authenticate a message, or None if it may (§3.3 and §4.1.4).

    It must be a host's or a user's key. Its protocol field does not matter: that is for other protocols (§3.4).
    """
    if key.flags & key_records.NO_AUTHENTICATION:
        return "its flags forbid authentication"
    if key.flags & ZONE_KEY:
        return "it is a zone's key"
    if key.algorithm == key_records.EXPIRY_ONLY:
        return "in RFC 2065, algorithm 253 authenticates nothing"
    return None


RFC2065_FORM = Form(_signed_data, rclass=0, why_unusable=_why_unusable)
"""RFC 2065's format. The SIG's own fields are not signed, and so neither are its times.

A server grants nothing on the strength of such a signature.
"""


def form_of(dialect: str | None) -> Form:
    """The format of transaction signature that a dialect uses. Raises ValueError."""
    if dialect and dialects.named(dialect) is dialects.Dialect.RFC2065:
        return RFC2065_FORM
    return RFC2931_FORM


def may_sign(key: Key) -> bool:
    return _why_unusable(key.dnskey) is None


def takes_another_sig(parsed: Message) -> bool:
    """Whether a SIG may be added to the message. Only a request may have more than one."""
    if parsed.signature is None:
        return True
    return message.is_early_sig(parsed.signature) and not parsed.flags & message.QR


def sign(wire: bytes, key: Key, now: int, query: bytes, previous: bytes) -> bytes:
    """Append a SIG to a message. Each SIG of a request is over the message without any SIG. Raises WireError."""
    unsigned = wire
    parsed = message.parse(unsigned)
    while parsed.signature:
        unsigned = message.without_signature(unsigned, parsed)
        parsed = message.parse(unsigned)
    signed_alone = sig0.sign(unsigned, key, now, query, previous, RFC2065_FORM)
    record = message.parse(signed_alone).additional[-1]
    return message.with_signature(wire, names.ROOT, rtypes.SIG, record.rdata, RFC2065_FORM.rclass)


def verify(wire: bytes, keys: Iterable[Key], now: int, query: bytes, previous: bytes) -> Key:
    """Give the key that made one of the message's SIGs, the last if several did. Raises BogusError and WireError."""
    usable = [key for key in keys if may_sign(key)]
    errors: list[BogusError] = []
    for signed in _sigs_of(wire, query, previous):
        if named := signed.named_keys(usable):
            try:
                signed.check_time(now)
                return signed.check_signature(named)
            except BogusError as error:
                errors.insert(0, error)  # A known key's failure says more than an unknown key does.
        else:
            detail = f"has no key {signed.fields.key_tag} here that may authenticate"
            errors.append(BogusError(faults.KEY_UNKNOWN(signer=names.to_text(signed.signer), detail=detail)))
    if errors:
        raise errors[0]
    raise BogusError(faults.UNSIGNED(what="message"))


def _sigs_of(wire: bytes, query: bytes, previous: bytes) -> list[Signed]:
    """The message's SIGs from the last to the first, each with the data of the message without any SIG."""
    sigs = []
    while True:
        parsed = message.parse(wire)
        signed = sig0.find(wire, parsed, query, previous, RFC2065_FORM)
        if signed is None:
            break
        sigs.append(signed)
        wire = message.without_signature(wire, parsed)
    return [structs.replace(signed, data=sigs[-1].data) for signed in sigs]

"""RFC 2065's own transaction and request signatures (§4.1.4 and §4.2)."""

from collections.abc import Iterable

from msgspec import structs

from rootward.findings import transactions as faults
from rootward.findings.errors import BogusError
from rootward.keys.key import Key
from rootward.legacy import dialects, key_records
from rootward.transaction import sig0
from rootward.transaction.sig0 import USUAL, Form, Signed
from rootward.wire import message, names, rtypes
from rootward.wire.message import Message
from rootward.wire.records import ZONE_KEY, Dnskey


def _data(_fields: bytes, message: bytes, query: bytes, previous: bytes) -> bytes:
    if previous and not query:
        raise ValueError("rfc2065 does not chain the messages of a stream: give the query with each")
    return message + query


def _unfitness(key: Dnskey) -> str | None:
    """§3.3 and §4.1.4: a host's or a user's key that may authenticate. Its protocol is for other protocols (§3.4)."""
    if key.flags & key_records.NO_AUTHENTICATION:
        return "its flags forbid authentication"
    if key.flags & ZONE_KEY:
        return "it is a zone's key"
    if key.algorithm == key_records.EXPIRY_ONLY:
        return "in RFC 2065, algorithm 253 authenticates nothing"
    return None


EARLY = Form(_data, rclass=0, unfitness=_unfitness)
"""The SIG's own fields are not signed, and so neither are its times. The server grants nothing on this form."""


def form_of(dialect: str | None) -> Form:
    return EARLY if dialect and dialects.named(dialect) is dialects.Dialect.RFC2065 else USUAL


def may_sign(key: Key) -> bool:
    return _unfitness(key.dnskey) is None


def takes_another_sig(parsed: Message) -> bool:
    """Only a request may have more than one."""
    return parsed.signature is None or (message.is_early_sig(parsed.signature) and not parsed.flags & message.QR)


def sign(wire: bytes, key: Key, now: int, query: bytes, previous: bytes) -> bytes:
    """Each SIG of a request is over the message without any of them. Raises WireError."""
    unsigned = wire
    while (parsed := message.parse(unsigned)).signature:
        unsigned = message.without_signature(unsigned, parsed)
    record = message.parse(sig0.sign(unsigned, key, now, query, previous, EARLY)).additional[-1]
    return message.with_signature(wire, names.ROOT, rtypes.SIG, record.rdata, EARLY.rclass)


def verify(wire: bytes, keys: Iterable[Key], now: int, query: bytes, previous: bytes) -> Key:
    """The key that made one of its SIGs, the last if several did. Raises BogusError and WireError."""
    fit = [key for key in keys if may_sign(key)]
    errors: list[BogusError] = []
    for signed in _sigs_of(wire, query, previous):
        wanted = signed.signer, signed.fields.algorithm, signed.fields.key_tag
        if named := [key for key in fit if (key.owner, key.algorithm, key.tag) == wanted]:
            try:
                signed.check_time(now)
                return signed.check_signature(named)
            except BogusError as error:
                errors.insert(0, error)
        else:
            detail = f"has no key {signed.fields.key_tag} here that may authenticate"
            errors.append(BogusError(faults.KEY_UNKNOWN(signer=names.to_text(signed.signer), detail=detail)))
    raise errors[0] if errors else BogusError(faults.UNSIGNED(what="message"))


def _sigs_of(wire: bytes, query: bytes, previous: bytes) -> list[Signed]:
    """From the last to the first."""
    found = []
    while signed := sig0.find(wire, parsed := message.parse(wire), query, previous, EARLY):
        found.append(signed)
        wire = message.without_signature(wire, parsed)
    return [structs.replace(signed, data=found[-1].data) for signed in found]

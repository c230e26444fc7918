"""Sign and verify DNS messages of any kind with SIG(0) (RFC 2931).

A signature is over the very bytes that are sent, so signing gives bytes, and those must not be rendered again.
For a response, give the `query` that caused it. For a later message of a TCP stream, give the `previous` one.
The `dialect` "rfc2065" has that RFC's own order of the signed data, and lets several keys sign one request.
"""

from collections.abc import Iterable
from datetime import datetime

import dns.message

from rootward.findings import transactions as _faults
from rootward.findings.errors import BogusError
from rootward.keys.key import Key
from rootward.legacy import transactions as _rfc2065
from rootward.transaction import credentials as _credentials
from rootward.transaction import sig0 as _sig0
from rootward.wire import message as _message
from rootward.wire import times as _times
from rootward.wire.errors import WireError

__all__ = ["sign", "verify"]
_Message = bytes | dns.message.Message


def sign(
    message: _Message,
    key: Key,
    *,
    query: _Message | None = None,
    previous: _Message | None = None,
    now: datetime | float | None = None,
    dialect: str | None = None,
) -> bytes:
    """Sign a message, and give the bytes to send.

    Raises ValueError if the message is malformed or already signed, and Error if the key may not sign.
    """
    wire = message.to_wire(want_shuffle=False) if isinstance(message, dns.message.Message) else bytes(message)
    try:
        parsed = _message.parse(wire)
    except WireError as error:
        raise ValueError(f"the message is malformed: {error}") from None
    form = _rfc2065.form_of(dialect)
    may_sign_as_rfc2065 = form is _rfc2065.RFC2065_FORM and _rfc2065.may_sign(key) and key.secret is not None
    if may_sign_as_rfc2065 and _rfc2065.takes_another_sig(parsed):
        return _rfc2065.sign(wire, key, _times.or_now(now), _as_sent(query), _as_sent(previous))
    if parsed.signature:
        raise ValueError("the message already has a TSIG or a SIG(0)")
    _credentials.check_may_sign(key, f"Key {key.tag}", form)
    return _sig0.sign(wire, key, _times.or_now(now), _as_sent(query), _as_sent(previous))


def verify(
    message: _Message,
    keys: Key | Iterable[Key],
    *,
    query: _Message | None = None,
    previous: _Message | None = None,
    now: datetime | float | None = None,
    dialect: str | None = None,
) -> Key:
    """Verify a message, and give the key that signed it. Raises BogusError, also for a message that is not signed."""
    wire = _as_sent(message)
    query_wire = _as_sent(query)
    previous_wire = _as_sent(previous)
    candidates = [keys] if isinstance(keys, Key) else keys
    try:
        if _rfc2065.form_of(dialect) is _rfc2065.RFC2065_FORM:
            return _rfc2065.verify(wire, candidates, _times.or_now(now), query_wire, previous_wire)
        signed = _sig0.find(wire, _message.parse(wire), query_wire, previous_wire)
    except WireError as error:
        raise BogusError(_faults.MALFORMED(cause=error)) from None
    if signed is None:
        raise BogusError(_faults.UNSIGNED(what="message"))
    return signed.check(candidates, _times.or_now(now))


def _as_sent(message: _Message | None) -> bytes:
    """The bytes of a message. dnspython keeps those that a message was read from, or was last rendered to."""
    if isinstance(message, dns.message.Message):
        return message.wire or message.to_wire(want_shuffle=False)
    return bytes(message or b"")

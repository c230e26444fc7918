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
from rootward.legacy import transactions as _early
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
    """Raises ValueError if the message is malformed or already signed, and Error if the key may not sign."""
    wire = message.to_wire(want_shuffle=False) if isinstance(message, dns.message.Message) else bytes(message)
    try:
        parsed = _message.parse(wire)
    except WireError as error:
        raise ValueError(f"the message is malformed: {error}") from None
    is_early = _early.form_of(dialect) is _early.EARLY
    if is_early and _early.takes_another_sig(parsed) and _early.may_sign(key) and key.secret is not None:
        return _early.sign(wire, key, _times.or_now(now), _as_sent(query), _as_sent(previous))
    if parsed.signature:
        raise ValueError("the message already has a TSIG or a SIG(0)")
    _credentials.fit_to_sign(key, f"Key {key.tag}", _early.form_of(dialect))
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
    """Gives the key that signed. Raises BogusError, also for a message that is not signed."""
    wire, context = _as_sent(message), (_as_sent(query), _as_sent(previous))
    listed = [keys] if isinstance(keys, Key) else keys
    try:
        if _early.form_of(dialect) is _early.EARLY:
            return _early.verify(wire, listed, _times.or_now(now), *context)
        signed = _sig0.find(wire, _message.parse(wire), *context)
    except WireError as error:
        raise BogusError(_faults.MALFORMED(cause=error)) from None
    if signed is None:
        raise BogusError(_faults.UNSIGNED(what="message"))
    return signed.check(listed, _times.or_now(now))


def _as_sent(message: _Message | None) -> bytes:
    """dnspython keeps the bytes that a message was read from, or was last rendered to."""
    if isinstance(message, dns.message.Message):
        return message.wire or message.to_wire(want_shuffle=False)
    return bytes(message or b"")

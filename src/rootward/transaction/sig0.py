"""SIG(0): sign and check messages with a public key (RFC 2931 §3)."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct

from rootward import limits
from rootward.dnssec.signatures import matches, verifier_for
from rootward.findings import transactions as faults
from rootward.keys import private_algorithms
from rootward.keys.algorithms import UnusableKey, Verify
from rootward.keys.key import Key
from rootward.transaction.interfaces import NotAuthentic, clock_skew
from rootward.wire import algorithm_numbers, names, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import ANY_CLASS, Message, is_early_sig, with_signature, without_signature
from rootward.wire.records import DNSSEC_PROTOCOL, RRSIG_NUMBERS, Dnskey, Rrsig
from rootward.wire.rrset import RECORD_HEADER

_NO_AUTHENTICATION = 0x8000
_EXTENDED = 0x1000
_NAME_TYPE = 0x0300
"""Two bits of a KEY's flags, of which both together are reserved."""
_ANY_PROTOCOL = 255
_HEADER_SIZE = 12


def why_unusable(key: Dnskey) -> str | None:
    """Why a KEY may not authenticate, or None if it may (RFC 2535 §3.1.2 and §3.1.3, RFC 2931 §2.3)."""
    if key.flags & _NO_AUTHENTICATION:
        return "its flags forbid authentication"
    if key.flags & _EXTENDED or key.flags & _NAME_TYPE == _NAME_TYPE:
        return f"its flags, {key.flags}, have a reserved value"
    if key.protocol not in (DNSSEC_PROTOCOL, _ANY_PROTOCOL):
        return f"its protocol is {key.protocol}, not 3 or 255"
    return None


def _verifier_for(key: Dnskey) -> Verify:
    """Make the function that verifies signatures by this key, which may be of a private algorithm.

    Raises UnusableKey.
    """
    if key.algorithm in private_algorithms.NUMBERS:
        return private_algorithms.verifier_for(key)
    return verifier_for(key)


def _signed_data(fields: bytes, unsigned: bytes, query: bytes, previous: bytes) -> bytes:
    """The bytes that a SIG(0) is made over (§3.1).

    A response is bound to its query, and each later message of a stream to the message before it.
    """
    if previous:
        return fields + unsigned + previous
    return fields + query + unsigned


class Form(NamedTuple):
    """A format of transaction signature: that of RFC 2931, or that of RFC 2065."""

    data: Callable[[bytes, bytes, bytes, bytes], bytes] = _signed_data
    """Builds the signed bytes from the SIG's fields, the unsigned message, the query and the previous message."""
    rclass: int = ANY_CLASS
    """The class of the SIG record."""
    why_unusable: Callable[[Dnskey], str | None] = why_unusable
    """Says why the format's specification does not let a key authenticate, or gives None."""


RFC2931_FORM = Form()
"""The format of RFC 2931."""


def sign(
    wire: bytes, key: Key, now: int, query: bytes = b"", previous: bytes = b"", form: Form = RFC2931_FORM
) -> bytes:
    """Append a SIG(0) to a message. A response needs its `query`, or later in a stream the `previous` message."""
    margin = limits.SIG0_BRACKET.value
    expiration = times.to_serial(now + margin)
    inception = times.to_serial(now - margin)
    # The type covered, the labels and the original TTL are all zero.
    fields = Rrsig(0, key.algorithm, 0, 0, expiration, inception, key.tag, key.owner).signed_fields()
    signature = key.private_key().sign(form.data(fields, wire, query, previous))
    return with_signature(wire, names.ROOT, rtypes.SIG, fields + signature, form.rclass)


class Signed(Struct, frozen=True):
    """A message's SIG(0), not yet verified, and the data that it covers. The checks raise NotAuthentic."""

    fields: Rrsig
    data: bytes
    """The signed data, with the signer's name in canonical form (RFC 2535 §4.1.8)."""
    data_as_sent: bytes
    """The signed data, with that name in the sender's letter case. RFC 2931 §3.1 can be read this way too."""
    what: str
    """The word for the message in a finding: request or response."""

    @property
    def signer(self) -> bytes:
        return self.fields.signer.lower()

    def identity(self, now: int) -> bytes:
        """The key by which a replay is recognised: the expiration time, and a digest of the signed data.

        The signature is left out, because a sender can vary it.
        """
        expiration = max(times.unwrap(self.fields.expiration, now), 0)
        return expiration.to_bytes(8) + hashlib.sha256(self.data).digest()

    def check_time(self, now: int) -> None:
        """Check the validity period (§3.3). The signer's clock is taken to have stood in the middle of it."""
        start = times.unwrap(self.fields.inception, now)
        end = times.unwrap(self.fields.expiration, now)
        signer = names.to_text(self.signer)
        if not start <= now <= end:
            raise NotAuthentic(clock_skew(signer, (start + end) // 2 - now))
        if (end - start) // 2 > limits.SIG0_BRACKET.value:
            span = times.describe_duration(end - start)
            raise NotAuthentic(faults.BRACKET_TOO_LONG(signer=signer, span=span, limit=limits.SIG0_BRACKET))

    def named_keys(self, keys: Iterable[Key]) -> list[Key]:
        """The keys that have the signer's name, algorithm and key tag."""
        key_id = (self.signer, self.fields.algorithm, self.fields.key_tag)
        return [key for key in keys if (key.owner, key.algorithm, key.tag) == key_id]

    def candidates(self, keys: Iterable[Key], form: Form = RFC2931_FORM) -> list[Key]:
        """The keys that the SIG(0) names, and that `form` lets authenticate. There must be at least one."""
        named = self.named_keys(keys)
        usable = [key for key in named if not form.why_unusable(key.dnskey)]
        if usable:
            return usable
        which = f"{self.fields.key_tag} ({algorithm_numbers.to_text(self.fields.algorithm)})"
        detail = f"has no key {which} here"
        if named:
            detail = f"may not use key {which}: {form.why_unusable(named[0].dnskey)}"
        raise NotAuthentic(faults.KEY_UNKNOWN(signer=names.to_text(self.signer), detail=detail))

    def check_signature(self, candidates: Sequence[Key]) -> Key:
        """Verify the signature, and give the candidate that made it."""
        spellings = dict.fromkeys([self.data, self.data_as_sent])
        for key in candidates[: limits.SIG0_CHECKS.value]:
            try:
                if any(matches(_verifier_for(key.dnskey), self.fields.signature, data) for data in spellings):
                    return key
            except UnusableKey:
                continue
        signer = names.to_text(self.signer)
        if len(candidates) > limits.SIG0_CHECKS.value:
            signer += f", among as many keys as {limits.SIG0_CHECKS} allows"
        raise NotAuthentic(faults.SIGNATURE_WRONG(what=self.what, signer=signer))

    def check(self, keys: Iterable[Key], now: int, form: Form = RFC2931_FORM) -> Key:
        """Check the key, the time and then the signature. Gives the key that signed."""
        candidates = self.candidates(keys, form)
        self.check_time(now)
        return self.check_signature(candidates)


def find(
    wire: bytes, message: Message, query: bytes = b"", previous: bytes = b"", form: Form = RFC2931_FORM
) -> Signed | None:
    """The message's SIG(0), or None if it has none. Raises WireError.

    Some devices compress the signer's name, and sign it expanded.
    """
    if message.signature is None or message.signature.rtype != rtypes.SIG:
        return None
    _, owner_end = names.read(wire, message.signature_at)
    start = owner_end + RECORD_HEADER.size
    signer, end = names.read(wire, start + RRSIG_NUMBERS.size)
    if end == len(wire):
        raise WireError("a SIG(0) record has no signature")
    head = wire[start : start + RRSIG_NUMBERS.size] + signer
    what = "response" if query or previous else "request"
    fields = Rrsig.from_wire(head + wire[end:])
    unsigned = without_signature(wire, message)
    data = form.data(fields.signed_fields(), unsigned, query, previous)
    data_as_sent = form.data(head, unsigned, query, previous)
    return Signed(fields, data, data_as_sent, what)


@lru_cache(maxsize=16)
def _record_size(key: Key) -> int:
    """The size of this key's SIG(0) record, found by signing an empty message."""
    return len(sign(bytes(_HEADER_SIZE), key, 0)) - _HEADER_SIZE


class Responder:
    """Signs a server's responses to one request with SIG(0). It is a `Seal`."""

    def __init__(self, key: Key, query: bytes, clock: Callable[[], float], form: Form = RFC2931_FORM) -> None:
        self._key = key
        self._query = query
        self._clock = clock
        self._form = form
        self._previous = b""
        self.size = _record_size(key)

    def sign(self, wire: bytes) -> bytes:
        self._previous = sign(wire, self._key, int(self._clock()), self._query, self._previous, self._form)
        return self._previous


class Requester:
    """Checks the SIG(0) of each response to a client's request. It is a `Checker`.

    Every message must be signed, in the format of RFC 2931 or in `form`.
    """

    def __init__(
        self, keys: Sequence[Key], query: bytes, clock: Callable[[], float], form: Form = RFC2931_FORM
    ) -> None:
        self._keys = keys
        self._query = query
        self._clock = clock
        self._form = form
        self._previous = b""

    def check_response(self, wire: bytes, message: Message, *, is_last: bool) -> None:
        is_in_form = message.signature is not None and message.signature.rclass == self._form.rclass
        response_form = self._form if is_in_form else RFC2931_FORM
        signed = find(wire, message, self._query, self._previous, response_form)
        if signed is None:
            raise NotAuthentic(faults.UNSIGNED(what="response"))
        try:
            signed.check(self._keys, int(self._clock()), self._form)
        except NotAuthentic:
            if message.signature and is_early_sig(message.signature) and not is_in_form:
                raise NotAuthentic(faults.SIGNED_THE_OLD_WAY()) from None
            raise
        self._previous = wire

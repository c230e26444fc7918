"""Sign and check messages with a public key (RFC 2931 §3)."""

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
from rootward.transaction.seal import NotAuthentic, clock_skew
from rootward.wire import algorithm_numbers, names, rtypes, times
from rootward.wire.errors import WireError
from rootward.wire.message import ANY_CLASS, Message, is_early_sig, with_signature, without_signature
from rootward.wire.records import DNSSEC_PROTOCOL, RRSIG_NUMBERS, Dnskey, Rrsig
from rootward.wire.rrset import RECORD_HEADER

_NO_AUTHENTICATION, _EXTENDED, _NAME_TYPE = 0x8000, 0x1000, 0x0300
_ANY_PROTOCOL = 255


def unfitness(key: Dnskey) -> str | None:
    """Why a KEY may not authenticate (RFC 2535 §3.1.2 and §3.1.3, RFC 2931 §2.3)."""
    if key.flags & _NO_AUTHENTICATION:
        return "its flags forbid authentication"
    if key.flags & _EXTENDED or key.flags & _NAME_TYPE == _NAME_TYPE:
        return f"its flags, {key.flags}, have a reserved value"
    return None if key.protocol in (DNSSEC_PROTOCOL, _ANY_PROTOCOL) else f"its protocol is {key.protocol}, not 3 or 255"


def _verifier_for(key: Dnskey) -> Verify:
    """Raises UnusableKey."""
    if key.algorithm in private_algorithms.NUMBERS:
        return private_algorithms.verifier_for(key)
    return verifier_for(key)


def _data(fields: bytes, unsigned: bytes, query: bytes, previous: bytes) -> bytes:
    """§3.1: a response is bound to its query, and each later message of a stream to the one before."""
    return fields + unsigned + previous if previous else fields + query + unsigned


class Form(NamedTuple):
    """What a transaction signature is made over, the class of its record, and which keys its text admits."""

    data: Callable[[bytes, bytes, bytes, bytes], bytes] = _data
    rclass: int = ANY_CLASS
    unfitness: Callable[[Dnskey], str | None] = unfitness


USUAL = Form()


def sign(wire: bytes, key: Key, now: int, query: bytes = b"", previous: bytes = b"", form: Form = USUAL) -> bytes:
    margin = limits.SIG0_BRACKET.value
    fields = Rrsig(
        0, key.algorithm, 0, 0, times.to_serial(now + margin), times.to_serial(now - margin), key.tag, key.owner
    ).signed_fields()
    signature = key.private_key().sign(form.data(fields, wire, query, previous))
    return with_signature(wire, names.ROOT, rtypes.SIG, fields + signature, form.rclass)


class Signed(Struct, frozen=True):
    """A message that claims a SIG(0). Its methods raise NotAuthentic."""

    fields: Rrsig
    data: bytes
    """With the signer's name in canonical form (RFC 2535 §4.1.8)."""
    data_as_sent: bytes
    """With that name in the sender's letter case. RFC 2931 §3.1 can be read this way too."""
    what: str

    @property
    def signer(self) -> bytes:
        return self.fields.signer.lower()

    def identity(self, now: int) -> bytes:
        """Until when it could come again, and a digest of what is signed. A signature itself can be varied."""
        return max(times.unwrap(self.fields.expiration, now), 0).to_bytes(8) + hashlib.sha256(self.data).digest()

    def check_time(self, now: int) -> None:
        """§3.3. The signer's clock is taken to have stood in the middle of the bracket."""
        start, end = (times.unwrap(moment, now) for moment in (self.fields.inception, self.fields.expiration))
        signer = names.to_text(self.signer)
        if not start <= now <= end:
            raise NotAuthentic(clock_skew(signer, (start + end) // 2 - now))
        if (end - start) // 2 > limits.SIG0_BRACKET.value:
            span = times.describe_duration(end - start)
            raise NotAuthentic(faults.BRACKET_TOO_LONG(signer=signer, span=span, limit=limits.SIG0_BRACKET))

    def candidates(self, keys: Iterable[Key], form: Form = USUAL) -> list[Key]:
        """The keys that it names, and that `form` admits."""
        wanted = self.signer, self.fields.algorithm, self.fields.key_tag
        named = [key for key in keys if (key.owner, key.algorithm, key.tag) == wanted]
        if fit := [key for key in named if not form.unfitness(key.dnskey)]:
            return fit
        which = f"{self.fields.key_tag} ({algorithm_numbers.to_text(self.fields.algorithm)})"
        detail = f"may not use key {which}: {form.unfitness(named[0].dnskey)}" if named else f"has no key {which} here"
        raise NotAuthentic(faults.KEY_UNKNOWN(signer=names.to_text(self.signer), detail=detail))

    def check_signature(self, candidates: Sequence[Key]) -> Key:
        spellings = dict.fromkeys([self.data, self.data_as_sent])
        for key in candidates[: limits.SIG0_CHECKS.value]:
            try:
                if any(matches(_verifier_for(key.dnskey), self.fields.signature, data) for data in spellings):
                    return key
            except UnusableKey:
                continue
        others = f", among as many keys as {limits.SIG0_CHECKS} allows" * (len(candidates) > limits.SIG0_CHECKS.value)
        raise NotAuthentic(faults.SIGNATURE_WRONG(what=self.what, signer=names.to_text(self.signer) + others))

    def check(self, keys: Iterable[Key], now: int, form: Form = USUAL) -> Key:
        candidates = self.candidates(keys, form)
        self.check_time(now)
        return self.check_signature(candidates)


def find(wire: bytes, message: Message, query: bytes = b"", previous: bytes = b"", form: Form = USUAL) -> Signed | None:
    """Some devices compress the signer's name, and sign it expanded. Raises WireError."""
    if message.signature is None or message.signature.rtype != rtypes.SIG:
        return None
    start = names.read(wire, message.signature_at)[1] + RECORD_HEADER.size
    signer, end = names.read(wire, start + RRSIG_NUMBERS.size)
    if end == len(wire):
        raise WireError("a SIG(0) record has no signature")
    head = wire[start : start + RRSIG_NUMBERS.size] + signer
    what = "response" if query or previous else "request"
    fields = Rrsig.from_wire(head + wire[end:])
    unsigned = without_signature(wire, message)
    data = form.data(fields.signed_fields(), unsigned, query, previous)
    return Signed(fields, data, form.data(head, unsigned, query, previous), what)


@lru_cache(maxsize=16)
def _record_size(key: Key) -> int:
    return len(sign(bytes(12), key, 0)) - 12


class Responder:
    """A server's `Seal`."""

    def __init__(self, key: Key, query: bytes, clock: Callable[[], float], form: Form = USUAL) -> None:
        self._key, self._query, self._clock, self._form = key, query, clock, form
        self._previous = b""
        self.size = _record_size(key)

    def sign(self, wire: bytes) -> bytes:
        self._previous = sign(wire, self._key, int(self._clock()), self._query, self._previous, self._form)
        return self._previous


class Requester:
    """A client's `Checker`. Every message must be signed, in the usual form or in the one given."""

    def __init__(self, keys: Sequence[Key], query: bytes, clock: Callable[[], float], form: Form = USUAL) -> None:
        self._keys, self._query, self._clock, self._form = keys, query, clock, form
        self._previous = b""

    def check_response(self, wire: bytes, message: Message, *, is_last: bool) -> None:
        is_in_form = message.signature is not None and message.signature.rclass == self._form.rclass
        signed = find(wire, message, self._query, self._previous, self._form if is_in_form else USUAL)
        if signed is None:
            raise NotAuthentic(faults.UNSIGNED(what="response"))
        try:
            signed.check(self._keys, int(self._clock()), self._form)
        except NotAuthentic:
            if message.signature and is_early_sig(message.signature) and not is_in_form:
                raise NotAuthentic(faults.SIGNED_THE_OLD_WAY()) from None
            raise
        self._previous = wire

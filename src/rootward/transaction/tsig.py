"""TSIG: sign and check messages with a shared secret (RFC 8945).

dnspython's TSIG checks the time before the MAC, which §5.2 forbids a server, and cannot say which check failed.
"""

import hmac
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from msgspec import Struct, structs

from rootward.findings import transactions as faults
from rootward.transaction.interfaces import NotAuthentic, clock_skew
from rootward.wire import names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import ANY_CLASS, Message, with_signature, without_signature

HASHES = {
    names.from_text("hmac-md5.sig-alg.reg.int"): "md5",
    names.from_text("hmac-sha1"): "sha1",
    names.from_text("hmac-sha224"): "sha224",
    names.from_text("hmac-sha256"): "sha256",
    names.from_text("hmac-sha384"): "sha384",
    names.from_text("hmac-sha512"): "sha512",
}
BADSIG = 16
BADKEY = 17
BADTIME = 18
BADTRUNC = 22
_ERRORS = {BADSIG: "BADSIG", BADKEY: "BADKEY", BADTIME: "BADTIME", BADTRUNC: "BADTRUNC"}
_FUDGE = 300
_MAX_UNSIGNED = 99
"""How many messages in a row a stream may leave unsigned (§5.3.1)."""
_MIN_MAC_SIZE = 10
_FIXED_FIELDS_SIZE = 26
"""The size of a TSIG record without its two names, its MAC and its other data."""
_SHORTS = struct.Struct("!HH")


@dataclass(frozen=True, slots=True)
class TsigKey:
    """A shared secret, with its name and its algorithm's name in wire form."""

    name: bytes
    algorithm: bytes
    secret: bytes = field(repr=False)

    def mac(self, data: bytes) -> bytes:
        return hmac.digest(self.secret, data, HASHES[self.algorithm])


class Tsig(Struct, frozen=True):
    """The fields of a TSIG record (§4.2)."""

    name: bytes
    algorithm: bytes
    signed_at: int
    fudge: int
    mac: bytes = b""
    original_id: int = 0
    error: int = 0
    other: bytes = b""

    @property
    def timers(self) -> bytes:
        """The time and the fudge, which are all that the later messages of a stream sign of this record (§5.3.1)."""
        return self.signed_at.to_bytes(6) + self.fudge.to_bytes(2)

    @property
    def variables(self) -> bytes:
        """The fields that the MAC of a request or of a first response covers (§4.3.3)."""
        head = self.name + ANY_CLASS.to_bytes(2) + bytes(4) + self.algorithm
        return head + self.timers + _SHORTS.pack(self.error, len(self.other)) + self.other

    def appended_to(self, wire: bytes) -> bytes:
        """The message with this record added."""
        data = (
            self.algorithm
            + self.timers
            + _sized(self.mac)
            + _SHORTS.pack(self.original_id, self.error)
            + _sized(self.other)
        )
        return with_signature(wire, self.name, rtypes.TSIG, data)


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def find(message: Message) -> Tsig | None:
    """The message's TSIG record, or None if it has none (§5.2). Raises WireError if the record is malformed."""
    record = message.signature
    if record is None or record.rtype != rtypes.TSIG:
        return None
    if record.rclass != ANY_CLASS or record.ttl:
        raise WireError("a TSIG record has a wrong class or TTL")
    data = record.rdata
    time_at = names.end_of(data, 0)
    fudge_at = time_at + 6
    mac_size_at = fudge_at + 2
    mac_at = mac_size_at + 2
    mac_end = mac_at + int.from_bytes(data[mac_size_at:mac_at])
    other_size_at = mac_end + _SHORTS.size
    other_at = other_size_at + 2
    if len(data) < other_at or len(data) != other_at + int.from_bytes(data[other_size_at:other_at]):
        raise WireError("a TSIG record is malformed")
    original_id, error = _SHORTS.unpack_from(data, mac_end)
    return Tsig(
        name=record.owner.lower(),
        algorithm=data[:time_at].lower(),
        signed_at=int.from_bytes(data[time_at:fudge_at]),
        fudge=int.from_bytes(data[fudge_at:mac_size_at]),
        mac=data[mac_at:mac_end],
        original_id=original_id,
        error=error,
        other=data[other_at:],
    )


def _as_signed(wire: bytes, message: Message, tsig: Tsig) -> bytes:
    """The message as it was when it was signed: with its original ID, and without the TSIG record (§4.3.2)."""
    return tsig.original_id.to_bytes(2) + without_signature(wire, message)[2:]


class Exchange:
    """A request and its responses, from either side. Each message's MAC is chained to the one before (§5.3.1)."""

    def __init__(self, key: TsigKey, clock: Callable[[], float]) -> None:
        self.key = key
        self._clock = clock
        self.request_identity = b""
        """The key by which a replay of the accepted request is recognised: when the request expires, and its MAC."""
        self._prior_mac = b""
        self._signed_count = 0
        self._unsigned: list[bytes] = []
        """The messages without a TSIG record since the last that had one. The next MAC covers them."""

    @property
    def size(self) -> int:
        """The size of the record that `sign` adds."""
        return len(self.key.name) + len(self.key.algorithm) + _FIXED_FIELDS_SIZE + len(self.key.mac(b""))

    def sign(self, wire: bytes, fields: Tsig | None = None) -> bytes:
        """Append a TSIG record to the next message. `fields` is for a response that reports a TSIG error."""
        tsig = fields or Tsig(self.key.name, self.key.algorithm, int(self._clock()), _FUDGE)
        tsig = structs.replace(tsig, original_id=int.from_bytes(wire[:2]), mac=self._mac(wire, tsig))
        self._advance(tsig)
        return tsig.appended_to(wire)

    def _mac(self, wire: bytes, tsig: Tsig) -> bytes:
        tsig_fields = tsig.timers if self._signed_count > 1 else tsig.variables
        return self.key.mac(self._prior_mac + b"".join(self._unsigned) + wire + tsig_fields)

    def _advance(self, tsig: Tsig) -> None:
        """Note a message that was signed or verified, so that the next MAC is chained to this MAC."""
        self._prior_mac = _sized(tsig.mac)
        self._signed_count += 1
        self._unsigned = []

    def check_response(self, wire: bytes, message: Message, *, is_last: bool) -> None:
        """Check the next response, as a client (§5.4). Raises NotAuthentic and WireError."""
        tsig = find(message)
        signer = names.to_text(self.key.name)
        if tsig is None:
            self._unsigned.append(wire)
            is_first_response = self._signed_count < 2
            if is_last or is_first_response or len(self._unsigned) > _MAX_UNSIGNED:
                raise NotAuthentic(faults.UNSIGNED(what="response"))
            return
        if tsig.error:
            raise NotAuthentic(faults.TSIG_REFUSED(signer=signer, code=_ERRORS.get(tsig.error, tsig.error)))
        is_its_key = (tsig.name, tsig.algorithm) == (self.key.name, self.key.algorithm)
        if not is_its_key or not hmac.compare_digest(tsig.mac, self._mac(_as_signed(wire, message, tsig), tsig)):
            raise NotAuthentic(faults.SIGNATURE_WRONG(what="response", signer=signer))
        skew = tsig.signed_at - int(self._clock())
        if abs(skew) > tsig.fudge:
            raise NotAuthentic(clock_skew("the server", skew))
        self._advance(tsig)

    @staticmethod
    def accept(
        wire: bytes, message: Message, keys: Mapping[bytes, TsigKey], clock: Callable[[], float]
    ) -> "Exchange | None":
        """Check a request, as a server, and give the exchange that signs the responses (§5.2).

        Gives None for an unsigned request. Raises NotAuthentic and WireError.
        """
        tsig = find(message)
        if tsig is None:
            return None
        key = keys.get(tsig.name)
        now = int(clock())
        signer = names.to_text(tsig.name)

        def refusal(error: int, other: bytes = b"") -> Tsig:
            return Tsig(tsig.name, tsig.algorithm, tsig.signed_at, tsig.fudge, b"", message.id, error, other)

        if key is None or key.algorithm != tsig.algorithm:
            detail = "has another algorithm" if key else "is no TSIG key here"
            finding = faults.KEY_UNKNOWN(signer=signer, detail=detail)
            raise NotAuthentic(finding, refusal(BADKEY).appended_to)
        exchange = Exchange(key, clock)
        expected = exchange._mac(_as_signed(wire, message, tsig), tsig)
        if not max(_MIN_MAC_SIZE, len(expected) // 2) <= len(tsig.mac) <= len(expected):
            raise WireError("a TSIG record's MAC has a wrong length")
        if not hmac.compare_digest(tsig.mac, expected[: len(tsig.mac)]):
            raise NotAuthentic(faults.SIGNATURE_WRONG(what="request", signer=signer), refusal(BADSIG).appended_to)
        exchange._advance(tsig)
        skew = tsig.signed_at - now
        if abs(skew) > tsig.fudge:
            bad_time = refusal(BADTIME, now.to_bytes(6))
            raise NotAuthentic(clock_skew(signer, skew), partial(exchange.sign, fields=bad_time))
        if len(tsig.mac) < len(expected):
            finding = faults.MALFORMED(cause=f"the MAC by {signer} is truncated")
            raise NotAuthentic(finding, partial(exchange.sign, fields=refusal(BADTRUNC)))
        exchange.request_identity = (tsig.signed_at + tsig.fudge).to_bytes(8) + expected
        return exchange

"""Sign and check messages with a shared secret (RFC 8945).

dnspython's TSIG checks the time before the MAC, which §5.2 forbids a server, and cannot say which check failed.
"""

import hmac
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

from msgspec import Struct, structs

from rootward.findings import transactions as faults
from rootward.transaction.seal import NotAuthentic, clock_skew
from rootward.wire import names, rtypes
from rootward.wire.errors import WireError
from rootward.wire.message import ANY_CLASS, Message, with_signature, without_signature

HASHES = {
    names.from_text(name): digest
    for name, digest in {
        "hmac-md5.sig-alg.reg.int": "md5",
        **{f"hmac-{digest}": digest for digest in ("sha1", "sha224", "sha256", "sha384", "sha512")},
    }.items()
}
BADSIG, BADKEY, BADTIME, BADTRUNC = 16, 17, 18, 22
_ERRORS = {BADSIG: "BADSIG", BADKEY: "BADKEY", BADTIME: "BADTIME", BADTRUNC: "BADTRUNC"}
_FUDGE = 300
_MOST_UNSIGNED = 99
_SHORTS = struct.Struct("!HH")


@dataclass(frozen=True, slots=True)
class TsigKey:
    name: bytes
    algorithm: bytes
    secret: bytes = field(repr=False)

    def mac(self, data: bytes) -> bytes:
        return hmac.digest(self.secret, data, HASHES[self.algorithm])


class Tsig(Struct, frozen=True):
    """§4.2."""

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
        return self.signed_at.to_bytes(6) + self.fudge.to_bytes(2)

    @property
    def variables(self) -> bytes:
        head = self.name + ANY_CLASS.to_bytes(2) + bytes(4) + self.algorithm
        return head + self.timers + _SHORTS.pack(self.error, len(self.other)) + self.other

    def appended_to(self, wire: bytes) -> bytes:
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
    """§5.2. Raises WireError if it is malformed."""
    record = message.signature
    if record is None or record.rtype != rtypes.TSIG:
        return None
    if record.rclass != ANY_CLASS or record.ttl:
        raise WireError("a TSIG record has a wrong class or TTL")
    data = record.rdata
    at = names.end_of(data, 0)
    end = at + 10 + int.from_bytes(data[at + 8 : at + 10])
    if len(data) < end + 6 or len(data) != end + 6 + int.from_bytes(data[end + 4 : end + 6]):
        raise WireError("a TSIG record is malformed")
    signed_at, fudge = int.from_bytes(data[at : at + 6]), int.from_bytes(data[at + 6 : at + 8])
    ident, error = _SHORTS.unpack_from(data, end)
    return Tsig(
        record.owner.lower(), data[:at].lower(), signed_at, fudge, data[at + 10 : end], ident, error, data[end + 6 :]
    )


def _as_signed(wire: bytes, message: Message, tsig: Tsig) -> bytes:
    """§4.3.2."""
    return tsig.original_id.to_bytes(2) + without_signature(wire, message)[2:]


class Exchange:
    """A request and its responses, from either side. Each message's MAC is chained to the one before (§5.3.1)."""

    def __init__(self, key: TsigKey, clock: Callable[[], float]) -> None:
        self.key, self._clock = key, clock
        self.request = b""
        """The last moment at which the request that was accepted could be, and its MAC."""
        self._prior, self._count = b"", 0
        self._unsigned: list[bytes] = []

    @property
    def size(self) -> int:
        """Of the record that `sign` adds."""
        return len(self.key.name) + len(self.key.algorithm) + 26 + len(self.key.mac(b""))

    def sign(self, wire: bytes, fields: Tsig | None = None) -> bytes:
        tsig = fields or Tsig(self.key.name, self.key.algorithm, int(self._clock()), _FUDGE)
        tsig = structs.replace(tsig, original_id=int.from_bytes(wire[:2]), mac=self._mac(wire, tsig))
        self._passed(tsig)
        return tsig.appended_to(wire)

    def _mac(self, wire: bytes, tsig: Tsig) -> bytes:
        return self.key.mac(
            self._prior + b"".join(self._unsigned) + wire + (tsig.timers if self._count > 1 else tsig.variables)
        )

    def _passed(self, tsig: Tsig) -> None:
        self._prior, self._count, self._unsigned = _sized(tsig.mac), self._count + 1, []

    def check_response(self, wire: bytes, message: Message, *, is_last: bool) -> None:
        """§5.4. Raises NotAuthentic and WireError."""
        tsig, signer = find(message), names.to_text(self.key.name)
        if tsig is None:
            self._unsigned.append(wire)
            if is_last or self._count < 2 or len(self._unsigned) > _MOST_UNSIGNED:
                raise NotAuthentic(faults.UNSIGNED(what="response"))
            return
        if tsig.error:
            raise NotAuthentic(faults.TSIG_REFUSED(signer=signer, code=_ERRORS.get(tsig.error, tsig.error)))
        is_its_key = (tsig.name, tsig.algorithm) == (self.key.name, self.key.algorithm)
        if not is_its_key or not hmac.compare_digest(tsig.mac, self._mac(_as_signed(wire, message, tsig), tsig)):
            raise NotAuthentic(faults.SIGNATURE_WRONG(what="response", signer=signer))
        if abs(skew := tsig.signed_at - int(self._clock())) > tsig.fudge:
            raise NotAuthentic(clock_skew("the server", skew))
        self._passed(tsig)

    @staticmethod
    def accept(
        wire: bytes, message: Message, keys: Mapping[bytes, TsigKey], clock: Callable[[], float]
    ) -> "Exchange | None":
        """§5.2: None for an unsigned request. Raises NotAuthentic and WireError."""
        tsig = find(message)
        if tsig is None:
            return None
        key, now, signer = keys.get(tsig.name), int(clock()), names.to_text(tsig.name)

        def refusal(error: int, other: bytes = b"") -> Tsig:
            return Tsig(tsig.name, tsig.algorithm, tsig.signed_at, tsig.fudge, b"", message.id, error, other)

        if key is None or key.algorithm != tsig.algorithm:
            finding = faults.KEY_UNKNOWN(
                signer=signer, detail="has another algorithm" if key else "is no TSIG key here"
            )
            raise NotAuthentic(finding, refusal(BADKEY).appended_to)
        exchange = Exchange(key, clock)
        expected = exchange._mac(_as_signed(wire, message, tsig), tsig)
        if not max(10, len(expected) // 2) <= len(tsig.mac) <= len(expected):
            raise WireError("a TSIG record's MAC has a wrong length")
        if not hmac.compare_digest(tsig.mac, expected[: len(tsig.mac)]):
            raise NotAuthentic(faults.SIGNATURE_WRONG(what="request", signer=signer), refusal(BADSIG).appended_to)
        exchange._passed(tsig)
        if abs(skew := tsig.signed_at - now) > tsig.fudge:
            raise NotAuthentic(
                clock_skew(signer, skew), partial(exchange.sign, fields=refusal(BADTIME, now.to_bytes(6)))
            )
        if len(tsig.mac) < len(expected):
            finding = faults.MALFORMED(cause=f"the MAC by {signer} is truncated")
            raise NotAuthentic(finding, partial(exchange.sign, fields=refusal(BADTRUNC)))
        exchange.request = (tsig.signed_at + tsig.fudge).to_bytes(8) + expected
        return exchange

"""A second-level cache that recursors share. An entry is a DNS message, and is judged as one from the network is."""

import hashlib
import hmac
import struct
from collections import Counter
from collections.abc import Sequence
from typing import Protocol

from rootward.resolver.cache.delegations import Routes
from rootward.resolver.scrub import scrub
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock, Source
from rootward.validator.reply import Kind, Reply
from rootward.validator.retry import Avoid
from rootward.validator.validator import holder_of
from rootward.wire import message, names, times, ttls
from rootward.wire.compose import ANSWER, AUTHORITY, Composer
from rootward.wire.errors import WireError
from rootward.wire.message import QR, RA, Rcode

VOUCHED, UNVOUCHED = "the shared cache, by a holder of its secret", "the shared cache"
"""As a reply's source."""
_FORMAT = b"rootward:1:"
_HEAD = struct.Struct("!32sd")
"""A MAC or zeros, and when it was fetched. The zone's name and the message follow."""
LARGEST = _HEAD.size + 255 + message.MAX_SIZE
_ANSWER, _CHAIN = b"a", b"c"
"""A DS that a referral brought will do for the chain of trust, but not as an answer."""


class CacheBackend(Protocol):
    """It never raises, and never waits long."""

    async def get(self, key: bytes) -> bytes | None: ...

    def put(self, key: bytes, value: bytes, ttl: int) -> None: ...


class SharedCache:
    """No signature vouches for an insecure answer, so those are shared only among the holders of a `secret`."""

    def __init__(self, backend: CacheBackend, routes: Routes, secret: bytes | None, clock: Clock) -> None:
        self._backend, self._secret, self._clock = backend, secret, clock
        # Recursors that are told to ask different servers may see different data.
        view = repr([sorted(routes.hints), sorted(routes.forward.items()), sorted(routes.stub.items()), routes.port])
        self._prefix = _FORMAT + hashlib.sha256(view.encode()).hexdigest()[:12].encode()
        self.outcomes: Counter[str] = Counter()
        """Of looking for answers: hit, miss and rejected."""

    async def find(self, name: bytes, rtype: int, purpose: bytes = _ANSWER) -> Reply | None:
        entry = await self._backend.get(key := self._key(name, rtype, purpose))
        try:
            return self._unpack(key, entry, name, rtype) if entry else None
        except (WireError, struct.error):
            return None

    def offer(self, reply: Reply, ttl: int, *, is_signed: bool, purpose: bytes = _ANSWER) -> None:
        if ttl <= 0 or not (is_signed or self._secret) or reply.stray_target:
            return
        composer = Composer([], None)
        if composer.add(ANSWER, reply.answer, signatures=True) and composer.add(
            AUTHORITY, reply.authority, signatures=True
        ):
            wire = composer.finish(0, QR | RA, Rcode.NXDOMAIN if reply.kind is Kind.NO_NAME else Rcode.NOERROR)
            key, moment = self._key(reply.name, reply.rtype, purpose), self._clock()
            entry = _HEAD.pack(self._mac(key, moment, reply.zone + wire), moment) + reply.zone + wire
            self._backend.put(key, entry, min(ttl, times.DAY))

    def _key(self, name: bytes, rtype: int, purpose: bytes) -> bytes:
        return b"%s:%s:%d:%s" % (self._prefix, purpose, rtype, names.to_text(name).encode())

    def _mac(self, key: bytes, moment: float, body: bytes) -> bytes:
        signed = _HEAD.pack(hashlib.sha256(key).digest(), moment) + body
        return hmac.digest(self._secret, signed, "sha256") if self._secret else b""

    def _unpack(self, key: bytes, entry: bytes, name: bytes, rtype: int) -> Reply | None:
        (mac, moment), end = _HEAD.unpack_from(entry), names.end_of(entry, _HEAD.size)
        if not -times.MINUTE < (age := self._clock() - moment) < times.DAY:
            return None
        is_vouched = hmac.compare_digest(mac, self._mac(key, moment, entry[_HEAD.size :]))
        zone = entry[_HEAD.size : end] if is_vouched else names.ROOT
        if not names.is_within(holder_of(name, rtype), zone):
            zone = names.ROOT
        response = message.parse(ttls.aged(entry[end:], max(int(age), 0)))
        replies = scrub(response, name, rtype, zone, VOUCHED if is_vouched else UNVOUCHED, recursive=True)
        return replies[0] if isinstance(replies, list) and replies[0].ttl else None


class SharedChain:
    """The DS and DNSKEY records for a chain of trust. One that proves bogus is fetched again, and replaced."""

    def __init__(self, shared: SharedCache, source: Source) -> None:
        self._shared, self._source = shared, source

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return self._source.shows_cut(name, signer, budget)

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        self._source.note_bogus(replies)

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
        if not avoid and (reply := await self._shared.find(name, rtype, _CHAIN)):
            return [reply]
        replies = await self._source.fetch_for_chain(name, rtype, budget, avoid)
        if any(rrset.signatures for rrset in replies[0].answer + replies[0].authority):
            self._shared.offer(replies[0], replies[0].ttl, is_signed=True, purpose=_CHAIN)
        return replies

"""A second-level cache that recursors share.

An entry is a DNS message, and is validated like a response from the network.
"""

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

# The two values of `Reply.source` for a reply from this cache.
WITH_VALID_MAC = "the shared cache, by a holder of its secret"
WITHOUT_VALID_MAC = "the shared cache"

_FORMAT = b"rootward:1:"
_HEAD = struct.Struct("!32sd")
"""A MAC or zeros, and when it was fetched. The zone's name and the message follow."""
LARGEST = _HEAD.size + 255 + message.MAX_SIZE

# What an entry is for. A DS that a referral brought will do for the chain of trust, but not as an answer.
_ANSWER = b"a"
_CHAIN = b"c"


class CacheBackend(Protocol):
    """The store behind a shared cache, such as Redis. It never raises, and never waits long."""

    async def get(self, key: bytes) -> bytes | None: ...

    def put(self, key: bytes, value: bytes, ttl: int) -> None: ...


class SharedCache:
    """Stores replies in a back end, and reads them back with their TTLs aged.

    No signature vouches for an insecure answer, so those are shared only among the holders of a `secret`.
    """

    def __init__(self, backend: CacheBackend, routes: Routes, secret: bytes | None, clock: Clock) -> None:
        self._backend = backend
        self._secret = secret
        self._clock = clock
        # Recursors that are told to ask different servers may see different data.
        view = repr([sorted(routes.hints), sorted(routes.forward.items()), sorted(routes.stub.items()), routes.port])
        self._prefix = _FORMAT + hashlib.sha256(view.encode()).hexdigest()[:12].encode()
        self.outcomes: Counter[str] = Counter()
        """How the searches for answers have ended: hit, miss and rejected."""

    async def find(self, name: bytes, rtype: int, purpose: bytes = _ANSWER) -> Reply | None:
        """The stored reply, still to be validated. None if there is none, or if it is malformed or has expired."""
        key = self._key(name, rtype, purpose)
        entry = await self._backend.get(key)
        if not entry:
            return None
        try:
            return self._unpack(key, entry, name, rtype)
        except (WireError, struct.error):
            return None

    def offer(self, reply: Reply, ttl: int, *, is_signed: bool, purpose: bytes = _ANSWER) -> None:
        """Store the reply, if other recursors could trust it and it fits a message."""
        if ttl <= 0 or not (is_signed or self._secret) or reply.stray_target:
            return
        composer = Composer([], None)
        if not composer.add(ANSWER, reply.answer, signatures=True):
            return
        if not composer.add(AUTHORITY, reply.authority, signatures=True):
            return
        rcode = Rcode.NXDOMAIN if reply.kind is Kind.NXDOMAIN else Rcode.NOERROR
        body = reply.zone + composer.finish(0, QR | RA, rcode)
        key = self._key(reply.name, reply.rtype, purpose)
        now = self._clock()
        entry = _HEAD.pack(self._mac(key, now, body), now) + body
        self._backend.put(key, entry, min(ttl, times.DAY))

    def _key(self, name: bytes, rtype: int, purpose: bytes) -> bytes:
        return b"%s:%s:%d:%s" % (self._prefix, purpose, rtype, names.to_text(name).encode())

    def _mac(self, key: bytes, fetched: float, body: bytes) -> bytes:
        """The MAC over an entry and its key. Without a secret it is empty, which matches no entry's."""
        if not self._secret:
            return b""
        signed = _HEAD.pack(hashlib.sha256(key).digest(), fetched) + body
        return hmac.digest(self._secret, signed, "sha256")

    def _unpack(self, key: bytes, entry: bytes, name: bytes, rtype: int) -> Reply | None:
        """Read an entry. The zone that it names is believed only under a valid MAC."""
        mac, fetched = _HEAD.unpack_from(entry)
        zone_end = names.end_of(entry, _HEAD.size)
        age = self._clock() - fetched
        if not -times.MINUTE < age < times.DAY:
            return None
        if hmac.compare_digest(mac, self._mac(key, fetched, entry[_HEAD.size :])):
            source = WITH_VALID_MAC
            zone = entry[_HEAD.size : zone_end]
        else:
            source = WITHOUT_VALID_MAC
            zone = names.ROOT
        if not names.is_within(holder_of(name, rtype), zone):
            zone = names.ROOT
        response = message.parse(ttls.aged(entry[zone_end:], max(int(age), 0)))
        replies = scrub(response, name, rtype, zone, source, recursive=True)
        if isinstance(replies, list) and replies[0].ttl:
            return replies[0]
        return None


class SharedChain:
    """A `Source` of DS and DNSKEY records that tries the shared cache first.

    An entry that proves bogus is fetched again, and replaced.
    """

    def __init__(self, shared: SharedCache, source: Source) -> None:
        self._shared = shared
        self._source = source

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return self._source.shows_cut(name, signer, budget)

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        self._source.note_bogus(replies)

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]:
        if not avoid:
            reply = await self._shared.find(name, rtype, _CHAIN)
            if reply:
                return [reply]
        replies = await self._source.fetch_for_chain(name, rtype, budget, avoid)
        if any(rrset.signatures for rrset in replies[0].answer + replies[0].authority):
            self._shared.offer(replies[0], replies[0].ttl, is_signed=True, purpose=_CHAIN)
        return replies

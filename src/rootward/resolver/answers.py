"""Remember each link of an alias chain whole, with its verdict (RFC 4035 §4.5 and §4.7, RFC 2308, RFC 9520)."""

from msgspec import Struct, structs

from rootward.cache import Cache
from rootward.resolver.ranges import Ranges
from rootward.validator.chain import Chain, Clock
from rootward.validator.reply import Kind
from rootward.validator.validator import Judged, holder_of
from rootward.validator.verdict import Security, Verdict
from rootward.wire import rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import memory_of

UNCHECKED = Verdict(Security.INDETERMINATE)
"""Of data that was fetched under CD. It is kept apart, and only queries with CD ever see it."""

_LONGEST, _LONGEST_NEGATIVE, _LONGEST_FAILURE = times.DAY, 3 * times.HOUR, 5 * times.MINUTE
_STALE_TTL = 30
_EVERY_TYPE = 0
_Key = tuple[bytes, int, bool]
"""The name, the type, and whether it is for queries that want checking."""


class _Entry(Struct, frozen=True, gc=False):
    link: Judged
    expires: float


class Failure(Struct, frozen=True, gc=False):
    verdict: Verdict
    expires: float
    ttl: int


class Answers:
    def __init__(self, chain: Chain, capacity: int, failure_ttl: int, clock: Clock) -> None:
        self._chain, self._failure_ttl, self._clock = chain, failure_ttl, clock
        self._links: Cache[_Key, _Entry] = Cache(capacity * 12 // 16)
        self._failures: Cache[_Key, Failure] = Cache(capacity // 16)
        self._ranges = Ranges(capacity * 3 // 16)

    @property
    def memory(self) -> int:
        return self._links.size + self._failures.size + self._ranges.records.size

    def find(self, name: bytes, rtype: int, *, checking: bool) -> Judged | None:
        """With what is left of its TTL."""
        now = self._clock()
        for key in self._keys(name, rtype, checking):
            if (entry := self._links.get(key)) and now < entry.expires:
                return _with_ttl(entry.link, int(entry.expires - now))
        if not self._ranges or not checking:
            return None
        link = self._ranges.answer(name, rtype, self._chain.closest_known_zone(holder_of(name, rtype)), now)
        return link and _with_ttl(link, link.reply.ttl)

    def find_stale(self, name: bytes, rtype: int, grace: int, *, checking: bool) -> Judged | None:
        """RFC 8767 §4. Nothing is secure once its signatures have expired, so that is never served."""
        now = self._clock()
        for key in self._keys(name, rtype, checking):
            if (entry := self._links.get(key)) and now < entry.expires + grace:
                left = _signed_until(entry.link, int(now)) - int(now)
                return _with_ttl(entry.link, min(left, _STALE_TTL)) if left > 0 else None
        return None

    def _keys(self, name: bytes, rtype: int, checking: bool) -> list[_Key]:
        """RFC 2308 §5: a name that does not exist has no type at all."""
        keys = [(name, rtype, True)] if rtype == rtypes.DS else [(name, rtype, True), (name, _EVERY_TYPE, True)]
        return keys if checking else [*keys, (name, rtype, False)]

    def keep(self, link: Judged) -> Judged:
        """Gives it with the TTL for which it is kept. Bogus data is kept briefly, for queries with CD."""
        reply, now, is_checked = link.reply, self._clock(), link.verdict.is_usable
        ttl = min(reply.ttl, _LONGEST_NEGATIVE if reply.is_negative else _LONGEST)
        if not is_checked and link.verdict is not UNCHECKED:
            ttl, link = min(ttl, self._failure_ttl), Judged(reply, UNCHECKED)
        # RFC 2308 §5: a denial without a SOA is not kept.
        if not reply.is_negative or (reply.authority and reply.authority[0].rtype == rtypes.SOA):
            key = reply.name, reply.rtype, is_checked
            if is_checked and reply.kind is Kind.NO_NAME and reply.rtype != rtypes.DS:
                self._links.pop(key)
                key = reply.name, _EVERY_TYPE, True
            size = 400 + 2 * len(reply.name) + link.verdict.memory + memory_of(reply.answer + reply.authority)
            self._links.put(key, _Entry(link, now + ttl), size)
            if reply.authority and link.verdict.security is Security.SECURE:
                self._ranges.learn(link, min(ttl, _LONGEST_NEGATIVE), now)
        return _with_ttl(link, ttl)

    def failure(self, name: bytes, rtype: int, *, checking: bool) -> Verdict | None:
        failure = self._failures.get((name, rtype, checking))
        return failure.verdict if failure and self._clock() < failure.expires else None

    def failed(self, name: bytes, rtype: int, verdict: Verdict, *, checking: bool) -> None:
        """RFC 9520 §3.2: each failure that follows closely on the last is remembered twice as long."""
        key, now = (name, rtype, checking), self._clock()
        last = self._failures.get(key)
        ttl = min(2 * last.ttl, _LONGEST_FAILURE) if last and now < last.expires + last.ttl else self._failure_ttl
        self._failures.put(key, Failure(verdict, now + ttl, ttl), 200 + len(name) + verdict.memory)


def _with_ttl(link: Judged, ttl: int) -> Judged:
    reply = link.reply
    if all(rrset.ttl == ttl >= rrset.signature_ttl for rrset in reply.answer + reply.authority):
        return link
    answer, authority = (tuple([rrset.with_ttl(ttl) for rrset in part]) for part in (reply.answer, reply.authority))
    return Judged(structs.replace(reply, answer=answer, authority=authority), link.verdict)


def _signed_until(link: Judged, now: int) -> int:
    rrsets = link.reply.answer + link.reply.authority if link.verdict.security is Security.SECURE else ()
    moments = [times.unwrap(Rrsig.from_wire(data).expiration, now) for rrset in rrsets for data in rrset.signatures]
    return min(moments, default=now + _STALE_TTL)

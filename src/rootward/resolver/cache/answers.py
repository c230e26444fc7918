"""Remember each link of an alias chain whole, with its verdict (RFC 4035 §4.5 and §4.7, RFC 2308, RFC 9520)."""

from msgspec import Struct, structs

from rootward.cache import Cache
from rootward.resolver.cache.aggressive_nsec import AggressiveNsecCache
from rootward.resolver.settings import Settings
from rootward.validator.chain import Chain, Clock
from rootward.validator.reply import BESIDE_ALIAS, LONGEST_NEGATIVE_TTL, Kind, Reply
from rootward.validator.validator import Judged, holder_of
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset, memory_of

UNCHECKED = Verdict(Security.INDETERMINATE)
"""Of data that was fetched under CD. It is kept apart, and only queries with CD ever see it."""

_LONGEST = times.DAY
_LONGEST_FAILURE = 5 * times.MINUTE
_STALE_TTL = 30
_EVERY_TYPE, _BELOW = -1, -2
"""In place of a type: for a name that is an alias or does not exist, and for the names below a DNAME."""
_Key = tuple[bytes, int, bool]
"""The name, the type, and whether it is for queries that want checking."""


class _Entry(Struct, frozen=True, gc=False):
    link: Judged
    stored: float
    expires: float


class Failure(Struct, frozen=True, gc=False):
    verdict: Verdict
    expires: float
    ttl: int


class AnswerCache:
    def __init__(self, chain: Chain, capacity: int, settings: Settings, clock: Clock) -> None:
        self._chain = chain
        self._clock = clock
        self._failure_ttl = settings.failure_ttl
        self._is_aggressive = settings.aggressive_nsec
        self._links: Cache[_Key, _Entry] = Cache(capacity * 12 // 16)
        self._failures: Cache[_Key, Failure] = Cache(capacity // 16)
        self._ranges = AggressiveNsecCache(capacity * 3 // 16, settings.policy.most_iterations)
        self._has_dnames = False

    @property
    def memory(self) -> int:
        return self._links.size + self._failures.size + self._ranges.records.size

    def find(self, name: bytes, rtype: int, *, checking: bool) -> Judged | None:
        """With what is left of its TTL."""
        now = self._clock()
        for entry in self._entries(name, rtype, checking):
            if now < entry.expires:
                ttl = min(int(entry.expires - now), entry.link.reply.ttl)
                return _as_answer_to(name, rtype, _with_ttl(entry.link, ttl))
        if not self._ranges or not checking:
            return None
        link = self._ranges.answer(name, rtype, self._chain.closest_known_zone(holder_of(name, rtype)), now)
        return link and _with_ttl(link, link.reply.ttl)

    def find_stale(self, name: bytes, rtype: int, grace: int, *, checking: bool) -> Judged | None:
        """RFC 8767 §4. Never what had a TTL of 0 (§7), nor what is no longer secure as its signatures have expired."""
        now = int(self._clock())
        entry = max(self._entries(name, rtype, checking), key=lambda entry: entry.stored, default=None)
        if entry is None or not entry.link.reply.ttl:
            return None
        if now < entry.expires + grace and (left := _signed_until(entry.link, now) - now) > 0:
            return _as_answer_to(name, rtype, _with_ttl(entry.link, min(left, _STALE_TTL)))
        return None

    def _entries(self, name: bytes, rtype: int, checking: bool) -> list[_Entry]:
        """Those that speak for the question. RFC 2308 §5: a name that does not exist has no type at all."""
        keys = [(name, rtype, True)] if rtype in BESIDE_ALIAS else [(name, rtype, True), (name, _EVERY_TYPE, True)]
        if not checking:
            keys.append((name, rtype, False))
        if self._has_dnames:
            zone = self._chain.closest_known_zone(name)
            keys += [
                (owner, _BELOW, True)
                for owner in [zone, *names.descent(zone, name)]
                if owner != name or rtype == rtypes.DNAME
            ]
        return list(filter(None, map(self._links.get, keys)))

    def keep(self, link: Judged) -> Judged:
        """Gives it with the TTL for which it is kept. Bogus data is kept briefly, for queries with CD."""
        reply, now = link.reply, self._clock()
        ttl = min(reply.ttl, LONGEST_NEGATIVE_TTL if reply.is_negative else _LONGEST)
        if not link.verdict.is_usable and link.verdict is not UNCHECKED:
            ttl, link = min(ttl, self._failure_ttl), Judged(reply, UNCHECKED)
        if link.verdict.is_usable:
            self._drop_superseded(reply)
        # RFC 2308 §5: a denial without a SOA is not kept.
        if not reply.is_negative or (reply.authority and reply.authority[0].rtype == rtypes.SOA):
            key = _key_for(link)
            self._has_dnames |= key[1] == _BELOW
            size = 400 + 2 * len(reply.name) + link.verdict.memory + memory_of(reply.answer + reply.authority)
            # A DNAME with no TTL is held through the next second, as in Unbound: a whole tree of names hangs on it.
            expires = int(now) + 2 if key[1] == _BELOW and not ttl else now + ttl
            self._links.put(key, _Entry(link, now, expires), size)
            if self._is_aggressive and reply.authority and link.verdict.security is Security.SECURE:
                self._ranges.learn(link, min(ttl, LONGEST_NEGATIVE_TTL), now)
        return _with_ttl(link, ttl)

    def _drop_superseded(self, reply: Reply) -> None:
        """RFC 8767 §4: what a newer reply has replaced must not come back as stale data."""
        for rtype in (reply.rtype,) if reply.rtype in BESIDE_ALIAS else (reply.rtype, _EVERY_TYPE):
            if self._links.peek(key := (reply.name, rtype, True)):
                self._links.pop(key)

    def failure(self, name: bytes, rtype: int, *, checking: bool) -> Verdict | None:
        failure = self._failures.get((name, rtype, checking))
        return failure.verdict if failure and self._clock() < failure.expires else None

    def failed(self, name: bytes, rtype: int, verdict: Verdict, *, checking: bool) -> None:
        """RFC 9520 §3.2: each failure that follows closely on the last is remembered twice as long."""
        key, now = (name, rtype, checking), self._clock()
        last = self._failures.get(key)
        ttl = min(2 * last.ttl, _LONGEST_FAILURE) if last and now < last.expires + last.ttl else self._failure_ttl
        self._failures.put(key, Failure(verdict, now + ttl, ttl), 200 + len(name) + verdict.memory)


def _key_for(link: Judged) -> _Key:
    """Only a secure DNAME speaks for other names: a forged one would take a whole tree."""
    reply, is_checked = link.reply, link.verdict.is_usable
    first = reply.answer[0] if len(reply.answer) == 1 else None
    if first and first.rtype == rtypes.DNAME:
        if link.verdict.security is Security.SECURE and not link.wildcard:
            return first.owner, _BELOW, True
    elif is_checked and reply.rtype not in BESIDE_ALIAS:
        # Some unsigned zones put a CNAME at the apex, beside their other records.
        is_alias = first is not None and first.rtype == rtypes.CNAME and reply.name != reply.zone
        # RFC 4074 §4.2: some load balancers give NXDOMAIN for every type but A.
        is_credible = reply.rtype == rtypes.A or link.verdict.security is Security.SECURE
        if is_alias or (reply.kind is Kind.NO_NAME and is_credible):
            return reply.name, _EVERY_TYPE, True
    return reply.name, reply.rtype, is_checked


def _as_answer_to(name: bytes, rtype: int, link: Judged) -> Judged:
    """An alias may have been kept for another question."""
    reply = link.reply
    if reply.is_negative or (reply.name, reply.rtype, reply.stray_target) == (name, rtype, None):
        return link
    alias = reply.answer[0]
    if (alias.owner, alias.rtype) == (name, rtype):
        return Judged(Reply(name, rtype, Kind.ANSWER, reply.answer, reply.authority, reply.zone), link.verdict)
    target: bytes | None = alias.rdatas[0].lower()
    if alias.rtype == rtypes.DNAME:
        target = names.substitute(name, alias.owner, alias.rdatas[0].lower())
    kind = Kind.ALIAS if target else Kind.NAME_TOO_LONG
    return Judged(Reply(name, rtype, kind, reply.answer, reply.authority, reply.zone, target), link.verdict)


def _with_ttl(link: Judged, ttl: int) -> Judged:
    reply = link.reply
    if all(_has_ttl(rrset, ttl) for rrset in reply.answer + reply.authority):
        return link
    answer, authority = (tuple([rrset.with_ttl(ttl) for rrset in part]) for part in (reply.answer, reply.authority))
    return Judged(structs.replace(reply, answer=answer, authority=authority), link.verdict)


def _has_ttl(rrset: RRset, ttl: int) -> bool:
    return rrset.ttl == ttl and (rrset.signature_ttl == ttl or not rrset.signatures)


def _signed_until(link: Judged, now: int) -> int:
    rrsets = link.reply.answer + link.reply.authority if link.verdict.security is Security.SECURE else ()
    moments = [times.unwrap(Rrsig.from_wire(data).expiration, now) for rrset in rrsets for data in rrset.signatures]
    return min(moments, default=now + _STALE_TTL)

"""The answer cache: each reply of a CNAME chain is kept whole, with its verdict.

See RFC 4035 §4.5 and §4.7, RFC 2308 and RFC 9520.
"""

from msgspec import Struct

from rootward.cache import Cache
from rootward.resolver.cache.aggressive_nsec import AggressiveNsecCache
from rootward.validator.chain import Chain, Clock
from rootward.validator.reply import LONGEST_NEGATIVE_TTL, TYPES_BESIDE_CNAME, Kind, Reply
from rootward.validator.validator import ValidationResult, holder_of
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset, memory_of

UNCHECKED = Verdict(Security.INDETERMINATE)
"""The verdict on data that was fetched under CD. Such data is kept apart, and only queries with CD ever see it."""

_LONGEST_TTL = times.DAY
_LONGEST_FAILURE = 5 * times.MINUTE
_STALE_TTL = 30
_DNAME_GRACE = 2
"""A DNAME with no TTL is held through the next second, as in Unbound: a whole tree of names hangs on it."""
_EVERY_TYPE = -1
"""In place of a key's type, for a name that has a CNAME or does not exist."""
_BELOW = -2
"""In place of a key's type, for the names below a DNAME."""
_Key = tuple[bytes, int, bool]
"""The name, the type, and whether it is for queries that want checking."""


class _Entry(Struct, frozen=True, gc=False):
    """A cached reply with its verdict, and the moments when it was stored and when it expires."""

    result: ValidationResult
    stored: float
    expires: float


class Failure(Struct, frozen=True, gc=False):
    """A cached resolution failure (RFC 9520)."""

    verdict: Verdict
    expires: float
    ttl: int


class AnswerCache:
    """Caches validated replies and failures. `checking` is the opposite of the CD bit."""

    def __init__(
        self,
        chain: Chain,
        capacity: int,
        clock: Clock,
        *,
        failure_ttl: int,
        aggressive_nsec: bool,
        max_iterations: int,
    ) -> None:
        self._chain = chain
        self._clock = clock
        self._failure_ttl = failure_ttl
        self._is_aggressive = aggressive_nsec
        self._results: Cache[_Key, _Entry] = Cache(capacity * 12 // 16)
        self._failures: Cache[_Key, Failure] = Cache(capacity // 16)
        self._aggressive_nsec = AggressiveNsecCache(capacity * 3 // 16, max_iterations)
        self._has_dnames = False

    @property
    def memory(self) -> int:
        return self._results.size + self._failures.size + self._aggressive_nsec.records.size

    def find(self, name: bytes, rtype: int, *, checking: bool) -> ValidationResult | None:
        """The cached or synthesized reply to the question, with what is left of its TTL."""
        now = self._clock()
        for entry in self._entries(name, rtype, checking):
            if now < entry.expires:
                ttl = min(int(entry.expires - now), entry.result.reply.ttl)
                return _as_answer_to(name, rtype, _with_ttl(entry.result, ttl))
        if not self._aggressive_nsec or not checking:
            return None
        zone = self._chain.closest_known_zone(holder_of(name, rtype))
        result = self._aggressive_nsec.answer(name, rtype, zone, now)
        if result is None:
            return None
        return _with_ttl(result, result.reply.ttl)

    def find_stale(self, name: bytes, rtype: int, grace: int, *, checking: bool) -> ValidationResult | None:
        """The newest reply to the question, if it expired at most `grace` seconds ago (RFC 8767 §4).

        Never what had a TTL of 0 (§7), nor what is no longer secure because its signatures have expired.
        """
        now = int(self._clock())
        entry = max(self._entries(name, rtype, checking), key=lambda entry: entry.stored, default=None)
        if entry is None or not entry.result.reply.ttl or now >= entry.expires + grace:
            return None
        signed_for = _signed_until(entry.result, now) - now
        if signed_for <= 0:
            return None
        return _as_answer_to(name, rtype, _with_ttl(entry.result, min(signed_for, _STALE_TTL)))

    def _entries(self, name: bytes, rtype: int, checking: bool) -> list[_Entry]:
        """The entries that speak for the question. RFC 2308 §5: a name that does not exist has no type at all."""
        if rtype in TYPES_BESIDE_CNAME:
            keys = [(name, rtype, True)]
        else:
            keys = [(name, rtype, True), (name, _EVERY_TYPE, True)]
        if not checking:
            keys.append((name, rtype, False))
        if self._has_dnames:
            zone = self._chain.closest_known_zone(name)
            owners = [zone, *names.descent(zone, name)]
            keys += [(owner, _BELOW, True) for owner in owners if owner != name or rtype == rtypes.DNAME]
        return list(filter(None, map(self._results.get, keys)))

    def keep(self, result: ValidationResult) -> ValidationResult:
        """Cache a reply, and return it with the TTL for which it is kept.

        Bogus data is kept briefly, for queries with CD.
        """
        reply = result.reply
        now = self._clock()
        longest_ttl = LONGEST_NEGATIVE_TTL if reply.is_negative else _LONGEST_TTL
        ttl = min(reply.ttl, longest_ttl)
        if not result.verdict.is_usable and result.verdict is not UNCHECKED:
            ttl = min(ttl, self._failure_ttl)
            result = ValidationResult(reply, UNCHECKED)
        if result.verdict.is_usable:
            self._drop_superseded(reply)
        # RFC 2308 §5: a denial without a SOA is not kept.
        if not reply.is_negative or (reply.authority and reply.authority[0].rtype == rtypes.SOA):
            key = _key_for(result)
            expires = now + ttl
            if key[1] == _BELOW:
                self._has_dnames = True
                if not ttl:
                    expires = int(now) + _DNAME_GRACE
            size = 400 + 2 * len(reply.name) + result.verdict.memory + memory_of(reply.answer + reply.authority)
            self._results.put(key, _Entry(result, now, expires), size)
            if self._is_aggressive and reply.authority and result.verdict.security is Security.SECURE:
                self._aggressive_nsec.learn(result, min(ttl, LONGEST_NEGATIVE_TTL), now)
        return _with_ttl(result, ttl)

    def _drop_superseded(self, reply: Reply) -> None:
        """Drop what the newer reply replaces, which must not come back as stale data (RFC 8767 §4)."""
        types = (reply.rtype,) if reply.rtype in TYPES_BESIDE_CNAME else (reply.rtype, _EVERY_TYPE)
        for rtype in types:
            key = reply.name, rtype, True
            if self._results.peek(key):
                self._results.pop(key)

    def failure(self, name: bytes, rtype: int, *, checking: bool) -> Verdict | None:
        """The verdict of a cached failure to resolve the question, if any."""
        failure = self._failures.get((name, rtype, checking))
        if failure and self._clock() < failure.expires:
            return failure.verdict
        return None

    def failed(self, name: bytes, rtype: int, verdict: Verdict, *, checking: bool) -> None:
        """Cache a failure. One that follows closely on the last is kept twice as long (RFC 9520 §3.2)."""
        key = name, rtype, checking
        now = self._clock()
        last = self._failures.get(key)
        ttl = self._failure_ttl
        if last and now < last.expires + last.ttl:
            ttl = min(2 * last.ttl, _LONGEST_FAILURE)
        self._failures.put(key, Failure(verdict, now + ttl, ttl), 200 + len(name) + verdict.memory)


def _key_for(result: ValidationResult) -> _Key:
    """The cache key, which says what questions the reply speaks for.

    Only a secure DNAME speaks for other names: a forged one would take a whole tree.
    """
    reply = result.reply
    is_checked = result.verdict.is_usable
    first = reply.answer[0] if len(reply.answer) == 1 else None
    if first and first.rtype == rtypes.DNAME:
        if result.verdict.security is Security.SECURE and not result.wildcard:
            return first.owner, _BELOW, True
    elif is_checked and reply.rtype not in TYPES_BESIDE_CNAME:
        # Some unsigned zones put a CNAME at the apex, beside their other records.
        is_cname = first is not None and first.rtype == rtypes.CNAME and reply.name != reply.zone
        # RFC 4074 §4.2: some load balancers give NXDOMAIN for every type but A.
        is_credible = reply.rtype == rtypes.A or result.verdict.security is Security.SECURE
        if is_cname or (reply.kind is Kind.NXDOMAIN and is_credible):
            return reply.name, _EVERY_TYPE, True
    return reply.name, reply.rtype, is_checked


def _as_answer_to(name: bytes, rtype: int, result: ValidationResult) -> ValidationResult:
    """A cached reply as the reply to this question. A CNAME or DNAME may have been cached for another question."""
    reply = result.reply
    if reply.is_negative or (reply.name, reply.rtype, reply.stray_target) == (name, rtype, None):
        return result
    rrset = reply.answer[0]
    if (rrset.owner, rrset.rtype) == (name, rtype):
        return ValidationResult(
            Reply(name, rtype, Kind.ANSWER, reply.answer, reply.authority, reply.zone), result.verdict
        )
    target: bytes | None = rrset.rdatas[0].lower()
    if rrset.rtype == rtypes.DNAME:
        target = names.substitute(name, rrset.owner, rrset.rdatas[0].lower())
    kind = Kind.CNAME_OR_DNAME if target else Kind.NAME_TOO_LONG
    return ValidationResult(Reply(name, rtype, kind, reply.answer, reply.authority, reply.zone, target), result.verdict)


def _with_ttl(result: ValidationResult, ttl: int) -> ValidationResult:
    reply = result.reply
    if all(_has_ttl(rrset, ttl) for rrset in reply.answer + reply.authority):
        return result
    return ValidationResult(reply.with_ttl(ttl), result.verdict)


def _has_ttl(rrset: RRset, ttl: int) -> bool:
    return rrset.ttl == ttl and (rrset.signature_ttl == ttl or not rrset.signatures)


def _signed_until(result: ValidationResult, now: int) -> int:
    """When the first signature of a secure reply expires. Any other reply lasts for the stale TTL."""
    expirations = []
    if result.verdict.security is Security.SECURE:
        for rrset in result.reply.answer + result.reply.authority:
            for data in rrset.signatures:
                expirations.append(times.unwrap(Rrsig.from_wire(data).expiration, now))
    return min(expirations, default=now + _STALE_TTL)

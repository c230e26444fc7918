"""The security-aware caching server: a query's bytes in, a response's out (RFC 2065 §6.1 and §8.1)."""

from collections import Counter
from collections.abc import Coroutine, Iterable
from typing import Any, NamedTuple

from msgspec import structs

from rootward.cache import Cache
from rootward.legacy import key_records
from rootward.legacy.dialects import Dialect
from rootward.legacy.engine import Engine, Resolved
from rootward.legacy.signatures import as_records
from rootward.resolver import frontend
from rootward.resolver.resolution import Resolution
from rootward.validator.verdict import Security, Verdict
from rootward.wire import respond, rtypes
from rootward.wire.message import AD, CD, RA, RD, Message, Rcode
from rootward.wire.records import Dnskey
from rootward.wire.respond import Response
from rootward.wire.rrset import RRset, memory_of

_WITH_KEYS = frozenset({rtypes.A, rtypes.AAAA, rtypes.NS})
"""The types whose answers get a KEY RRset as additional data (RFC 2065 §3.7)."""


class _Entry(NamedTuple):
    """A cache entry: all that a response to one question needs."""

    resolved: Resolved
    keys: Resolved | None
    """The KEY RRset that goes with the answer as additional data."""
    expires: float


class Frontend:
    """Answers clients' queries in a legacy dialect, from its own cache or through the engine."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._is_rfc2065 = engine.dialect is Dialect.RFC2065
        self._entries: Cache[tuple[bytes, int], _Entry] = Cache(engine.settings.cache_size // 10)
        self.hits = 0
        self.verdicts: Counter[Security] = Counter()
        """How many of the answers that had to be fetched were in each state."""

    @property
    def memory(self) -> int:
        return self._entries.size + self._engine.memory

    @property
    def upstream_queries(self) -> int:
        return self._engine.upstream.queries

    def handle(self, wire: bytes, tcp: bool) -> bytes | Coroutine[Any, Any, bytes]:
        """Answer one query. Gives the response at once if it can, and otherwise a coroutine that gives it."""
        query = respond.screen(wire, RA)
        if isinstance(query, bytes):
            return query
        question = query.questions[0]
        entry = self._entries.get((question.name.lower(), question.rtype))
        if entry and self._engine.clock() < entry.expires:
            self.hits += 1
            return self._render(query, entry, tcp)
        if query.flags & RD:
            return self._fetch(query, tcp)
        return respond.render(query, frontend.NOT_CACHED, tcp=tcp)

    async def _fetch(self, query: Message, tcp: bool) -> bytes:
        question = query.questions[0]
        name = question.name.lower()
        rtype = question.rtype
        resolved = await self._resolve(name, rtype)
        resolution = resolved.resolution
        self.verdicts[resolution.verdict.security] += 1
        if resolution.verdict.is_usable:
            keys = await self._keys_beside(resolution, rtype)
            expires = min(resolved.expires, keys.expires) if keys else resolved.expires
            entry = _Entry(resolved, keys, expires)
        else:  # Of Bad data, only the verdict is left by now.
            expires = self._engine.clock() + self._engine.settings.failure_ttl
            entry = _Entry(resolved._replace(expires=0), None, expires)
        size = resolution.verdict.memory + memory_of(resolution.answer + resolution.authority)
        if entry.keys:
            size += memory_of(entry.keys.resolution.answer)
        self._entries.put((name, rtype), entry, size)
        return self._render(query, entry, tcp)

    async def _resolve(self, name: bytes, rtype: int) -> Resolved:
        engine = self._engine
        if rtype != rtypes.DS and rtype in engine.dialect.parent_side_types:
            rrsets = await engine.at_cut(name, rtype)
            if rrsets:
                return self._authenticated(rrsets)
        return engine.cached(name, rtype) or await engine.fetch(name, rtype)

    def _authenticated(self, rrsets: list[RRset]) -> Resolved:
        resolution = Resolution(Verdict(Security.SECURE), Rcode.NOERROR, tuple(rrsets))
        expires = self._engine.clock() + min(rrset.ttl for rrset in rrsets)
        return Resolved(resolution, frozenset((rrset.owner, rrset.rtype) for rrset in rrsets), expires)

    async def _keys_beside(self, resolution: Resolution, rtype: int) -> Resolved | None:
        """The KEY RRset to add to an answer: a zone's goes with NS records, a host's with addresses (RFC 2065 §3.7)."""
        if not self._is_rfc2065 or rtype not in _WITH_KEYS or resolution.end is None:
            return None
        keys = await self._resolve(resolution.end, rtypes.KEY)
        if not keys.resolution.verdict.is_usable:
            return None
        records: list[Dnskey] = []
        for rrset in keys.resolution.answer:
            if rrset.rtype == rtypes.KEY:
                records += map(Dnskey.from_wire, rrset.rdatas)
        if rtype == rtypes.NS:
            is_relevant = any(map(key_records.is_zone_key_or_denial, records))
        else:
            is_relevant = any(key.flags & key_records.ENTITY for key in records)
        return keys if is_relevant else None

    def _render(self, query: Message, entry: _Entry, tcp: bool) -> bytes:
        resolution = entry.resolved.resolution
        is_pending = resolution.verdict.security is Security.INDETERMINATE
        if resolution.rcode is Rcode.SERVFAIL or (is_pending and not query.flags & CD):
            return frontend.render(query, Resolution(resolution.verdict), tcp=tcp)
        shown = self._as_shown(entry.resolved, query)
        response = Response(resolution.rcode, RA, list(as_records(shown.answer)), list(as_records(shown.authority)))
        if entry.keys:
            keys = self._as_shown(entry.keys, query)
            response.additional = list(as_records(keys.answer))
            if query.questions[0].rtype == rtypes.NS:  # A zone's KEY must fit, though its SIG need not.
                response.glue = [response.additional.pop(0)]
        if self._sets_ad(entry, query):
            response.flags |= AD
        return respond.render(query, response, tcp=tcp)

    def _as_shown(self, resolved: Resolved, query: Message) -> Resolution:
        """The records as this client gets them, with their TTLs counted down.

        Unless the client sets CD, Insecure data comes without SIGs, which is how a client tells it (RFC 2065 §6.1).
        """
        ttl = max(int(resolved.expires - self._engine.clock()), 0)
        resolution = resolved.with_ttl(ttl).resolution
        wants_sigs = self._is_rfc2065 or query.dnssec_ok

        def has_sigs(rrset: RRset) -> bool:
            return wants_sigs and bool(query.flags & CD or (rrset.owner, rrset.rtype) in resolved.authenticated)

        def shown(rrsets: Iterable[RRset]) -> tuple[RRset, ...]:
            return tuple(rrset if has_sigs(rrset) else rrset.signed_by(()) for rrset in rrsets)

        authority = [rrset for rrset in resolution.authority if rrset.rtype == rtypes.SOA or has_sigs(rrset)]
        return structs.replace(resolution, answer=shown(resolution.answer), authority=shown(authority))

    def _sets_ad(self, entry: _Entry, query: Message) -> bool:
        """Whether to set AD. RFC 2065 sets it on Insecure data too, and RFC 2535 only on Authenticated data."""
        verdict = entry.resolved.resolution.verdict
        if not self._is_rfc2065:
            return verdict.security is Security.SECURE and (query.dnssec_ok or bool(query.flags & AD))
        if not verdict.is_usable or query.questions[0].rtype == rtypes.SIG:
            return False
        if not query.flags & CD:
            return True
        if _has_unverified_sigs(entry.resolved):
            return False
        return not (entry.keys and _has_unverified_sigs(entry.keys))


def _has_unverified_sigs(resolved: Resolved) -> bool:
    rrsets = resolved.resolution.answer + resolved.resolution.authority
    return any(rrset.signatures and (rrset.owner, rrset.rtype) not in resolved.authenticated for rrset in rrsets)

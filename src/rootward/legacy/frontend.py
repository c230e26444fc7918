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
"""RFC 2065 §3.7."""


class _Entry(NamedTuple):
    """All that a response to one question needs."""

    resolved: Resolved
    keys: Resolved | None
    """The KEY RRset that goes with it as additional data."""
    expires: float


class Frontend:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._is_early = engine.dialect is Dialect.RFC2065
        self._entries: Cache[tuple[bytes, int], _Entry] = Cache(engine.settings.cache_size // 10)
        self.hits = 0
        self.verdicts: Counter[Security] = Counter()
        """Of the answers that had to be fetched."""

    @property
    def memory(self) -> int:
        return self._entries.size + self._engine.memory

    @property
    def upstream_queries(self) -> int:
        return self._engine.upstream.queries

    def handle(self, wire: bytes, tcp: bool) -> bytes | Coroutine[Any, Any, bytes]:
        """It gives bytes unless it has to wait."""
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
        name, rtype = query.questions[0].name.lower(), query.questions[0].rtype
        resolved = await self._resolve(name, rtype)
        resolution = resolved.resolution
        self.verdicts[resolution.verdict.security] += 1
        if resolution.verdict.is_usable:
            keys = await self._keys_beside(resolution, rtype)
            entry = _Entry(resolved, keys, min(resolved.expires, keys.expires) if keys else resolved.expires)
        else:  # Of Bad data, only the verdict is left by now.
            expires = self._engine.clock() + self._engine.settings.failure_ttl
            entry = _Entry(resolved._replace(expires=0), None, expires)
        size = resolution.verdict.memory + memory_of(resolution.answer + resolution.authority)
        size += memory_of(entry.keys.resolution.answer) if entry.keys else 0
        self._entries.put((name, rtype), entry, size)
        return self._render(query, entry, tcp)

    async def _resolve(self, name: bytes, rtype: int) -> Resolved:
        engine = self._engine
        if rtype in engine.dialect.own_at_cut - {rtypes.DS} and (rrsets := await engine.at_cut(name, rtype)):
            return self._authenticated(rrsets)
        return engine.cached(name, rtype) or await engine.fetch(name, rtype)

    def _authenticated(self, rrsets: list[RRset]) -> Resolved:
        resolution = Resolution(Verdict(Security.SECURE), Rcode.NOERROR, tuple(rrsets))
        expires = self._engine.clock() + min(rrset.ttl for rrset in rrsets)
        return Resolved(resolution, frozenset((rrset.owner, rrset.rtype) for rrset in rrsets), expires)

    async def _keys_beside(self, resolution: Resolution, rtype: int) -> Resolved | None:
        """RFC 2065 §3.7: a zone's KEY goes with its NS records, and a host's with its addresses."""
        if not self._is_early or rtype not in _WITH_KEYS or resolution.end is None:
            return None
        keys = await self._resolve(resolution.end, rtypes.KEY)
        rrsets = keys.resolution.answer if keys.resolution.verdict.is_usable else ()
        listed = [Dnskey.from_wire(data) for rrset in rrsets if rrset.rtype == rtypes.KEY for data in rrset.rdatas]
        if rtype == rtypes.NS:
            return keys if any(map(key_records.speaks_for_zone, listed)) else None
        return keys if any(key.flags & key_records.ENTITY for key in listed) else None

    def _render(self, query: Message, entry: _Entry, tcp: bool) -> bytes:
        resolution = entry.resolved.resolution
        is_pending = resolution.verdict.security is Security.INDETERMINATE
        if resolution.rcode is Rcode.SERVFAIL or (is_pending and not query.flags & CD):
            return frontend.render(query, Resolution(resolution.verdict), tcp=tcp)
        shown = self._as_shown(entry.resolved, query)
        keys = self._as_shown(entry.keys, query) if entry.keys else None
        response = Response(resolution.rcode, RA, list(as_records(shown.answer)), list(as_records(shown.authority)))
        if keys:
            response.additional = list(as_records(keys.answer))
            if query.questions[0].rtype == rtypes.NS:  # A zone's KEY must fit, though its SIG need not.
                response.glue = [response.additional.pop(0)]
        if self._vouches_for(entry, query):
            response.flags |= AD
        return respond.render(query, response, tcp=tcp)

    def _as_shown(self, resolved: Resolved, query: Message) -> Resolution:
        """With its TTLs counted down. Unless the client checks, Insecure data is told by its lack of SIGs (§6.1)."""
        resolution = resolved.with_ttl(max(int(resolved.expires - self._engine.clock()), 0)).resolution
        wants_sigs = self._is_early or query.dnssec_ok

        def has_sigs(rrset: RRset) -> bool:
            return wants_sigs and bool(query.flags & CD or (rrset.owner, rrset.rtype) in resolved.authenticated)

        def shown(rrsets: Iterable[RRset]) -> tuple[RRset, ...]:
            return tuple(rrset if has_sigs(rrset) else rrset.signed_by(()) for rrset in rrsets)

        authority = [rrset for rrset in resolution.authority if rrset.rtype == rtypes.SOA or has_sigs(rrset)]
        return structs.replace(resolution, answer=shown(resolution.answer), authority=shown(authority))

    def _vouches_for(self, entry: _Entry, query: Message) -> bool:
        """AD. RFC 2065 gives it to Insecure data too, and the later dialect only to Authenticated data."""
        verdict = entry.resolved.resolution.verdict
        if not self._is_early:
            return verdict.security is Security.SECURE and (query.dnssec_ok or bool(query.flags & AD))
        if not verdict.is_usable or query.questions[0].rtype == rtypes.SIG:
            return False
        return not query.flags & CD or not any(map(_has_unverified_sigs, filter(None, (entry.resolved, entry.keys))))


def _has_unverified_sigs(resolved: Resolved) -> bool:
    rrsets = resolved.resolution.answer + resolved.resolution.authority
    return any(rrset.signatures and (rrset.owner, rrset.rtype) not in resolved.authenticated for rrset in rrsets)

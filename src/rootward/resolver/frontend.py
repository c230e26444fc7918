"""The name server side of a recursive server: a query's bytes in, a response's out (RFC 4035 §3.2)."""

from collections import Counter
from collections.abc import Coroutine
from typing import Any

from rootward.cache import Cache
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.validator.verdict import Security
from rootward.wire import respond, rtypes, ttls
from rootward.wire.message import AD, CD, RA, RD, Message, Option, Rcode, extended_error
from rootward.wire.respond import Response

_Key = bytes | tuple[bytes]
"""A query without its ID. One that came by TCP is in a tuple, so that no datagram can get its larger response."""
_Packet = tuple[int, int, int, float, float]
"""A response without its ID as a number, its TTL mask and its length; when it was made, and when it ends."""

NOT_CACHED = Response(Rcode.REFUSED, RA, options=(extended_error(20, "Set RD, or ask an authoritative server."),))
_LARGEST_PACKET = 2048
"""Making a TTL mask takes time that grows with the square of the size."""
_OPT_SIZE = 11
_SMALLEST_ROOM = 512 - 12 - 4 - _OPT_SIZE - 6
"""What a plain UDP response has for a question's name and the text of an Extended DNS Error."""


class Frontend:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._clock = engine, engine.clock
        self.packets: Cache[_Key, _Packet] = Cache(engine.settings.cache_size * 15 // 100)
        """It spares parsing and composing, and is filled by a question's second asking."""
        self._packets_from = engine.validated
        self.packet_hits = 0
        self.verdicts: Counter[Security] = Counter()
        """Of the answers that had to be fetched."""
        self.cache_hits = 0

    @property
    def hits(self) -> int:
        return self.packet_hits + self.cache_hits

    @property
    def memory(self) -> int:
        return self._engine.memory + self.packets.size

    @property
    def upstream_queries(self) -> int:
        return self._engine.upstream.queries

    def handle(self, wire: bytes, tcp: bool) -> bytes | Coroutine[Any, Any, bytes]:
        """It gives bytes unless it has to wait."""
        key = (wire[2:],) if tcp else wire[2:]
        if entry := self.packets.peek(key):
            number, mask, length, made, ends = entry[0]
            if made <= (now := self._clock()) < ends and self._packets_from is self._engine.validated:
                self.packet_hits += 1
                return wire[:2] + (number - mask * int(now - made)).to_bytes(length)
        query = respond.screen(wire, RA)
        if isinstance(query, bytes):
            return query
        question, made = query.questions[0], self._clock()
        resolution = self._engine.cached(question.name.lower(), question.rtype, checking=not query.flags & CD)
        if resolution is None:
            return self._fetch(query, tcp) if query.flags & RD else respond.render(query, NOT_CACHED, tcp=tcp)
        self.cache_hits += 1
        response = render(query, resolution, tcp=tcp)
        if len(response) <= _LARGEST_PACKET:
            self._remember(key, len(wire), response, resolution, made)
        return response

    async def _fetch(self, query: Message, tcp: bool) -> bytes:
        question = query.questions[0]
        resolution = await self._engine.fetch(question.name.lower(), question.rtype, checking=not query.flags & CD)
        if resolution.rcode is Rcode.SERVFAIL or resolution.verdict.is_usable:
            self.verdicts[resolution.verdict.security] += 1
        return render(query, resolution, tcp=tcp)

    def _remember(self, key: _Key, query_size: int, response: bytes, resolution: Resolution, made: float) -> None:
        if self._packets_from is not self._engine.validated:
            self.packets.clear()
            self._packets_from = self._engine.validated
        ttl = min([rrset.ttl for rrset in resolution.answer + resolution.authority], default=0)
        if ttl and not any(finding.ede for finding in resolution.verdict.findings):
            number, ends = int.from_bytes(response[2:]), min(made + ttl, self._engine.due)
            packet = number, ttls.mask(response), len(response) - 2, made, ends
            self.packets.put(key, packet, 300 + query_size + 2 * len(response))


def render(query: Message, resolution: Resolution, *, tcp: bool) -> bytes:
    rcode, flags, authority = resolution.rcode, RA, list(resolution.authority)
    is_secure = resolution.verdict.security is Security.SECURE and rcode is not Rcode.YXDOMAIN  # That is an error.
    if is_secure and (query.dnssec_ok or query.flags & AD):  # RFC 6840 §5.8
        flags |= AD
    compact_ok = resolution.is_compact and query.edns is not None and query.edns.compact_ok
    if not query.dnssec_ok:
        authority = [rrset for rrset in authority if rrset.rtype == rtypes.SOA]
    elif resolution.is_compact and not compact_ok:  # RFC 9824 §5.1: its own validator would refuse NXDOMAIN.
        rcode = Rcode.NOERROR
    options = _reasons(query, resolution) if resolution.verdict.findings else ()
    response = Response(rcode, flags, list(resolution.answer), authority, options=options, compact_ok=compact_ok)
    return respond.render(query, response, tcp=tcp)


def _reasons(query: Message, resolution: Resolution) -> tuple[Option, ...]:
    """RFC 8914. A failure has its sentence, cut to fit. An answer has only the code, so that it is not truncated."""
    findings = resolution.verdict.findings
    if resolution.rcode is not Rcode.SERVFAIL:
        return tuple(extended_error(finding.ede) for finding in findings if finding.ede)[:1]
    room = _SMALLEST_ROOM - len(query.questions[0].name)
    text = f"{findings[0]} Fix: {findings[0].fix}".encode()[:room].decode(errors="ignore")
    is_bogus = resolution.verdict.security is Security.BOGUS
    return (extended_error(findings[0].ede or 6 * is_bogus, text),)

"""The name server side of a recursive server: a query's bytes in, a response's out (RFC 4035 §3.2)."""

from collections import Counter
from collections.abc import Coroutine
from typing import Any

from rootward.cache import Cache
from rootward.resolver.engine import Engine
from rootward.resolver.resolution import Resolution
from rootward.validator.verdict import Security
from rootward.wire import respond, rtypes, ttls
from rootward.wire.message import AD, CD, HEADER, PLAIN_UDP_SIZE, RA, RD, Message, Option, Rcode, extended_error
from rootward.wire.respond import Response

_Key = bytes | tuple[bytes]
"""A query without its ID. One that came by TCP is in a tuple, so that no datagram can get its larger response."""
_Packet = tuple[int, int, int, float, float]
"""A response without its ID as one number, its TTL mask and its length; when it was made, and when it expires.

The mask has a 1 in the lowest bit of each TTL field, so one subtraction ages all of the response's TTLs.
"""

_EDE_OTHER = 0
_EDE_BOGUS = 6
_EDE_NOT_AUTHORITATIVE = 20

NOT_CACHED = Response(
    Rcode.REFUSED, RA, options=(extended_error(_EDE_NOT_AUTHORITATIVE, "Set RD, or ask an authoritative server."),)
)
_LARGEST_PACKET = 2048
"""Making a TTL mask takes time that grows with the square of the size."""
_TYPE_AND_CLASS_SIZE = 4
_OPT_SIZE = 11
_EDE_HEADER_SIZE = 6
_SMALLEST_ROOM = PLAIN_UDP_SIZE - HEADER.size - _TYPE_AND_CLASS_SIZE - _OPT_SIZE - _EDE_HEADER_SIZE
"""What a plain UDP response has for a question's name and the text of an Extended DNS Error."""


class Frontend:
    """Answers clients' queries from the packet cache, or else from the engine."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._clock = engine.clock
        self.packets: Cache[_Key, _Packet] = Cache(engine.settings.cache_size * 15 // 100)
        """The packet cache. It spares parsing and composing, and is filled when a question is asked a second time."""
        self._packets_from = engine.validation
        """The validation context that the cached packets came from. They do not outlive it."""
        self.packet_hits = 0
        self.verdicts: Counter[Security] = Counter()
        """The security states of the answers that had to be fetched."""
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
        """The response to a query, or a coroutine that gives the response if it has to be fetched."""
        # Hot path: a packet cache hit is served inline, with no parsing, no composing and no helper function.
        key = (wire[2:],) if tcp else wire[2:]
        if entry := self.packets.peek(key):
            number, ttl_mask, length, created, expires = entry[0]
            now = self._clock()
            if created <= now < expires and self._packets_from is self._engine.validation:
                self.packet_hits += 1
                return wire[:2] + (number - ttl_mask * int(now - created)).to_bytes(length)
        query = respond.screen(wire, RA)
        if isinstance(query, bytes):
            return query
        question = query.questions[0]
        now = self._clock()
        resolution = self._engine.cached(question.name.lower(), question.rtype, checking=not query.flags & CD)
        if resolution is None:
            if query.flags & RD:
                return self._fetch(query, tcp)
            return respond.render(query, NOT_CACHED, tcp=tcp)
        self.cache_hits += 1
        response = render(query, resolution, tcp=tcp)
        if len(response) <= _LARGEST_PACKET:
            self._remember(key, len(wire), response, resolution, now)
        return response

    async def _fetch(self, query: Message, tcp: bool) -> bytes:
        question = query.questions[0]
        resolution = await self._engine.fetch(question.name.lower(), question.rtype, checking=not query.flags & CD)
        if resolution.rcode is Rcode.SERVFAIL or resolution.verdict.is_usable:
            self.verdicts[resolution.verdict.security] += 1
        return render(query, resolution, tcp=tcp)

    def _remember(self, key: _Key, query_size: int, response: bytes, resolution: Resolution, created: float) -> None:
        """Put a response in the packet cache, unless it has no TTL or carries an Extended DNS Error."""
        if self._packets_from is not self._engine.validation:
            self.packets.clear()
            self._packets_from = self._engine.validation
        ttl = min([rrset.ttl for rrset in resolution.answer + resolution.authority], default=0)
        if ttl and not any(finding.ede for finding in resolution.verdict.findings):
            number = int.from_bytes(response[2:])
            expires = min(created + ttl, self._engine.due)
            packet = number, ttls.mask(response), len(response) - 2, created, expires
            self.packets.put(key, packet, 300 + query_size + 2 * len(response))


def render(query: Message, resolution: Resolution, *, tcp: bool) -> bytes:
    """The response to a query, with the AD bit and the DNSSEC records only if the client wants them."""
    rcode = resolution.rcode
    flags = RA
    authority = list(resolution.authority)
    is_secure = resolution.verdict.security is Security.SECURE and rcode is not Rcode.YXDOMAIN  # That is an error.
    if is_secure and (query.dnssec_ok or query.flags & AD):  # RFC 6840 §5.8
        flags |= AD
    compact_ok = resolution.is_compact and query.edns is not None and query.edns.compact_ok
    if not query.dnssec_ok:
        authority = [rrset for rrset in authority if rrset.rtype == rtypes.SOA]
    elif resolution.is_compact and not compact_ok:  # RFC 9824 §5.1: its own validator would refuse NXDOMAIN.
        rcode = Rcode.NOERROR
    options = _extended_errors(query, resolution) if resolution.verdict.findings else ()
    response = Response(rcode, flags, list(resolution.answer), authority, options=options, compact_ok=compact_ok)
    return respond.render(query, response, tcp=tcp)


def _extended_errors(query: Message, resolution: Resolution) -> tuple[Option, ...]:
    """The Extended DNS Error for the response, if any (RFC 8914).

    A failure has its sentence, cut to fit. An answer has only the code, so that it is not truncated.
    """
    findings = resolution.verdict.findings
    if resolution.rcode is not Rcode.SERVFAIL:
        for finding in findings:
            if finding.ede:
                return (extended_error(finding.ede),)
        return ()
    cause = findings[0]
    room = _SMALLEST_ROOM - len(query.questions[0].name)
    text = f"{cause} Fix: {cause.fix}".encode()[:room].decode(errors="ignore")
    default_code = _EDE_BOGUS if resolution.verdict.security is Security.BOGUS else _EDE_OTHER
    return (extended_error(cause.ede or default_code, text),)

"""Resolve one question in a legacy dialect, or find the keys of a user or a host (RFC 2065 §3.2 and §8.2)."""

import asyncio
import contextlib
import ipaddress
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from msgspec import structs

from rootward import limits
from rootward.cache import Cache
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.findings.model import Finding
from rootward.keys import mailboxes
from rootward.legacy import key_records
from rootward.legacy.boot import Trusted
from rootward.legacy.chain import Chain
from rootward.legacy.dialects import SECURITY_TYPES, Dialect
from rootward.legacy.source import Source
from rootward.legacy.validator import Validator
from rootward.legacy.zone_trust import ZoneTrust
from rootward.resolver.in_flight import InFlightQueries
from rootward.resolver.resolution import CnameChain, Resolution
from rootward.resolver.settings import Settings
from rootward.resolver.upstream import Transport
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind
from rootward.validator.validator import ValidationResult
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset, memory_of, subject

STATES = {
    Security.SECURE: "Authenticated",
    Security.INSECURE: "Insecure",
    Security.INDETERMINATE: "Pending",
    Security.BOGUS: "Bad",
}
"""RFC 2065 §6's names for the four states of data."""


class Resolved(NamedTuple):
    """A resolution, with what a caching server needs besides. It may have Pending records, but never Bad ones."""

    resolution: Resolution
    authenticated: frozenset[tuple[bytes, int]] = frozenset()
    """The owner and type of each RRset that is Authenticated, even if the answer as a whole is not."""
    expires: float = 0

    def with_ttl(self, ttl: int) -> "Resolved":
        answer = tuple(rrset.with_ttl(ttl) for rrset in self.resolution.answer)
        authority = tuple(rrset.with_ttl(ttl) for rrset in self.resolution.authority)
        return self._replace(resolution=structs.replace(self.resolution, answer=answer, authority=authority))


class KeyHolder(NamedTuple):
    """The name at which someone's KEY records are, and the role that those keys must have, if any."""

    name: bytes
    role: str | None


def holder_named(text: str) -> KeyHolder:
    """Where to find the keys of an email address, an IP address or a domain name."""
    if mailboxes.is_address(text):
        return KeyHolder(mailboxes.to_name(text), "user")
    try:
        return KeyHolder(names.from_text(ipaddress.ip_address(text).reverse_pointer), "host")
    except ValueError:
        return KeyHolder(names.from_text(text).lower(), None)


class Engine:
    """A validating, caching resolver for one legacy dialect."""

    def __init__(
        self,
        settings: Settings,
        trusted: Trusted,
        dialect: Dialect,
        transport: Transport,
        clock: Clock,
        random: Callable[[], int],
    ) -> None:
        self.settings = settings
        self.dialect = dialect
        self.clock = clock
        self._timeout = settings.query_timeout or limits.QUERY_TIME.value
        self._source = Source(settings, transport, clock, random)
        self.upstream = self._source.upstream
        self._chain = Chain(trusted, dialect, self._source, settings, clock)
        self._validator = Validator(self._chain, self._source, dialect)
        self._answers: Cache[tuple[bytes, int], Resolved] = Cache(settings.cache_size * 55 // 100)
        self._in_flight: InFlightQueries[Resolved] = InFlightQueries()

    @property
    def memory(self) -> int:
        return self._answers.size + self._chain.memory + self._source.memory

    async def resolve(self, name: bytes, rtype: int) -> Resolution:
        """Resolve a question. The result has records only if they are Authenticated or Insecure."""
        resolved = self.cached(name, rtype) or await self.fetch(name, rtype)
        resolution = resolved.resolution
        if not resolution.verdict.is_usable:
            return Resolution(resolution.verdict)
        return resolution

    def cached(self, name: bytes, rtype: int) -> Resolved | None:
        """The cached answer, if any. Its TTLs count down, and end with the first SIG of its chain (RFC 2065 §4.4)."""
        cached = self._answers.get((name, rtype))
        if cached is None or cached.expires <= self.clock():
            return None
        return cached.with_ttl(int(cached.expires - self.clock()))

    async def fetch(self, name: bytes, rtype: int) -> Resolved:
        """Resolve a question that is not cached. Only Authenticated and Insecure data is then kept (RFC 2065 §6)."""
        return await self._in_flight.run((name, rtype), lambda: self._fetch(name, rtype))

    async def _fetch(self, name: bytes, rtype: int) -> Resolved:
        try:
            async with asyncio.timeout(self._timeout):
                resolved = await self._follow(name, rtype)
        except TimeoutError:
            limit = replace(limits.QUERY_TIME, value=math.ceil(self._timeout))
            return _pending(faults.TIMED_OUT(*subject(name, rtype), limit=limit))
        except (IndeterminateError, OverBudget) as error:
            return _pending(*error.findings)
        resolution = resolved.resolution
        if resolution.verdict.is_usable:
            size = resolution.verdict.memory + memory_of(resolution.answer + resolution.authority)
            self._answers.put((name, rtype), resolved, size)
        return resolved

    async def _follow(self, name: bytes, rtype: int) -> Resolved:
        """Fetch and judge the reply for the name, and for each CNAME or DNAME target that it leads to."""
        walk = CnameChain(name, rtype, checking=False)
        budget = Budget(name, rtype)
        distance = 0
        expires = self.clock() + times.DAY
        authenticated: set[tuple[bytes, int]] = set()
        while walk.next:
            reply = await self._source.fetch(walk.next, rtype, budget)
            if rtype in SECURITY_TYPES and reply.target and reply.answer[0].rtype == rtypes.CNAME:
                # RFC 2065 §2.3.5: a question for KEY, SIG or NXT follows no CNAME.
                reply = structs.replace(reply, kind=Kind.NODATA, answer=(), target=None)
            try:
                reply, trust = await self._validator.judge(reply, budget)
            except IndeterminateError as error:
                trust = ZoneTrust().failed(error)
            if trust.verdict.security is Security.BOGUS:
                return Resolved(Resolution(trust.verdict))
            if trust.verdict.security is Security.SECURE:
                authenticated.update((rrset.owner, rrset.rtype) for rrset in reply.answer + reply.authority)
            distance = max(distance, trust.distance)
            expires = min(expires, trust.expires, self.clock() + reply.ttl)
            walk.add(ValidationResult(reply, trust.verdict))
        resolution = walk.resolution()
        if resolution.verdict.is_usable:
            resolution = structs.replace(resolution, distance=distance)
        return Resolved(resolution, frozenset(authenticated), expires)

    async def at_cut(self, name: bytes, rtype: int) -> list[RRset]:
        """The RRsets at a zone cut: the superzone's KEY, which is controlling (RFC 2065 §2.3.4), or both NXTs (§5.6).

        The list is empty unless the name is at a zone cut, and the RRsets are Authenticated.
        """
        budget = Budget(name, rtype)
        with contextlib.suppress(TimeoutError, BogusError, IndeterminateError, OverBudget):
            async with asyncio.timeout(self._timeout):
                if rtype == rtypes.NXT:
                    if name == names.ROOT:
                        return []
                    return await self._validator.nxts_at_cut(name, budget)
                trust = await self._chain.trust_at(name, budget)
                if trust.entry_keys and trust.entry_keys.owner == name:
                    return [trust.cap_ttl(trust.entry_keys, self.clock())]
        return []

    async def keys_of(self, name: bytes, role: str | None) -> Resolution:
        """Resolve the KEY records of a name that have the role.

        An address that has no host KEY of its own has those of the host that its PTR record names.
        """
        resolution = self._with_role(await self.resolve(name, rtypes.KEY), role)
        if role != "host" or resolution.answer or not resolution.verdict.is_usable:
            return resolution
        pointer = await self.resolve(name, rtypes.PTR)
        if not pointer.answer or pointer.answer[-1].rtype != rtypes.PTR:
            return resolution if pointer.verdict.is_usable else pointer
        host_name = pointer.answer[-1].rdatas[0].lower()
        host = self._with_role(await self.resolve(host_name, rtypes.KEY), role)
        verdict = resolution.verdict.combined(pointer.verdict).combined(host.verdict)
        distance = None
        if verdict.is_usable:
            distance = max(part.distance or 0 for part in (resolution, pointer, host))
        return structs.replace(host, verdict=verdict, answer=pointer.answer + host.answer, distance=distance)

    def _with_role(self, resolution: Resolution, role: str | None) -> Resolution:
        """The resolution, without the KEY records that lack the role or hold no key. With no role, all are kept."""

        def has_role(data: bytes) -> bool:
            key = Dnskey.from_wire(data)
            return not key_records.has_no_key(key) and role in key_records.roles(key, self.dialect)

        answer = []
        for rrset in resolution.answer:
            if role and rrset.rtype == rtypes.KEY:
                rrset = structs.replace(rrset, rdatas=tuple(filter(has_role, rrset.rdatas)))
            if rrset.rdatas:
                answer.append(rrset)
        return structs.replace(resolution, answer=tuple(answer))


def _pending(*findings: Finding) -> Resolved:
    """A Pending result. Running out of time or work is no explicit failure of a SIG (RFC 2065 §6)."""
    return Resolved(Resolution(Verdict(Security.INDETERMINATE, findings)))

"""Resolve one question in a legacy dialect, or find the keys of a user or a host (RFC 2065 §3.2 and §8.2)."""

import asyncio
import ipaddress
from collections.abc import Callable

from msgspec import structs

from rootward import limits
from rootward.cache import Cache
from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.legacy import key_records
from rootward.legacy.boot import Trusted
from rootward.legacy.chain import Chain
from rootward.legacy.dialects import SECURITY_TYPES, Dialect
from rootward.legacy.source import Source
from rootward.legacy.validator import Validator
from rootward.resolver.cuts import Routes
from rootward.resolver.resolution import Resolution, Walk
from rootward.resolver.upstream import Transport
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind
from rootward.validator.validator import Judged
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.errors import is_not
from rootward.wire.records import Dnskey
from rootward.wire.rrset import RRset, memory_of, subject

STATES = {
    Security.SECURE: "Authenticated",
    Security.INSECURE: "Insecure",
    Security.INDETERMINATE: "Pending",
    Security.BOGUS: "Bad",
}
"""RFC 2065 §6."""

_CAPACITY = 16_000_000


def holder_named(text: str) -> tuple[bytes, str | None]:
    """The name at which the keys of an email address, an IP address or a name are, and the role that they must have."""
    user, at, host = text.rpartition("@")
    if at:
        if not 0 < len(label := user.encode().lower()) < 64 or len(label) + len(names.from_text(host)) > 254:
            raise is_not(text, "an email address that fits a domain name")
        return names.child(label, names.from_text(host).lower()), "user"
    try:
        return names.from_text(ipaddress.ip_address(text).reverse_pointer), "host"
    except ValueError:
        return names.from_text(text).lower(), None


class Engine:
    def __init__(
        self,
        routes: Routes,
        trusted: Trusted,
        dialect: Dialect,
        transport: Transport,
        clock: Clock,
        random: Callable[[], int],
    ) -> None:
        self.dialect, self._clock = dialect, clock
        self._source = Source(routes, transport, clock, random)
        self._validator = Validator(Chain(trusted, dialect, self._source, clock), self._source, dialect)
        self._answers: Cache[tuple[bytes, int], tuple[Resolution, float]] = Cache(_CAPACITY)

    async def resolve(self, name: bytes, rtype: int) -> Resolution:
        """Only Authenticated and Insecure data is kept (RFC 2065 §6)."""
        if (kept := self._answers.get((name, rtype))) and (left := int(kept[1] - self._clock())) > 0:
            answer, authority = (tuple(r.with_ttl(left) for r in part) for part in (kept[0].answer, kept[0].authority))
            return structs.replace(kept[0], answer=answer, authority=authority)
        try:
            async with asyncio.timeout(limits.QUERY_TIME.value):
                resolution, expires = await self._follow(name, rtype)
        except TimeoutError:
            late = faults.TIMED_OUT(*subject(name, rtype), limit=limits.QUERY_TIME)
            return Resolution(Verdict(Security.INDETERMINATE, (late,)))
        except (IndeterminateError, OverBudget) as error:
            is_bad = isinstance(error, OverBudget) and error.is_from_validation
            return Resolution(Verdict(Security.BOGUS if is_bad else Security.INDETERMINATE, error.findings))
        if resolution.verdict.is_usable:
            size = resolution.verdict.memory + memory_of(resolution.answer + resolution.authority)
            self._answers.put((name, rtype), (resolution, expires), size)
        return resolution

    async def _follow(self, name: bytes, rtype: int) -> tuple[Resolution, float]:
        walk, budget = Walk(name, rtype, checking=True), Budget(name, rtype)
        distance, expires = 0, self._clock() + times.DAY
        while walk.next:
            reply = await self._source.fetch(walk.next, rtype, budget)
            if rtype in SECURITY_TYPES and reply.target and reply.answer[0].rtype == rtypes.CNAME:  # RFC 2065 §2.3.5
                reply = structs.replace(reply, kind=Kind.NO_DATA, answer=(), target=None)
            reply, reach = await self._validator.judge(reply, budget)
            distance, expires = max(distance, reach.distance), min(expires, reach.expires, self._clock() + reply.ttl)
            walk.add(Judged(reply, reach.verdict))
        resolution = walk.resolution()
        return structs.replace(resolution, distance=distance if resolution.verdict.is_usable else None), expires

    async def keys_of(self, name: bytes, role: str | None) -> Resolution:
        """An address that has no host KEY of its own has those of the host that its PTR record names."""
        resolution = self._with_role(await self.resolve(name, rtypes.KEY), role)
        if role != "host" or resolution.answer or not resolution.verdict.is_usable:
            return resolution
        pointer = await self.resolve(name, rtypes.PTR)
        if not pointer.answer or pointer.answer[-1].rtype != rtypes.PTR:
            return pointer if not pointer.verdict.is_usable else resolution
        host = self._with_role(await self.resolve(pointer.answer[-1].rdatas[0].lower(), rtypes.KEY), role)
        parts = resolution, pointer, host
        verdict = resolution.verdict.combined(pointer.verdict).combined(host.verdict)
        distance = max(part.distance or 0 for part in parts) if verdict.is_usable else None
        return structs.replace(host, verdict=verdict, answer=pointer.answer + host.answer, distance=distance)

    def _with_role(self, resolution: Resolution, role: str | None) -> Resolution:
        def fits(data: bytes) -> bool:
            key = Dnskey.from_wire(data)
            return not key_records.has_no_key(key) and role in key_records.roles(key, self.dialect)

        def chosen(rrset: RRset) -> RRset:
            rdatas = tuple(filter(fits, rrset.rdatas)) if role and rrset.rtype == rtypes.KEY else rrset.rdatas
            return structs.replace(rrset, rdatas=rdatas)

        return structs.replace(resolution, answer=tuple(r for r in map(chosen, resolution.answer) if r.rdatas))

"""Walk from a trust anchor down to a name, one label at a time (RFC 4035 §5)."""

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Protocol

from msgspec import structs

from rootward.cache import Cache
from rootward.dnssec import anchors as trust_anchors
from rootward.dnssec.anchors import Anchors
from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.validator.budget import Budget
from rootward.validator.reply import Reply
from rootward.validator.retry import first_good
from rootward.validator.rrsets import Authenticator
from rootward.validator.trust import Trust, judge_dnskey, judge_ds, unsupported
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Ds

Clock = Callable[[], float]
_FAILURE_TTL = 5
_START = Trust(Verdict(Security.SECURE), None, math.inf)


class Source(Protocol):
    async def fetch_for_chain(
        self, name: bytes, rtype: int, budget: Budget, avoid: tuple[Hashable, ...]
    ) -> list[Reply]: ...

    def has_ds(self, name: bytes, signer: bytes) -> bool:
        """Whether a DS that claims this signer is at hand."""


class Chain:
    def __init__(
        self,
        anchors: Anchors,
        insecure: Collection[bytes],
        authenticator: Authenticator,
        source: Source,
        clock: Clock,
        capacity: int,
    ) -> None:
        self.anchors, self.insecure = anchors, insecure
        self._authenticator, self._source, self._clock = authenticator, source, clock
        self.known: Cache[bytes, Trust] = Cache(capacity)

    def closest_known_zone(self, name: bytes) -> bytes:
        """No zone above it may sign for the name: it is an anchor, or a cut that has been proved."""
        for ancestor in names.ancestry(name):
            if ancestor in self.anchors or ancestor in self.insecure:
                return ancestor
            if (known := self._remembered(ancestor)) and known.keys and known.keys.zone == ancestor:
                return ancestor
        return names.ROOT

    async def trust_at(self, name: bytes, budget: Budget) -> Trust:
        """The trust in the zone that holds `name`, from the closest anchor."""
        for start in names.ancestry(name):
            if start in self.insecure:
                return _START.lost(Security.INSECURE, [faults.NEGATIVE_ANCHOR(names.to_text(start))], math.inf)
            if (known := self._remembered(start)) or start in self.anchors:
                break
        else:
            return _START.lost(Security.INSECURE, [faults.NO_ANCHOR(names.to_text(name))], math.inf)
        trust = known or await self._step(_START, start, budget)
        steps = names.descent(start, name) if len(name) > len(start) else []
        while steps and trust.keys:
            # The names between a zone and a DS that it has signed are no cuts, and need no queries.
            skipped = next((at for at, step in enumerate(steps) if self._source.has_ds(step, trust.keys.zone)), 0)
            step, *steps = steps[skipped:]
            trust = self._remembered(step) or await self._step(trust, step, budget)
        return trust

    def _remembered(self, name: bytes) -> Trust | None:
        known = self.known.get(name)
        return known if known and self._clock() < known.expires else None

    async def _step(self, above: Trust, name: bytes, budget: Budget) -> Trust:
        source, records = "the trust anchor", self.anchors.get(name, ())
        trust = above
        try:
            if above.keys:
                trust, found = await self._delegation(above, above.keys, name, budget)
                source, records = "the DS", tuple(found)
            if records or not above.keys:
                trust = await self._enter(trust, name, records, source, budget)
        except (BogusError, IndeterminateError) as error:
            security = Security.BOGUS if isinstance(error, BogusError) else Security.INDETERMINATE
            trust = trust.lost(security, error.findings, self._clock() + _FAILURE_TTL)
        trust = structs.replace(trust, expires=min(trust.expires, self._clock() + times.DAY))
        self.known.put(name, trust, trust.memory)
        return trust

    async def _delegation(self, above: Trust, keys: KeySet, name: bytes, budget: Budget) -> tuple[Trust, list[Ds]]:
        async def judge(replies: list[Reply]) -> tuple[Trust, list[Ds]]:
            return judge_ds(above, keys, replies[0], self._authenticator, int(self._clock()), budget)

        return await first_good(self._source.fetch_for_chain, name, rtypes.DS, budget, judge)

    async def _enter(self, above: Trust, zone: bytes, records: Sequence[Ds], source: str, budget: Budget) -> Trust:
        policy = self._authenticator.policy
        choose = trust_anchors.strongest if above.keys else trust_anchors.strongest_of_each
        usable = choose(records, policy.algorithms)
        if not usable:
            return above.lost(Security.INSECURE, [unsupported(zone, records, policy)], math.inf)

        async def judge(replies: list[Reply]) -> Trust:
            return judge_dnskey(above, usable, source, replies[0], self._authenticator, int(self._clock()), budget)

        return await first_good(self._source.fetch_for_chain, zone, rtypes.DNSKEY, budget, judge)

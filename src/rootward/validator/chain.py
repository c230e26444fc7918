"""Walk from a trust anchor down to a name, one label at a time (RFC 4035 §5)."""

import math
from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import partial
from typing import Protocol

from rootward.cache import Cache
from rootward.dnssec import anchors as trust_anchors
from rootward.dnssec.anchors import Anchors
from rootward.dnssec.signatures import KeySet
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.validator.budget import Budget
from rootward.validator.reply import Reply
from rootward.validator.retry import Avoid, LocalFailure, first_good
from rootward.validator.rrsets import Authenticator
from rootward.validator.trust import Delegation, Entry, Trust, judge_dnskey, judge_ds, unsupported
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey, Ds

Clock = Callable[[], float]
_FAILURE_TTL = 5
_START = Trust(Verdict(Security.SECURE), None, math.inf)


class Source(Protocol):
    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]: ...

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        """Whether a DS for the name, or the denial of one at a delegation, is at hand and claims this signer."""

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        """Their servers are to be asked last from now on."""


class AnchorWatch(Protocol):
    """Follows the keys of the zones that have trust anchors (RFC 5011)."""

    def observe(self, reply: Reply) -> None:
        """It is shown every reply that may have such keys, before that is judged."""

    def is_revoked(self, zone: bytes, key: Dnskey) -> bool: ...


class Chain:
    def __init__(
        self,
        anchors: Anchors,
        insecure: Collection[bytes],
        authenticator: Authenticator,
        source: Source,
        watch: AnchorWatch,
        clock: Clock,
        capacity: int,
    ) -> None:
        self.anchors = anchors
        self.insecure = insecure
        self.known: Cache[bytes, Trust] = Cache(capacity)
        self._authenticator = authenticator
        self._source = source
        self._watch = watch
        self._clock = clock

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
        trust = known or await self._from_anchor(start, budget)
        steps = names.descent(start, name) if len(name) > len(start) else []
        while steps and trust.keys:
            step, *steps = steps[self._steps_to_skip(steps, trust.keys.zone, budget) :]
            trust = self._remembered(step) or await self._step(trust, trust.keys, step, budget)
        return trust

    def _steps_to_skip(self, steps: list[bytes], zone: bytes, budget: Budget) -> int:
        """The names between a zone and a delegation that it has signed for are no cuts, and need no queries."""
        cuts = (index for index, step in enumerate(steps) if self._source.shows_cut(step, zone, budget))
        return next(cuts, 0)

    def _remembered(self, name: bytes) -> Trust | None:
        known = self.known.get(name)
        return known if known and self._clock() < known.expires else None

    def _remember(self, name: bytes, trust: Trust) -> Trust:
        trust = trust.until(self._clock() + times.DAY)
        self.known.put(name, trust, trust.memory)
        return trust

    async def _from_anchor(self, zone: bytes, budget: Budget) -> Trust:
        """RFC 6840 §5.10: an anchor that cannot be used proves nothing, so a higher one decides."""
        trust = await self._or_lost(_START, self._enter(_START, zone, self.anchors[zone], budget))
        is_unusable = trust.verdict.security is Security.INSECURE or trust.weakness
        if is_unusable and any(higher != zone and higher in self.anchors for higher in names.ancestry(zone)):
            trust = await self.trust_at(names.parent(zone), budget)
            if trust.keys:
                return await self._step(trust, trust.keys, zone, budget)
        return self._remember(zone, trust)

    async def _step(self, above: Trust, keys: KeySet, name: bytes, budget: Budget) -> Trust:
        async def judge(replies: list[Reply]) -> Delegation:
            return judge_ds(above, keys, replies[0], self._authenticator, int(self._clock()), budget)

        async def cross() -> Trust:
            source = self._source
            trust, records = await first_good(source.fetch_for_chain, name, rtypes.DS, budget, judge, source.note_bogus)
            return await self._or_lost(trust, self._enter(trust, name, records, budget)) if records else trust

        return self._remember(name, await self._or_lost(above, cross()))

    async def _enter(self, above: Trust, zone: bytes, records: Sequence[Ds], budget: Budget) -> Trust:
        """`records` are the parent's DS, or else the zone's trust anchors if no keys are above."""
        policy = self._authenticator.policy
        choose = trust_anchors.strongest if above.keys else trust_anchors.strongest_of_each
        usable = choose(records, policy.algorithms)
        if not usable:
            return above.lost(Security.INSECURE, [unsupported(zone, records, policy)], math.inf)
        entry = Entry(usable, "the DS" if above.keys else "the trust anchor", partial(self._watch.is_revoked, zone))

        async def judge(replies: list[Reply]) -> Trust:
            self._watch.observe(replies[0])
            return judge_dnskey(above, entry, replies[0], self._authenticator, int(self._clock()), budget)

        source = self._source
        return await first_good(source.fetch_for_chain, zone, rtypes.DNSKEY, budget, judge, source.note_bogus)

    async def _or_lost(self, above: Trust, work: Awaitable[Trust]) -> Trust:
        try:
            return await work
        except LocalFailure:
            raise
        except BogusError as error:
            return above.lost(Security.BOGUS, error.findings, self._clock() + _FAILURE_TTL)
        except IndeterminateError as error:
            return above.lost(Security.INDETERMINATE, error.findings, self._clock() + _FAILURE_TTL)

"""Build the chain of trust from a trust anchor down to a name, one label at a time (RFC 4035 §5)."""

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
from rootward.validator.retry import Avoid, LocalFailure, first_valid
from rootward.validator.rrsets import Authenticator
from rootward.validator.trust import Delegation, SecureEntry, Trust, unsupported, validate_dnskey, validate_ds
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes, times
from rootward.wire.records import Dnskey, Ds

Clock = Callable[[], float]
_FAILURE_TTL = 5
_START = Trust(Verdict(Security.SECURE), None, math.inf)
"""The empty chain, from which a trust anchor's zone is entered."""


class Source(Protocol):
    """Where a chain of trust gets its DS and DNSKEY records."""

    async def fetch_for_chain(self, name: bytes, rtype: int, budget: Budget, avoid: Avoid) -> list[Reply]: ...

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        """Whether a DS for the name, or its denial at a delegation, has already arrived and claims this signer."""

    def note_bogus(self, replies: Sequence[Reply]) -> None:
        """Have the servers that gave these replies asked last from now on."""


class AnchorWatch(Protocol):
    """Follows the keys of the zones that have trust anchors (RFC 5011)."""

    def observe(self, reply: Reply) -> None:
        """Take note of a reply that may have such keys. Each is shown here before it is validated."""

    def is_revoked(self, zone: bytes, key: Dnskey) -> bool: ...


class Chain:
    """Builds and caches chains of trust. `insecure` has the negative trust anchors."""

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
        """The closest anchor or proven zone cut at or above the name. No zone above that may sign for the name."""
        for ancestor in names.ancestry(name):
            if ancestor in self.anchors or ancestor in self.insecure:
                return ancestor
            known = self._remembered(ancestor)
            if known and known.keys and known.keys.zone == ancestor:
                return ancestor
        return names.ROOT

    async def trust_at(self, name: bytes, budget: Budget) -> Trust:
        """The trust in the zone that holds `name`, from the closest anchor."""
        for start in names.ancestry(name):
            if start in self.insecure:
                return _START.lost(Security.INSECURE, [faults.NEGATIVE_ANCHOR(names.to_text(start))], math.inf)
            known = self._remembered(start)
            if known or start in self.anchors:
                break
        else:
            return _START.lost(Security.INSECURE, [faults.NO_ANCHOR(names.to_text(name))], math.inf)
        trust = known or await self._from_anchor(start, budget)
        steps = names.descent(start, name) if len(name) > len(start) else []
        while steps and trust.keys:
            skipped = self._steps_to_skip(steps, trust.keys.zone, budget)
            step, *steps = steps[skipped:]
            trust = self._remembered(step) or await self._step(trust, trust.keys, step, budget)
        return trust

    def _steps_to_skip(self, steps: list[bytes], zone: bytes, budget: Budget) -> int:
        """How many names lie between the zone and a delegation that it has signed for.

        Those names are not zone cuts, and need no queries.
        """
        for index, step in enumerate(steps):
            if self._source.shows_cut(step, zone, budget):
                return index
        return 0

    def _remembered(self, name: bytes) -> Trust | None:
        known = self.known.get(name)
        if known and self._clock() < known.expires:
            return known
        return None

    def _remember(self, name: bytes, trust: Trust) -> Trust:
        trust = trust.until(self._clock() + times.DAY)
        self.known.put(name, trust, trust.memory)
        return trust

    async def _from_anchor(self, zone: bytes, budget: Budget) -> Trust:
        """The trust in a zone that has a trust anchor.

        RFC 6840 §5.10: an anchor that cannot be used proves nothing, so a higher one decides.
        """
        trust = await self._trust_or_failure(_START, self._enter(_START, zone, self.anchors[zone], budget))
        is_unusable = trust.verdict.security is Security.INSECURE or trust.weakness
        if is_unusable and any(higher != zone and higher in self.anchors for higher in names.ancestry(zone)):
            trust = await self.trust_at(names.parent(zone), budget)
            if trust.keys:
                return await self._step(trust, trust.keys, zone, budget)
        return self._remember(zone, trust)

    async def _step(self, above: Trust, keys: KeySet, name: bytes, budget: Budget) -> Trust:
        """Extend the chain to `name`: validate its DS or the denial of one, and then its DNSKEY RRset."""

        async def validate(replies: list[Reply]) -> Delegation:
            return validate_ds(above, keys, replies[0], self._authenticator, int(self._clock()), budget)

        async def cross() -> Trust:
            source = self._source
            trust, records = await first_valid(
                source.fetch_for_chain, name, rtypes.DS, budget, validate, source.note_bogus
            )
            if not records:
                return trust
            return await self._trust_or_failure(trust, self._enter(trust, name, records, budget))

        return self._remember(name, await self._trust_or_failure(above, cross()))

    async def _enter(self, above: Trust, zone: bytes, records: Sequence[Ds], budget: Budget) -> Trust:
        """Fetch and validate a zone's DNSKEY RRset.

        `records` are the parent's DS, or else the zone's trust anchors if no keys are above.
        """
        policy = self._authenticator.policy
        if above.keys:
            usable = trust_anchors.strongest(records, policy.algorithms)
            description = "the DS"
        else:
            usable = trust_anchors.strongest_of_each(records, policy.algorithms)
            description = "the trust anchor"
        if not usable:
            return above.lost(Security.INSECURE, [unsupported(zone, records, policy)], math.inf)
        entry = SecureEntry(usable, description, partial(self._watch.is_revoked, zone))

        async def validate(replies: list[Reply]) -> Trust:
            self._watch.observe(replies[0])
            return validate_dnskey(above, entry, replies[0], self._authenticator, int(self._clock()), budget)

        source = self._source
        return await first_valid(source.fetch_for_chain, zone, rtypes.DNSKEY, budget, validate, source.note_bogus)

    async def _trust_or_failure(self, above: Trust, work: Awaitable[Trust]) -> Trust:
        """The result of `work`. If that fails, the chain ends below `above`, for a few seconds."""
        try:
            return await work
        except LocalFailure:
            raise
        except BogusError as error:
            return above.lost(Security.BOGUS, error.findings, self._clock() + _FAILURE_TTL)
        except IndeterminateError as error:
            return above.lost(Security.INDETERMINATE, error.findings, self._clock() + _FAILURE_TTL)

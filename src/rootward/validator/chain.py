"""Walk from a trust anchor down to a name, one label at a time (RFC 4035 §5)."""

import math
from collections.abc import Awaitable, Callable, Collection, Sequence

from rootward.dnssec import anchors as trust_anchors
from rootward.dnssec.anchors import Anchors
from rootward.findings import resolving as faults
from rootward.findings.errors import BogusError, IndeterminateError
from rootward.validator.budget import Budget
from rootward.validator.reply import Reply
from rootward.validator.rrsets import Authenticator
from rootward.validator.trust import Trust, judge_dnskey, judge_ds, unsupported
from rootward.validator.verdict import Security, Verdict
from rootward.wire import names, rtypes
from rootward.wire.records import Ds

Fetch = Callable[[bytes, int, Budget], Awaitable[Reply]]
"""Gets unvalidated data. Raises IndeterminateError."""

Clock = Callable[[], float]
_FAILURE_TTL = 5
_START = Trust(Verdict(Security.SECURE), None, math.inf)


class Chain:
    def __init__(
        self, anchors: Anchors, insecure: Collection[bytes], authenticator: Authenticator, fetch: Fetch, clock: Clock
    ) -> None:
        self._anchors, self._insecure = anchors, insecure
        self._authenticator, self._fetch, self._clock = authenticator, fetch, clock
        self._known: dict[bytes, Trust] = {}

    def closest_known_zone(self, name: bytes) -> bytes:
        """No zone above it may sign for the name: it is an anchor, or a cut that has been proved."""
        for ancestor in names.ancestry(name):
            known = self._remembered(ancestor)
            if (
                ancestor in self._anchors
                or ancestor in self._insecure
                or (known and known.keys and known.keys.zone == ancestor)
            ):
                return ancestor
        return names.ROOT

    async def trust_at(self, name: bytes, budget: Budget) -> Trust:
        """The trust in the zone that holds `name`, from the closest anchor."""
        for start in names.ancestry(name):
            if start in self._insecure:
                return _START.lost(Security.INSECURE, [faults.NEGATIVE_ANCHOR(names.to_text(start))], math.inf)
            if (known := self._remembered(start)) or start in self._anchors:
                break
        else:
            return _START.lost(Security.INSECURE, [faults.NO_ANCHOR(names.to_text(name))], math.inf)
        trust = known or await self._step(_START, start, budget)
        for step in names.descent(start, name):
            if trust.keys is None:
                break
            trust = self._remembered(step) or await self._step(trust, step, budget)
        return trust

    def _remembered(self, name: bytes) -> Trust | None:
        known = self._known.get(name)
        return known if known and self._clock() < known.expires else None

    async def _step(self, above: Trust, name: bytes, budget: Budget) -> Trust:
        source, records = "the trust anchor", self._anchors.get(name, ())
        trust = above
        try:
            if above.keys:
                reply = await self._fetch(name, rtypes.DS, budget)
                trust, found = judge_ds(above, above.keys, reply, self._authenticator, int(self._clock()), budget)
                source, records = "the DS", tuple(found)
            if records or not above.keys:
                trust = await self._enter(trust, name, records, source, budget)
        except (BogusError, IndeterminateError) as error:
            security = Security.BOGUS if isinstance(error, BogusError) else Security.INDETERMINATE
            trust = trust.lost(security, error.findings, self._clock() + _FAILURE_TTL)
        self._known[name] = trust
        return trust

    async def _enter(self, above: Trust, zone: bytes, records: Sequence[Ds], source: str, budget: Budget) -> Trust:
        policy = self._authenticator.policy
        usable = trust_anchors.strongest(records, policy.algorithms)
        if not usable:
            return above.lost(Security.INSECURE, [unsupported(zone, records, policy)], math.inf)
        reply = await self._fetch(zone, rtypes.DNSKEY, budget)
        return judge_dnskey(above, usable, source, reply, self._authenticator, int(self._clock()), budget)

"""Keep trust anchors up to date, and their state in storage (RFC 5011)."""

import asyncio
import logging
import math
from collections.abc import Collection
from typing import Protocol

from rootward import limits
from rootward.dnssec.anchors import Anchors
from rootward.findings.errors import Error
from rootward.keys.policy import AlgorithmPolicy
from rootward.resolver.trust_point import Observation, Tracked, merged, observe, time_to_refresh
from rootward.validator.budget import Budget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind
from rootward.validator.retry import Fetch
from rootward.validator.rrsets import Authenticator
from rootward.wire import names, rtypes
from rootward.wire.records import Ds

_log = logging.getLogger(__name__)


class Storage(Protocol):
    """Its methods raise OSError and Error."""

    def load(self, zone: bytes, configured: tuple[Ds, ...]) -> list[Tracked]: ...

    def save(self, zone: bytes, configured: tuple[Ds, ...], keys: list[Tracked]) -> None: ...


class AnchorKeeper:
    """Without storage, and for the `static` zones, the anchors stay as they are configured."""

    def __init__(self, configured: Anchors, storage: Storage | None = None, static: Collection[bytes] = ()) -> None:
        self._configured, self._storage = configured, storage
        followed = [zone for zone in configured if zone not in static]
        self._keys = {zone: storage.load(zone, configured[zone]) for zone in followed} if storage else {}
        self._next = dict.fromkeys(self._keys, 0.0)
        self._unsaved: set[bytes] = set()

    @property
    def due(self) -> float:
        return min(self._next.values(), default=math.inf)

    def anchors(self) -> Anchors:
        """§5: a zone whose anchors are all revoked is as if it had never been configured."""
        current = {zone: tuple(key.ds for key in keys if key.is_anchor) for zone, keys in self._keys.items()}
        return {zone: records for zone, records in (self._configured | current).items() if records}

    def claim_due(self, now: float) -> list[bytes]:
        """The zones to `refresh`, which no other caller is then given. What is stored of them holds at once."""
        zones = [zone for zone, moment in self._next.items() if moment <= now]
        self._next |= dict.fromkeys(zones, now + time_to_refresh(None))
        self._keys |= {zone: self._latest(zone) for zone in zones}
        return zones

    async def refresh(self, zones: list[bytes], fetch: Fetch, policy: AlgorithmPolicy, clock: Clock) -> None:
        async def refresh_one(zone: bytes) -> None:
            budget, seen = Budget(zone, rtypes.DNSKEY), Observation(self._keys[zone], None)
            try:
                async with asyncio.timeout(limits.QUERY_TIME.value / 2):
                    reply = (await fetch(zone, rtypes.DNSKEY, budget, ()))[0]
                if reply.kind is Kind.ANSWER:
                    known = self._latest(zone)
                    seen = observe(known, reply.answer[0], Authenticator(policy), int(clock()), budget)
                    self._adopt(zone, known, seen.keys)
            except (Error, TimeoutError) as error:
                _log.warning("cannot refresh the trust anchors of %s: %s", names.to_text(zone), str(error) or "timeout")
                return
            if seen.interval is None:
                _log.warning("no trust anchor of %s signs its DNSKEY RRset", names.to_text(zone))
            self._next[zone] = clock() + time_to_refresh(seen.interval)

        await asyncio.gather(*map(refresh_one, zones))

    def _latest(self, zone: bytes) -> list[Tracked]:
        """Other workers share the storage. If it has fallen behind, it is written again."""
        if self._storage and zone not in self._unsaved:
            try:
                stored = self._storage.load(zone, self._configured[zone])
            except (OSError, Error):
                self._unsaved.add(zone)
            else:
                if (keys := merged(stored, self._keys[zone])) != stored:
                    self._unsaved.add(zone)
                return keys
        return self._keys[zone]

    def _adopt(self, zone: bytes, before: list[Tracked], after: list[Tracked]) -> None:
        name, self._keys[zone] = names.to_text(zone), after
        for key in set(after) - set(before):
            _log.info("trust anchor %d of %s is now %s", key.ds.key_tag, name, key.state)
        if not any(key.is_anchor for key in after):
            _log.error("every trust anchor of %s is revoked, so it is no longer validated from its own", name)
        if self._storage and (after != before or zone in self._unsaved):
            try:
                self._storage.save(zone, self._configured[zone], after)
                self._unsaved.discard(zone)
            except (OSError, Error) as error:
                self._unsaved.add(zone)
                _log.error("cannot save the trust anchors of %s: %s", name, error)

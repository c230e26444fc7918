"""The anchor tracker: keeps trust anchors up to date, and their state in storage (RFC 5011)."""

import asyncio
import logging
import math
import threading
from collections.abc import Callable, Collection
from itertools import chain
from typing import NamedTuple, Protocol

from rootward.dnssec.anchors import Anchors, every_ds_naming
from rootward.findings import resolving as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.resolver.rfc5011 import trust_point
from rootward.resolver.rfc5011.trust_point import Observation, ObservedRRset, State, TrackedKey
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.chain import Clock
from rootward.validator.reply import Kind, Reply
from rootward.validator.retry import Fetch
from rootward.validator.rrsets import Authenticator
from rootward.wire import names, rtypes
from rootward.wire.records import Dnskey, Ds
from rootward.wire.rrset import RRset

_log = logging.getLogger(__name__)


class Stored(NamedTuple):
    """What storage holds for one zone."""

    keys: list[TrackedKey] | None
    """What was learnt starting from the configured anchors, if anything."""
    revoked: list[TrackedKey]
    """The zone's revoked keys, under whatever configuration they were seen."""


class Storage(Protocol):
    """Where the tracked keys outlast a restart. Its methods raise OSError and Error."""

    def load(self, zone: bytes, configured: tuple[Ds, ...]) -> Stored: ...

    def save(self, zone: bytes, configured: tuple[Ds, ...], keys: list[TrackedKey]) -> None: ...


class AnchorTracker:
    """Knows the current trust anchors, and follows their rollovers.

    Without storage, and for the `static` zones, no anchor is added or dropped. A revoked key is still refused.
    """

    def __init__(
        self,
        configured: Anchors,
        authenticator: Authenticator,
        clock: Clock,
        storage: Storage | None = None,
        static: Collection[bytes] = (),
    ) -> None:
        self._configured = configured
        self._authenticator = authenticator
        self._clock = clock
        self._storage = storage
        self._lock = threading.Lock()
        self._unsaved: set[bytes] = set()
        self._next_refresh = {zone: 0.0 for zone in configured if storage and zone not in static}
        """When each zone's DNSKEY RRset is next to be fetched. Only the zones that are followed are in it."""
        self._keys = {zone: list(map(TrackedKey, records)) for zone, records in configured.items()}
        for zone, records in configured.items():
            stored = storage.load(zone, records) if storage else Stored(None, [])
            self._keys[zone] = _with_revoked(zone, stored.keys or self._keys[zone], stored.revoked)
        self.on_change: Callable[[], None] = lambda: None
        """Called when a key has been seen to change its state."""

    @property
    def due(self) -> float:
        """When the next refresh is due."""
        return min(self._next_refresh.values(), default=math.inf)

    def anchors(self) -> Anchors:
        """The current trust anchors. §5: a followed zone whose anchors are all revoked is as if never configured."""
        current = dict(self._configured)
        for zone in self._next_refresh:
            current[zone] = tuple(key.ds for key in self._keys[zone] if key.is_anchor)
        return {zone: records for zone, records in current.items() if records}

    def revocations(self) -> set[Ds]:
        """The revoked keys of all zones."""
        all_keys = chain.from_iterable(self._keys.values())
        return {key.ds for key in all_keys if key.state is State.REVOKED}

    def is_revoked(self, zone: bytes, key: Dnskey) -> bool:
        revoked = {tracked.ds for tracked in self._keys.get(zone, ()) if tracked.state is State.REVOKED}
        return bool(revoked) and not revoked.isdisjoint(every_ds_naming(zone, key))

    def warnings(self) -> list[Finding]:
        """A warning for each configured anchor that is revoked, unless its zone has been followed to a successor."""
        revoked = self.revocations()
        followed = self._next_refresh.keys() & self.anchors().keys()
        findings = []
        for zone, records in self._configured.items():
            for record in records:
                if record in revoked and zone not in followed:
                    cause = "its owner has revoked the key"
                    findings.append(faults.ANCHOR_UNUSABLE(names.to_text(zone), tag=record.key_tag, cause=cause))
        return findings

    def observe(self, reply: Reply) -> None:
        """Take in any trust point's DNSKEY RRset in the reply.

        §2.1: a revocation counts upon receipt, whoever asked.
        """
        for rrset in reply.answer:
            if rrset.rtype == rtypes.DNSKEY and rrset.owner in self._configured:
                self._observe(rrset)

    def catch_up(self) -> None:
        """Take in what other workers have stored."""
        with self._lock:
            for zone in self._configured:
                self._catch_up(zone)

    def claim_due(self) -> list[bytes]:
        """The zones to `refresh`, which no other caller is then given. What is stored of them holds at once."""
        now = self._clock()
        with self._lock:
            zones = [zone for zone, moment in self._next_refresh.items() if moment <= now]
            for zone in zones:
                self._next_refresh[zone] = now + trust_point.time_to_refresh(None)
                self._catch_up(zone)
                self._adopt(zone, trust_point.without_long_missing(self._keys[zone], int(now)))
        return zones

    async def refresh(self, zones: list[bytes], fetch: Fetch, timeout: float) -> None:
        """Fetch each zone's DNSKEY RRset, take it in, and schedule the next refresh (§2.3)."""
        await asyncio.gather(*(self._refresh_one(zone, fetch, timeout) for zone in zones))

    async def _refresh_one(self, zone: bytes, fetch: Fetch, timeout: float) -> None:
        try:
            async with asyncio.timeout(timeout):
                reply = (await fetch(zone, rtypes.DNSKEY, Budget(zone, rtypes.DNSKEY), ()))[0]
        except (Error, TimeoutError) as error:
            _log.warning("cannot refresh the trust anchors of %s: %s", names.to_text(zone), str(error) or "timeout")
            return
        interval = None
        if reply.kind is Kind.ANSWER:
            interval = self._observe(reply.answer[0])
        if interval is None:
            _log.warning("no trust anchor of %s signs its DNSKEY RRset", names.to_text(zone))
        self._next_refresh[zone] = self._clock() + trust_point.time_to_refresh(interval)

    def _observe(self, rrset: RRset) -> int | None:
        """Apply a DNSKEY RRset to its zone's tracked keys, and return the `Observation.interval`."""
        zone = rrset.owner
        observed = ObservedRRset(rrset, self._authenticator, int(self._clock()), Budget(zone, rtypes.DNSKEY))
        with self._lock:
            before = self._keys[zone]
            self._catch_up(zone)
            observation = Observation(self._keys[zone], None)
            try:
                observation = Observation(trust_point.with_revocations(observation.keys, observed), None)
                if zone in self._next_refresh:
                    observation = trust_point.observe(observation.keys, observed)
            except OverBudget as error:
                _log.warning("the keys of %s cannot be followed: %s", names.to_text(zone), error)
            self._adopt(zone, observation.keys)
        if observation.keys != before:
            self.on_change()
        return observation.interval

    def _catch_up(self, zone: bytes) -> None:
        """Merge in what other workers have stored. If the storage has fallen behind, it is to be written again."""
        if self._storage is None:
            return
        try:
            stored = self._storage.load(zone, self._configured[zone])
        except (OSError, Error):
            self._unsaved.add(zone)
            return
        keys = self._keys[zone]
        if stored.keys and zone not in self._unsaved:
            keys = trust_point.merged(stored.keys, keys)
        keys = _with_revoked(zone, keys, stored.revoked)
        self._keys[zone] = keys
        keys_after_restart = stored.keys or list(map(TrackedKey, self._configured[zone]))
        if keys != keys_after_restart:
            self._unsaved.add(zone)

    def _adopt(self, zone: bytes, keys: list[TrackedKey]) -> None:
        """Make these the zone's tracked keys, log what has changed, and save them."""
        name = names.to_text(zone)
        before = self._keys[zone]
        self._keys[zone] = keys
        for key in set(keys) - set(before):
            _log.info("trust anchor %d of %s is now %s", key.ds.key_tag, name, key.state)
        if keys != before and not any(key.is_anchor for key in keys):
            _log.error("every trust anchor of %s is revoked, so it is no longer validated from its own", name)
        if self._storage and (keys != before or zone in self._unsaved):
            try:
                self._storage.save(zone, self._configured[zone], keys)
                self._unsaved.discard(zone)
            except (OSError, Error) as error:
                self._unsaved.add(zone)
                _log.error("cannot save the trust anchors of %s: %s", name, error)


def _with_revoked(zone: bytes, keys: list[TrackedKey], revoked: list[TrackedKey]) -> list[TrackedKey]:
    """The keys with these revocations applied. A revocation belongs to the key, however a configuration names it."""
    keys = trust_point.merged(keys, revoked)
    return trust_point.revoking(keys, zone, [tracked.key for tracked in revoked if tracked.key])

"""Catalog zones (RFC 9432): add and remove the members of consumed catalogs, and write the produced ones."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import TypeVar

from rootward.authoritative import catalog
from rootward.findings import publishing
from rootward.server.rules import Rules, ZoneRules
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.events import ZoneEvents
from rootward.server.zones.stored_zone import all_metadata, no_metadata_edit
from rootward.store.store import Store
from rootward.store.version import ZoneMetadata
from rootward.validator.chain import Clock
from rootward.wire import names

Result = TypeVar("Result")
_Members = dict[bytes, catalog.Member]
_MembersByCatalog = dict[bytes, _Members | None]
"""The members of each consumed catalog, or None for a catalog that is missing, expired or faulty."""

_log = logging.getLogger(__name__)
_RETRY_AFTER_FAILURE = 30


class Catalogs:
    """Keeps the server's zones and its catalog zones in step with each other.

    `zones` is the zone manager's own table of zones by apex, and `events_for` adds a zone to that table.
    """

    def __init__(
        self,
        store: Store,
        clock: Clock,
        zones: dict[bytes, ZoneEvents],
        events_for: Callable[[bytes, ZoneRules], Awaitable[ZoneEvents]],
    ) -> None:
        self._store = store
        self._clock = clock
        self._zones = zones
        self._events_for = events_for
        self.changed = asyncio.Event()
        """Set when `synchronise` should be called again."""

    async def synchronise(self, rules: Rules) -> None:
        """Apply the consumed catalogs, and then write the produced ones, so that those list the new members too."""
        catalogs = [events for events in self._zones.values() if events.commit.is_catalog]
        consumed = [events for events in catalogs if events.commit.rules.config.catalog == "consume"]
        members: _MembersByCatalog = {}
        for events in consumed:
            members[events.commit.apex] = await self._attempt(events, events.run(_read_members))
        # All removals come first, so that a zone that leaves one catalog is free to join another.
        for events in consumed:
            await self._attempt(events, self._drop_members(events, members))
        for events in consumed:
            await self._attempt(events, self._add_members(events, members))
        for events in catalogs:
            if events not in consumed:
                await self._attempt(events, self._produce(events, self._why_incomplete(rules, members)))

    async def _attempt(self, events: ZoneEvents, work: Awaitable[Result]) -> Result | None:
        """The result of some work on a catalog, or None if it fails. After an OSError, all is tried again later."""
        try:
            return await work
        except Exception as error:  # One catalog's failure stops nothing else.
            await events.reject(error)
            if isinstance(error, OSError):
                asyncio.get_running_loop().call_later(_RETRY_AFTER_FAILURE, self.changed.set)
            return None

    def _why_incomplete(self, rules: Rules, members: _MembersByCatalog) -> list[str]:
        """The reasons why a produced catalog may lack zones that belong in it, each as a clause."""
        loaded_files = {events.commit.rules.path for events in self._zones.values()}
        causes = []
        for zone in rules.zones:
            if not zone.config.in_catalog:
                continue
            if zone.path and zone.path not in loaded_files:
                causes.append(f"{zone.config.file} has not loaded")
            elif zone.apex in members:
                listed = members[zone.apex]
                if listed is None or listed.keys() - self._zones.keys():
                    causes.append(f"the members of {names.to_text(zone.apex)} have not arrived")
        return causes

    async def _produce(self, events: ZoneEvents, why_incomplete: list[str]) -> None:
        members = set()
        for other in self._zones.values():
            if not other.commit.is_catalog and other.commit.rules.config.in_catalog:
                members.add(other.commit.apex)
        await events.run(lambda commit: self._write_catalog(commit, members, why_incomplete))

    def _write_catalog(self, commit: ZoneCommit, members: set[bytes], why_incomplete: list[str]) -> None:
        """Commit a new version of a produced catalog. While the list may be incomplete, no member leaves.

        Leaving a catalog deletes a zone from every consumer, so only the operator may cause it (RFC 9432 §6).
        """
        previous = commit.current()
        incomplete = None
        if why_incomplete:
            effect = "no zone leaves it" if previous else "it is not served"
            incomplete = publishing.CATALOG_INCOMPLETE(commit.name, cause=why_incomplete[0], effect=effect)
            commit.log.report_once(incomplete)
            if previous:
                members = members | catalog.members_of(previous).keys()
        if previous or not why_incomplete:
            serial = previous.serial if previous else int(self._clock()) - 1
            zone = catalog.produce(commit.apex, members, serial)
            commit.publish(zone, previous, no_metadata_edit, owns_serial=True)
        commit.record_rejection(incomplete)

    async def _drop_members(self, events: ZoneEvents, members: _MembersByCatalog) -> None:
        """Remove the zones that a consumed catalog no longer lists (RFC 9432 §5.3)."""
        apex = events.commit.apex
        listed = members[apex]
        if listed is None:
            return
        stored = [metadata.apex for metadata in all_metadata(self._store) if metadata.catalog == apex]
        removed = [name for name in stored if name not in listed]
        await self._change_members(events, removed, {})

    async def _add_members(self, events: ZoneEvents, members: _MembersByCatalog) -> None:
        """Add the zones that are new in a consumed catalog, and reset those with a new label (RFC 9432 §5.4)."""
        apex = events.commit.apex
        stored = {metadata.apex: metadata for metadata in all_metadata(self._store)}
        reset = []
        added = {}
        for name, member in (members[apex] or {}).items():
            metadata = stored.get(name)
            if metadata is None:
                added[name] = member.label
            elif _is_clash(metadata, apex, members):
                _log.error(
                    "%s: its member %s is ignored, being served already", names.to_text(apex), names.to_text(name)
                )
            elif metadata.catalog != apex or metadata.label != member.label:
                added[name] = member.label
                if metadata.catalog and metadata.label != member.label:
                    reset.append(name)
        await self._change_members(events, reset, added)

    async def _change_members(self, events: ZoneEvents, removed: list[bytes], added: dict[bytes, bytes]) -> None:
        """Remove some of a catalog's members, and then add others, each with its label.

        If the change cannot be stored, the zones' events go on as before.
        """
        if not (removed or added):
            return
        stopped = {name: self._zones.pop(name) for name in {*removed, *added} if name in self._zones}
        for member in stopped.values():
            await member.stop()
        try:
            await asyncio.to_thread(self._store_members, events.commit.apex, removed, added)
        except OSError:
            self._zones.update(stopped)
            for member in stopped.values():
                member.start()
            raise
        for name in added:
            member = await self._events_for(name, events.commit.rules)
            member.start()

    def _store_members(self, apex: bytes, removed: list[bytes], added: dict[bytes, bytes]) -> None:
        with self._store.change(self._clock()) as change:
            for name in removed:
                change.remove(name)
                _log.info("%s: removed its member %s", names.to_text(apex), names.to_text(name))
            for name, label in added.items():
                metadata = change.edit(name).metadata
                metadata.catalog = apex
                metadata.label = label
                metadata.is_active = True
                metadata.path = b""
                _log.info("%s: added its member %s", names.to_text(apex), names.to_text(name))


def _read_members(commit: ZoneCommit) -> _Members | None:
    zone = commit.current()
    if not zone or commit.metadata().is_expired:
        return None
    return catalog.members_of(zone)


def _is_clash(zone: ZoneMetadata, claimant: bytes, members: _MembersByCatalog) -> bool:
    """Whether a zone that the catalog `claimant` lists is already served for another reason (RFC 9432 §5.2).

    It is no clash if the zone's present catalog hands it over, by a change of ownership (§5.5).
    """
    if not zone.is_active or zone.catalog == claimant:
        return False
    present_members = members.get(zone.catalog) or {}
    member = present_members.get(zone.apex)
    return member is None or member.moves_to != claimant

"""The zone manager: it decides which zones the server has, loads them, and starts each zone's events."""

import asyncio
import logging
from functools import partial
from pathlib import Path

from rootward.findings import content, publishing
from rootward.findings.errors import Error, ZoneError
from rootward.server.ipc import Outcome, Request
from rootward.server.rules import Rules, ZoneRules
from rootward.server.zones import dynamic_updates, primary, secondary, signature_times
from rootward.server.zones.catalogs import Catalogs
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.events import ZoneEvents
from rootward.server.zones.failures import as_finding, log_failure
from rootward.server.zones.stored_zone import all_metadata
from rootward.server.zones.traffic import Traffic
from rootward.server.zones.zone_log import report
from rootward.store.store import Store
from rootward.store.version import Version, ZoneMetadata
from rootward.validator.chain import Clock
from rootward.wire import message, names
from rootward.wire.message import NOTIFY, OPCODE, Rcode
from rootward.wire.records import Soa
from rootward.zone.zone import Zone

_log = logging.getLogger(__name__)


class ZoneManager:
    """All the zones of a server. Only the writer process has a zone manager, so nothing else writes to the store."""

    def __init__(self, store: Store, rules: Rules, state: Path, clock: Clock) -> None:
        self.rules = rules
        self.failures: list[Exception] = []
        """What went wrong in the last load."""
        self.earlier_serials: dict[bytes, int] = {}
        """For zones that are new to this store, the serials with which they were served from another store."""
        self._store = store
        self._state = state
        self._clock = clock
        self._zones: dict[bytes, ZoneEvents] = {}
        """Each zone's events, by its apex."""
        self._traffic = Traffic()
        self._catalogs = Catalogs(store, clock, self._zones, self._events_for)
        self._zone_list_lock = asyncio.Lock()
        """Held while a reload or a catalog changes which zones there are."""
        self._zones_with_files: set[bytes] = set()
        """The zones that were active when the last load began, and whose files are still configured."""
        self._rejected_files: dict[bytes, str] = {}
        """The files that failed to load and whose zone is not known, each with the code of its fault."""

    async def load(self, *, is_start: bool = True) -> bool:
        """Bring the store into line with the settings and the zone files. Gives whether there is anything to serve."""
        self.failures = []
        configured = await self._load_files()
        await asyncio.to_thread(self._activate, configured)

        catalog_members = {}
        for metadata in all_metadata(self._store):
            if metadata.is_active and metadata.catalog:
                catalog_members[metadata.apex] = configured[metadata.catalog]
        for apex in self._zones.keys() - configured.keys() - catalog_members.keys():
            await self._zones.pop(apex).stop()

        for apex, rules in (configured | self._overdue(catalog_members)).items():
            events = await self._events_for(apex, rules)
            try:
                await events.run(partial(_make_fit_to_serve, is_start=is_start))
            except Exception as error:  # One zone's failure stops nothing else.
                self.failures.append(error)
                log_failure(events.commit, error)
        return any(self._can_be_served(apex, rules) for apex, rules in configured.items())

    async def start(self) -> None:
        """Start, or restart, the events of every active zone. The store must have been loaded."""
        for metadata in all_metadata(self._store):
            if not metadata.is_active:
                continue
            if rules := self.rules.of(metadata):
                events = await self._events_for(metadata.apex, rules)
                await events.stop()
                events.start()

    async def reload(self, rules: Rules) -> None:
        """Switch to new settings, and load the zone files that have changed."""
        async with self._zone_list_lock:
            self.rules = rules
            try:
                await self.load(is_start=False)
            except OSError as error:
                _log.error("cannot reload: %s", error)
            await self.start()
            await self._follow_catalogs()
            _log.info("reloaded")

    async def follow_catalogs(self) -> None:
        """Apply the catalog zones now, and again whenever one changes, until cancelled."""
        changed = self._catalogs.changed
        changed.set()
        while await changed.wait():
            changed.clear()
            async with self._zone_list_lock:
                await self._follow_catalogs()

    async def handle(self, request: Request) -> Outcome:
        """Act on a NOTIFY or an UPDATE, which a worker has authenticated."""
        parsed = message.parse(request.wire)
        events = self._zones.get(parsed.questions[0].name.lower())
        if events is None:
            return Rcode.NOTAUTH, "the zone is not served"
        if parsed.flags & OPCODE == NOTIFY:
            events.refresh_wanted.set()
            return Rcode.NOERROR, ""

        def update(commit: ZoneCommit) -> Outcome:
            if self._clock() > request.deadline:  # The client has been told that the update failed.
                return Rcode.SERVFAIL, "the zone was busy for too long"
            return dynamic_updates.apply(commit, parsed, request.grants, request.identity)

        try:
            return await events.run(update, is_update=True)
        except Exception as error:
            log_failure(events.commit, error)
            return Rcode.SERVFAIL, "the change could not be stored; the server's log says why"

    async def _follow_catalogs(self) -> None:
        await self._catalogs.synchronise(self.rules)

    async def _events_for(self, apex: bytes, rules: ZoneRules) -> ZoneEvents:
        """A zone's events, made if need be. They outlast a change of settings, and so do its lock and its keys."""
        events = self._zones.get(apex)
        if events is None:
            commit = ZoneCommit(self._store, apex, rules, self._state, self._clock)
            events = ZoneEvents(commit, self._traffic, partial(self._on_change, apex))
            self._zones[apex] = events
        elif events.commit.rules is not rules:
            await events.set_rules(rules)
        return events

    def _on_change(self, apex: bytes) -> None:
        if apex in self._zones and self._zones[apex].commit.is_catalog:
            self._catalogs.changed.set()

    def _can_be_served(self, apex: bytes, rules: ZoneRules) -> bool:
        """Whether a zone has a version, or may get one without a file: from a primary, or as a produced catalog."""
        return not rules.path or self._zones[apex].commit.metadata().serial is not None

    async def _load_files(self) -> dict[bytes, ZoneRules]:
        """Load the zone files that have changed. Gives every configured zone whose name is known, by its apex."""
        stored = all_metadata(self._store)
        stored_by_apex = {metadata.apex: metadata for metadata in stored}
        # If several zones have come from one file, the active zone counts.
        active_last = sorted(stored, key=lambda metadata: metadata.is_active)
        stored_by_file = {metadata.path: metadata for metadata in active_last if metadata.path}
        named_in_settings = {rules.apex for rules in self.rules.zones if rules.apex}
        files = {rules.path for rules in self.rules.zones if rules.path}
        self._zones_with_files = {metadata.apex for metadata in stored if metadata.is_active and metadata.path in files}
        self._rejected_files = {}

        configured: dict[bytes, ZoneRules] = {}
        for rules in self.rules.zones:
            apex = rules.apex
            if rules.path:
                metadata = stored_by_apex.get(apex) if apex else stored_by_file.get(rules.path)
                apex = await self._load_file(rules, metadata, named_in_settings | configured.keys())
            if apex:
                configured[apex] = rules
        return configured

    async def _load_file(self, rules: ZoneRules, stored: ZoneMetadata | None, taken: set[bytes]) -> bytes | None:
        """Load one zone file, unless the store has it already. Gives the zone's apex, if that is known.

        `stored` is the zone as it was last loaded, and `taken` has the apexes that other entries in the settings claim.
        """
        apex = rules.apex
        if stored and (rules.apex or stored.apex not in taken):
            apex = stored.apex
            events = await self._events_for(apex, rules)
            if primary.is_as_stored(events.commit):
                return apex
        try:
            loaded = await asyncio.to_thread(primary.read, rules)
            if not rules.apex:
                earlier_apex = apex if stored and stored.is_active else None
                self._check_name(loaded.zone, rules, earlier_apex, taken)
        except Exception as error:  # One zone's failure stops nothing else.
            await self._reject_file(rules, apex, error)
            return apex
        apex = loaded.zone.apex.lower()
        events = await self._events_for(apex, rules)
        try:
            await events.run(lambda commit: primary.load(commit, loaded, self.earlier_serials.get(apex)))
        except Exception as error:
            self.failures.append(error)
            await events.reject(error)
        else:
            _log.info("loaded %s serial %d", loaded.zone.origin, events.commit.metadata().serial)
        return apex

    async def _reject_file(self, rules: ZoneRules, apex: bytes | None, error: Exception) -> None:
        """Report a file that cannot be read: under its zone if that is known, and otherwise under its path."""
        self.failures.append(error)
        if apex:
            events = await self._events_for(apex, rules)
            await events.reject(error)
            return
        finding = as_finding("", error)
        findings = error.findings if isinstance(error, Error) else [finding]
        report(str(rules.config.file), findings)
        self._rejected_files[rules.path] = finding.code

    def _check_name(self, zone: Zone, rules: ZoneRules, earlier_apex: bytes | None, taken: set[bytes]) -> None:
        """Check the name of a zone that only its file names. Raises ZoneError.

        A file that now has another zone than before may have been overwritten by mistake.
        """
        apex = zone.apex.lower()
        if apex in taken:
            raise ZoneError(content.ZONE_TWICE(zone.origin))
        if not earlier_apex or earlier_apex == apex:
            return
        finding = publishing.ZONE_RENAMED(names.to_text(earlier_apex), path=rules.config.file, other=zone.origin)
        produces_catalog = any(other.config.catalog == "produce" for other in self.rules.zones)
        would_leave_catalog = produces_catalog and rules.config.in_catalog
        if apex in self._zones_with_files or would_leave_catalog:
            raise ZoneError(finding)
        report(finding.name, [finding.as_warning()])

    def _activate(self, configured: dict[bytes, ZoneRules]) -> None:
        """Mark the configured zones and their catalogs' members as active, and all others as inactive.

        An inactive zone keeps its data, in case it comes back.
        """
        consumed = {apex for apex, rules in configured.items() if rules.config.catalog == "consume"}
        with self._store.change(self._clock()) as change:
            for apex in configured.keys() | {version.apex for version in change.zones()}:
                metadata = change.edit(apex).metadata
                if rules := configured.get(apex):
                    metadata.catalog = b""
                    if metadata.path != rules.path:
                        metadata.stamps = []
                    metadata.path = rules.path
                metadata.is_active = apex in configured or metadata.catalog in consumed
            change.record_rejected_files(self._rejected_files)

    def _overdue(self, catalog_members: dict[bytes, ZoneRules]) -> dict[bytes, ZoneRules]:
        """The members that have expired, or whose signatures are not valid now. The others need not delay the start."""
        overdue = {}
        with self._store.view() as view:
            now = self._clock()
            for apex, rules in catalog_members.items():
                version = view.zone(apex)
                if version and _is_overdue(version, now):
                    overdue[apex] = rules
        return overdue


def _is_overdue(version: Version, now: float) -> bool:
    metadata = version.metadata
    if metadata.serial is None or metadata.refreshed is None:
        return False
    soa = Soa.from_wire(version.soa.rdatas[0])
    has_expired = metadata.refreshed + secondary.lifetime(soa) <= now
    fault = signature_times.judge(version, int(now)).fault
    return has_expired or (fault is not None and fault.is_error)


def _make_fit_to_serve(commit: ZoneCommit, *, is_start: bool) -> None:
    """Expire, check or re-sign a version from the store, which time or the zone's history may have overtaken."""
    metadata = commit.metadata()
    config = commit.rules.config
    if config.primaries:
        secondary.expire_if_due(commit)
    if metadata.signing:
        _warn_if_still_signed(commit)
    elif config.file:
        primary.check_stored(commit, may_withdraw=is_start)
    try:
        commit.signer.renew(only_expired=True)
    finally:
        commit.watch()


def _warn_if_still_signed(commit: ZoneCommit) -> None:
    """Warn if a zone that was signed inline stays signed, although its settings no longer ask for that."""
    sign = commit.rules.config.sign
    if sign is None:
        _log.warning("%s: it was signed here, and still is; only `sign = false` or --no-sign ends that", commit.name)
    elif not sign:
        finding = commit.why_it_stays_signed()
        if finding:
            commit.log.report([finding.as_warning()])

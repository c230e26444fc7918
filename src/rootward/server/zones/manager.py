"""The one process that writes: it decides which zones there are, and has each looked after."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from rootward.authoritative import catalog
from rootward.findings import content, publishing
from rootward.findings.errors import Error, ZoneError
from rootward.server.ipc import Outcome, Request
from rootward.server.settings import Rules, ZoneRules
from rootward.server.zones import primary, secondary, signature_times
from rootward.server.zones.commit import ZoneCommit
from rootward.server.zones.events import Traffic, ZoneEvents, as_finding, complain
from rootward.server.zones.zone_log import report
from rootward.store.store import Store
from rootward.store.version import Version, ZoneMetadata
from rootward.validator.chain import Clock
from rootward.wire import message, names
from rootward.wire.message import NOTIFY, OPCODE, Rcode
from rootward.wire.records import Soa
from rootward.zone.zone import Zone

Result = TypeVar("Result")
_Listed = dict[bytes, dict[bytes, catalog.Member] | None]
"""The members of each catalog that is consumed, or None if it cannot be followed."""

_log = logging.getLogger(__name__)
_AFTER_FAILURE = 30


class ZoneManager:
    def __init__(self, store: Store, rules: Rules, state: Path, clock: Clock) -> None:
        self._store, self.rules, self._state, self._clock = store, rules, state, clock
        self._tenders: dict[bytes, ZoneEvents] = {}
        self._traffic = Traffic()
        self._arranging = asyncio.Lock()
        self._catalog_changed = asyncio.Event()
        self.failures: list[Exception] = []
        self.earlier_serials: dict[bytes, int] = {}
        """What zones that are new to the store were served with from another."""
        self._file_of: dict[bytes, bytes] = {}
        """For each zone, as of the last load: the file that it came from, if that is still listed."""
        self._rejected_files: dict[bytes, str] = {}
        """The files whose zone is not known, each with the code of its fault."""

    def _stored(self) -> list[ZoneMetadata]:
        with self._store.view() as view:
            return [version.metadata for version in view.zones()]

    async def _tender(self, apex: bytes, rules: ZoneRules) -> ZoneEvents:
        """A zone keeps its tender, and so its lock and its keys, when its rules change."""
        if (tender := self._tenders.get(apex)) is None:
            commit = ZoneCommit(self._store, apex, rules, self._state, self._clock)
            tender = self._tenders[apex] = ZoneEvents(commit, self._traffic, partial(self._on_change, apex))
        elif tender.commit.rules is not rules:
            await tender.follow(rules)
        return tender

    def _on_change(self, apex: bytes) -> None:
        if apex in self._tenders and self._tenders[apex].commit.is_catalog:
            self._catalog_changed.set()

    async def load(self, *, is_start: bool = True) -> bool:
        """Bring the store into line with the rules and the files. Gives whether there is anything to serve."""
        stored, self.failures = self._stored(), []
        by_source = {
            metadata.path: metadata
            for metadata in sorted(stored, key=lambda metadata: metadata.is_active)
            if metadata.path
        }
        by_source |= {metadata.apex: metadata for metadata in stored}
        named = {rules.apex for rules in self.rules.zones if rules.apex}
        files = {rules.path for rules in self.rules.zones}
        self._file_of = {
            metadata.apex: metadata.path for metadata in stored if metadata.is_active and metadata.path in files - {b""}
        }
        self._rejected_files = {}
        wanted: dict[bytes, ZoneRules] = {}
        for rules in self.rules.zones:
            metadata = by_source.get(rules.apex or rules.path)
            apex = await self._load_file(rules, metadata, named | wanted.keys()) if rules.path else rules.apex
            wanted |= {apex: rules} if apex else {}
        await asyncio.to_thread(self._activate, wanted)
        members = {
            metadata.apex: wanted[metadata.catalog]
            for metadata in self._stored()
            if metadata.is_active and metadata.catalog
        }
        for apex in self._tenders.keys() - wanted.keys() - members.keys():
            await self._tenders.pop(apex).stop()
        for apex, rules in (wanted | self._overdue(members)).items():
            await self._attempt(await self._tender(apex, rules), partial(_make_fit_to_serve, is_start=is_start))
        return any(
            not rules.path or self._tenders[apex].commit.metadata().serial is not None for apex, rules in wanted.items()
        )

    def _overdue(self, members: dict[bytes, ZoneRules]) -> dict[bytes, ZoneRules]:
        """Those that have expired, or whose signatures are not valid now. The others need not hold up the start."""
        with self._store.view() as view:
            now, versions = self._clock(), filter(None, map(view.zone, members))
            return {version.apex: members[version.apex] for version in versions if _is_overdue(version, now)}

    async def _load_file(self, rules: ZoneRules, metadata: ZoneMetadata | None, taken: set[bytes]) -> bytes | None:
        """Gives the zone's apex, if that is known."""
        apex = metadata.apex if metadata and (rules.apex or metadata.apex not in taken) else rules.apex
        if metadata and apex and primary.is_as_stored((await self._tender(apex, rules)).commit):
            return apex
        try:
            loaded = await asyncio.to_thread(primary.read, rules)
            if not rules.apex:
                self._check_name(loaded.zone, rules, apex if metadata and metadata.is_active else None, taken)
        except Exception as error:  # One zone's trouble stops nothing else.
            self.failures.append(error)
            if apex:
                await _reject(await self._tender(apex, rules), error)
            else:
                finding = as_finding("", error)
                report(str(rules.config.file), error.findings if isinstance(error, Error) else [finding])
                self._rejected_files[rules.path] = finding.code
            return apex
        apex = loaded.zone.apex.lower()
        tender = await self._tender(apex, rules)
        try:
            await tender.do(lambda commit: primary.load(commit, loaded, self.earlier_serials.get(apex)))
        except Exception as error:
            self.failures.append(error)
            await _reject(tender, error)
        else:
            _log.info("loaded %s serial %d", loaded.zone.origin, tender.commit.metadata().serial)
        return apex

    def _check_name(self, zone: Zone, rules: ZoneRules, earlier: bytes | None, taken: set[bytes]) -> None:
        """For a file that gives its zone's name. One that now gives another may have been overwritten by mistake."""
        apex = zone.apex.lower()
        if apex in taken:
            raise ZoneError(content.ZONE_TWICE(zone.origin))
        if earlier and earlier != apex:
            finding = publishing.ZONE_RENAMED(names.to_text(earlier), path=rules.config.file, other=zone.origin)
            has_catalog = any(other.config.catalog == "produce" for other in self.rules.zones)
            if apex in self._file_of or (has_catalog and rules.config.in_catalog):
                raise ZoneError(finding)
            report(finding.name, [finding.as_warning()])

    async def _attempt(self, tender: ZoneEvents, work: Callable[[ZoneCommit], object]) -> None:
        try:
            await tender.do(work)
        except Exception as error:  # One zone's trouble stops nothing else.
            self.failures.append(error)
            complain(tender.commit, error)

    def _activate(self, wanted: dict[bytes, ZoneRules]) -> None:
        """A zone that is no longer listed keeps its data, in case it comes back."""
        consumed = {apex for apex, rules in wanted.items() if rules.config.catalog == "consume"}
        with self._store.change(self._clock()) as change:
            for apex in wanted.keys() | {version.apex for version in change.zones()}:
                metadata = change.edit(apex).metadata
                if rules := wanted.get(apex):
                    metadata.catalog, metadata.stamps = b"", metadata.stamps if metadata.path == rules.path else []
                    metadata.path = rules.path
                metadata.is_active = apex in wanted or metadata.catalog in consumed
            change.note_rejected_files(self._rejected_files)

    async def follow_catalogs(self) -> None:
        """Until it is cancelled."""
        self._catalog_changed.set()
        while await self._catalog_changed.wait():
            self._catalog_changed.clear()
            async with self._arranging:
                await self._follow_catalogs()

    async def reload(self, rules: Rules) -> None:
        async with self._arranging:
            self.rules = rules
            try:
                await self.load(is_start=False)
            except OSError as error:
                _log.error("cannot reload: %s", error)
            await self.start()
            await self._follow_catalogs()
            _log.info("reloaded")

    async def start(self) -> None:
        """Have every zone of a store that has been loaded looked after."""
        for metadata in self._stored():
            if metadata.is_active and (rules := self.rules.of(metadata)):
                tender = await self._tender(metadata.apex, rules)
                await tender.stop()
                tender.start()

    async def _follow_catalogs(self) -> None:
        """Those that are consumed come first, so that their members are in those that are produced."""
        catalogs = [tender for tender in self._tenders.values() if tender.commit.is_catalog]
        consumed = [tender for tender in catalogs if tender.commit.rules.config.catalog == "consume"]
        listed = {tender.commit.apex: await self._step(tender, tender.do(_members)) for tender in consumed}
        for follow in (self._drop_members, self._add_members):  # What leaves one catalog is free for another.
            for tender in consumed:
                await self._step(tender, follow(tender, listed))
        for tender in catalogs:
            if tender not in consumed:
                await self._step(tender, self._produce(tender, self._unknown_members(listed)))

    async def _step(self, tender: ZoneEvents, work: Awaitable[Result]) -> Result | None:
        try:
            return await work
        except Exception as error:  # One catalog's trouble stops nothing else.
            await _reject(tender, error)
            if isinstance(error, OSError):
                asyncio.get_running_loop().call_later(_AFTER_FAILURE, self._catalog_changed.set)
            return None

    def _unknown_members(self, listed: _Listed) -> list[str]:
        """Why there may be more zones to list than are held, as clauses."""
        loaded = {tender.commit.rules.path for tender in self._tenders.values()}
        causes = []
        for rules in (rules for rules in self.rules.zones if rules.config.in_catalog):
            if rules.path and rules.path not in loaded:
                causes.append(f"{rules.config.file} has not loaded")
            elif rules.apex in listed:
                members = listed[rules.apex]
                if members is None or members.keys() - self._tenders.keys():
                    causes.append(f"the members of {names.to_text(rules.apex)} have not arrived")
        return causes

    async def _produce(self, tender: ZoneEvents, unknown: list[str]) -> None:
        """Leaving a catalog deletes a zone from every consumer, so only the operator may cause it (RFC 9432 §6)."""
        publishers = [other.commit for other in self._tenders.values()]
        members = {one.apex for one in publishers if not one.is_catalog and one.rules.config.in_catalog}

        def publish(commit: ZoneCommit) -> None:
            previous = commit.current()
            listed, incomplete = members, None
            if unknown:
                effect = "no zone leaves it" if previous else "it is not served"
                incomplete = publishing.CATALOG_INCOMPLETE(commit.name, cause=unknown[0], effect=effect)
                commit.log.report_once(incomplete)
                listed = members | catalog.members_of(previous).keys() if previous else set()
            if previous or not unknown:
                serial = previous.serial if previous else int(self._clock()) - 1
                zone = catalog.produce(commit.apex, listed, serial)
                commit.publish(zone, previous, lambda _: None, owns_serial=True)
            commit.note_refusal(incomplete)

        await tender.do(publish)

    async def _drop_members(self, tender: ZoneEvents, listed: _Listed) -> None:
        """RFC 9432 §5.3."""
        apex = tender.commit.apex
        if (members := listed[apex]) is not None:
            held = [metadata.apex for metadata in self._stored() if metadata.catalog == apex]
            await self._rearrange(tender, [name for name in held if name not in members], {})

    async def _add_members(self, tender: ZoneEvents, listed: _Listed) -> None:
        """RFC 9432 §5.2, §5.4 and §5.5."""
        apex, stored = tender.commit.apex, {metadata.apex: metadata for metadata in self._stored()}
        reset, new = [], {}
        for name, member in (listed[apex] or {}).items():
            metadata = stored.get(name)
            if (
                metadata
                and metadata.is_active
                and metadata.catalog != apex
                and not _is_handed_over(metadata, apex, listed)
            ):
                _log.error(
                    "%s: its member %s is ignored, being served already", names.to_text(apex), names.to_text(name)
                )
            elif not (metadata and metadata.catalog == apex and metadata.label == member.label):
                new[name] = member.label
                reset += [name] if metadata and metadata.catalog and metadata.label != member.label else []
        await self._rearrange(tender, reset, new)

    async def _rearrange(self, tender: ZoneEvents, gone: list[bytes], new: dict[bytes, bytes]) -> None:
        """If the change cannot be stored, the zones are looked after as before."""
        if not (gone or new):
            return
        stopped = {name: self._tenders.pop(name) for name in {*gone, *new} if name in self._tenders}
        for one in stopped.values():
            await one.stop()
        try:
            await asyncio.to_thread(self._change_members, tender.commit.apex, gone, new)
        except OSError:
            self._tenders |= stopped
            for one in stopped.values():
                one.start()
            raise
        for name in new:
            (await self._tender(name, tender.commit.rules)).start()

    def _change_members(self, apex: bytes, gone: list[bytes], new: dict[bytes, bytes]) -> None:
        with self._store.change(self._clock()) as change:
            for name in gone:
                change.remove(name)
                _log.info("%s: removed its member %s", names.to_text(apex), names.to_text(name))
            for name, label in new.items():
                metadata = change.edit(name).metadata
                metadata.catalog, metadata.label, metadata.is_active, metadata.path = apex, label, True, b""
                _log.info("%s: added its member %s", names.to_text(apex), names.to_text(name))

    async def handle(self, request: Request) -> Outcome:
        """A NOTIFY or an UPDATE, which a worker has authenticated."""
        parsed = message.parse(request.wire)
        tender = self._tenders.get(parsed.questions[0].name.lower())
        if tender is None:
            return Rcode.NOTAUTH, "the zone is not served"
        if parsed.flags & OPCODE == NOTIFY:
            tender.refresh_wanted.set()
            return Rcode.NOERROR, ""

        def update(commit: ZoneCommit) -> Outcome:
            if self._clock() > request.deadline:  # Its sender has been told that it failed.
                return Rcode.SERVFAIL, "the zone was busy for too long"
            return primary.update(commit, parsed, request.grants, request.identity)

        try:
            return await tender.do(update, is_update=True)
        except Exception as error:
            complain(tender.commit, error)
            return Rcode.SERVFAIL, "the change could not be stored; the server's log says why"


def _members(commit: ZoneCommit) -> dict[bytes, catalog.Member] | None:
    zone = commit.current()
    return catalog.members_of(zone) if zone and not commit.metadata().is_expired else None


def _is_handed_over(metadata: ZoneMetadata, taker: bytes, listed: _Listed) -> bool:
    member = (listed.get(metadata.catalog) or {}).get(metadata.apex)
    return member is not None and member.moves_to == taker


def _is_overdue(version: Version, now: float) -> bool:
    metadata = version.metadata
    if metadata.serial is None or metadata.refreshed is None:
        return False
    has_expired = metadata.refreshed + secondary.lifetime(Soa.from_wire(version.soa.rdatas[0])) <= now
    fault = signature_times.judge(version, int(now)).fault
    return has_expired or (fault is not None and fault.is_error)


async def _reject(tender: ZoneEvents, error: Exception) -> None:
    complain(tender.commit, error)
    await tender.do(lambda commit: commit.note_refusal(as_finding(commit.name, error)))


def _make_fit_to_serve(commit: ZoneCommit, *, is_start: bool) -> None:
    """For a version from the store, which time or the zone's history may have overtaken."""
    metadata, config = commit.metadata(), commit.rules.config
    if config.primaries:
        secondary.seconds_until_expiry(commit)
    if metadata.signing and config.sign is None:
        _log.warning("%s: it was signed here, and still is; only `sign = false` or --no-sign ends that", commit.name)
    if metadata.signing and config.sign is False and (finding := commit.why_it_stays_signed()):
        commit.log.report([finding.as_warning()])
    if config.file and not metadata.signing:
        primary.check_stored(commit, may_withdraw=is_start)
    try:
        commit.signer.renew(only_expired=True)
    finally:
        commit.watch()

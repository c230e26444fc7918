"""The one process that writes: it decides which zones there are, and has each looked after."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from rootward.authority import catalog
from rootward.findings import content, publishing
from rootward.findings.errors import Error, ZoneError
from rootward.server import primary, secondary, signature_times
from rootward.server.link import Outcome, Request
from rootward.server.publisher import Publisher
from rootward.server.serve_config import Rules, ZoneRules
from rootward.server.tender import Tender, Traffic, as_finding, complain
from rootward.server.zone_log import report
from rootward.store.store import Store
from rootward.store.version import About, Version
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


class Keeper:
    def __init__(self, store: Store, rules: Rules, state: Path, clock: Clock) -> None:
        self._store, self.rules, self._state, self._clock = store, rules, state, clock
        self._tenders: dict[bytes, Tender] = {}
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

    def _stored(self) -> list[About]:
        with self._store.view() as view:
            return [version.about for version in view.zones()]

    async def _tender(self, apex: bytes, rules: ZoneRules) -> Tender:
        """A zone keeps its tender, and so its lock and its keys, when its rules change."""
        if (tender := self._tenders.get(apex)) is None:
            publisher = Publisher(self._store, apex, rules, self._state, self._clock)
            tender = self._tenders[apex] = Tender(publisher, self._traffic, partial(self._on_change, apex))
        elif tender.publisher.rules is not rules:
            await tender.follow(rules)
        return tender

    def _on_change(self, apex: bytes) -> None:
        if apex in self._tenders and self._tenders[apex].publisher.is_catalog:
            self._catalog_changed.set()

    async def load(self, *, is_start: bool = True) -> bool:
        """Bring the store into line with the rules and the files. Gives whether there is anything to serve."""
        stored, self.failures = self._stored(), []
        by_source = {about.path: about for about in sorted(stored, key=lambda about: about.is_active) if about.path}
        by_source |= {about.apex: about for about in stored}
        named = {rules.apex for rules in self.rules.zones if rules.apex}
        files = {rules.path for rules in self.rules.zones}
        self._file_of = {about.apex: about.path for about in stored if about.is_active and about.path in files - {b""}}
        self._rejected_files = {}
        wanted: dict[bytes, ZoneRules] = {}
        for rules in self.rules.zones:
            about = by_source.get(rules.apex or rules.path)
            apex = await self._load_file(rules, about, named | wanted.keys()) if rules.path else rules.apex
            wanted |= {apex: rules} if apex else {}
        await asyncio.to_thread(self._activate, wanted)
        members = {about.apex: wanted[about.catalog] for about in self._stored() if about.is_active and about.catalog}
        for apex in self._tenders.keys() - wanted.keys() - members.keys():
            await self._tenders.pop(apex).stop()
        for apex, rules in (wanted | self._overdue(members)).items():
            await self._attempt(await self._tender(apex, rules), partial(_make_fit_to_serve, is_start=is_start))
        return any(
            not rules.path or self._tenders[apex].publisher.about().serial is not None for apex, rules in wanted.items()
        )

    def _overdue(self, members: dict[bytes, ZoneRules]) -> dict[bytes, ZoneRules]:
        """Those that have expired, or whose signatures are not valid now. The others need not hold up the start."""
        with self._store.view() as view:
            now, versions = self._clock(), filter(None, map(view.zone, members))
            return {version.apex: members[version.apex] for version in versions if _is_overdue(version, now)}

    async def _load_file(self, rules: ZoneRules, about: About | None, taken: set[bytes]) -> bytes | None:
        """Gives the zone's apex, if that is known."""
        apex = about.apex if about and (rules.apex or about.apex not in taken) else rules.apex
        if about and apex and primary.is_as_stored((await self._tender(apex, rules)).publisher):
            return apex
        try:
            loaded = await asyncio.to_thread(primary.read, rules)
            if not rules.apex:
                self._check_name(loaded.zone, rules, apex if about and about.is_active else None, taken)
        except Exception as error:  # One zone's trouble stops nothing else.
            self.failures.append(error)
            if apex:
                await _reject(await self._tender(apex, rules), error)
            else:
                finding = as_finding("", error)
                report(str(rules.chosen.file), error.findings if isinstance(error, Error) else [finding])
                self._rejected_files[rules.path] = finding.code
            return apex
        apex = loaded.zone.apex.lower()
        tender = await self._tender(apex, rules)
        try:
            await tender.do(lambda publisher: primary.load(publisher, loaded, self.earlier_serials.get(apex)))
        except Exception as error:
            self.failures.append(error)
            await _reject(tender, error)
        else:
            _log.info("loaded %s serial %d", loaded.zone.origin, tender.publisher.about().serial)
        return apex

    def _check_name(self, zone: Zone, rules: ZoneRules, earlier: bytes | None, taken: set[bytes]) -> None:
        """For a file that gives its zone's name. One that now gives another may have been overwritten by mistake."""
        apex = zone.apex.lower()
        if apex in taken:
            raise ZoneError(content.ZONE_TWICE(zone.origin))
        if earlier and earlier != apex:
            finding = publishing.ZONE_RENAMED(names.to_text(earlier), path=rules.chosen.file, other=zone.origin)
            has_catalog = any(other.chosen.catalog == "produce" for other in self.rules.zones)
            if apex in self._file_of or (has_catalog and rules.chosen.in_catalog):
                raise ZoneError(finding)
            report(finding.name, [finding.as_warning()])

    async def _attempt(self, tender: Tender, work: Callable[[Publisher], object]) -> None:
        try:
            await tender.do(work)
        except Exception as error:  # One zone's trouble stops nothing else.
            self.failures.append(error)
            complain(tender.publisher, error)

    def _activate(self, wanted: dict[bytes, ZoneRules]) -> None:
        """A zone that is no longer listed keeps its data, in case it comes back."""
        consumed = {apex for apex, rules in wanted.items() if rules.chosen.catalog == "consume"}
        with self._store.change(self._clock()) as change:
            for apex in wanted.keys() | {version.apex for version in change.zones()}:
                about = change.edit(apex).about
                if rules := wanted.get(apex):
                    about.catalog, about.stamps = b"", about.stamps if about.path == rules.path else []
                    about.path = rules.path
                about.is_active = apex in wanted or about.catalog in consumed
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
        for about in self._stored():
            if about.is_active and (rules := self.rules.of(about)):
                tender = await self._tender(about.apex, rules)
                await tender.stop()
                tender.start()

    async def _follow_catalogs(self) -> None:
        """Those that are consumed come first, so that their members are in those that are produced."""
        catalogs = [tender for tender in self._tenders.values() if tender.publisher.is_catalog]
        consumed = [tender for tender in catalogs if tender.publisher.rules.chosen.catalog == "consume"]
        listed = {tender.publisher.apex: await self._step(tender, tender.do(_members)) for tender in consumed}
        for follow in (self._drop_members, self._add_members):  # What leaves one catalog is free for another.
            for tender in consumed:
                await self._step(tender, follow(tender, listed))
        for tender in catalogs:
            if tender not in consumed:
                await self._step(tender, self._produce(tender, self._unknown_members(listed)))

    async def _step(self, tender: Tender, work: Awaitable[Result]) -> Result | None:
        try:
            return await work
        except Exception as error:  # One catalog's trouble stops nothing else.
            await _reject(tender, error)
            if isinstance(error, OSError):
                asyncio.get_running_loop().call_later(_AFTER_FAILURE, self._catalog_changed.set)
            return None

    def _unknown_members(self, listed: _Listed) -> list[str]:
        """Why there may be more zones to list than are held, as clauses."""
        loaded = {tender.publisher.rules.path for tender in self._tenders.values()}
        causes = []
        for rules in (rules for rules in self.rules.zones if rules.chosen.in_catalog):
            if rules.path and rules.path not in loaded:
                causes.append(f"{rules.chosen.file} has not loaded")
            elif rules.apex in listed:
                members = listed[rules.apex]
                if members is None or members.keys() - self._tenders.keys():
                    causes.append(f"the members of {names.to_text(rules.apex)} have not arrived")
        return causes

    async def _produce(self, tender: Tender, unknown: list[str]) -> None:
        """Leaving a catalog deletes a zone from every consumer, so only the operator may cause it (RFC 9432 §6)."""
        publishers = [other.publisher for other in self._tenders.values()]
        members = {one.apex for one in publishers if not one.is_catalog and one.rules.chosen.in_catalog}

        def publish(publisher: Publisher) -> None:
            previous = publisher.current()
            listed, incomplete = members, None
            if unknown:
                effect = "no zone leaves it" if previous else "it is not served"
                incomplete = publishing.CATALOG_INCOMPLETE(publisher.name, cause=unknown[0], effect=effect)
                publisher.log.report_once(incomplete)
                listed = members | catalog.members_of(previous).keys() if previous else set()
            if previous or not unknown:
                serial = previous.serial if previous else int(self._clock()) - 1
                zone = catalog.produce(publisher.apex, listed, serial)
                publisher.publish(zone, previous, lambda _: None, owns_serial=True)
            publisher.note_refusal(incomplete)

        await tender.do(publish)

    async def _drop_members(self, tender: Tender, listed: _Listed) -> None:
        """RFC 9432 §5.3."""
        apex = tender.publisher.apex
        if (members := listed[apex]) is not None:
            held = [about.apex for about in self._stored() if about.catalog == apex]
            await self._rearrange(tender, [name for name in held if name not in members], {})

    async def _add_members(self, tender: Tender, listed: _Listed) -> None:
        """RFC 9432 §5.2, §5.4 and §5.5."""
        apex, stored = tender.publisher.apex, {about.apex: about for about in self._stored()}
        reset, new = [], {}
        for name, member in (listed[apex] or {}).items():
            about = stored.get(name)
            if about and about.is_active and about.catalog != apex and not _is_handed_over(about, apex, listed):
                _log.error(
                    "%s: its member %s is ignored, being served already", names.to_text(apex), names.to_text(name)
                )
            elif not (about and about.catalog == apex and about.label == member.label):
                new[name] = member.label
                reset += [name] if about and about.catalog and about.label != member.label else []
        await self._rearrange(tender, reset, new)

    async def _rearrange(self, tender: Tender, gone: list[bytes], new: dict[bytes, bytes]) -> None:
        """If the change cannot be stored, the zones are looked after as before."""
        if not (gone or new):
            return
        stopped = {name: self._tenders.pop(name) for name in {*gone, *new} if name in self._tenders}
        for one in stopped.values():
            await one.stop()
        try:
            await asyncio.to_thread(self._change_members, tender.publisher.apex, gone, new)
        except OSError:
            self._tenders |= stopped
            for one in stopped.values():
                one.start()
            raise
        for name in new:
            (await self._tender(name, tender.publisher.rules)).start()

    def _change_members(self, apex: bytes, gone: list[bytes], new: dict[bytes, bytes]) -> None:
        with self._store.change(self._clock()) as change:
            for name in gone:
                change.remove(name)
                _log.info("%s: removed its member %s", names.to_text(apex), names.to_text(name))
            for name, label in new.items():
                about = change.edit(name).about
                about.catalog, about.label, about.is_active, about.path = apex, label, True, b""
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

        def update(publisher: Publisher) -> Outcome:
            if self._clock() > request.deadline:  # Its sender has been told that it failed.
                return Rcode.SERVFAIL, "the zone was busy for too long"
            return primary.update(publisher, parsed, request.grants, request.identity)

        try:
            return await tender.do(update, is_update=True)
        except Exception as error:
            complain(tender.publisher, error)
            return Rcode.SERVFAIL, "the change could not be stored; the server's log says why"


def _members(publisher: Publisher) -> dict[bytes, catalog.Member] | None:
    zone = publisher.current()
    return catalog.members_of(zone) if zone and not publisher.about().is_expired else None


def _is_handed_over(about: About, taker: bytes, listed: _Listed) -> bool:
    member = (listed.get(about.catalog) or {}).get(about.apex)
    return member is not None and member.moves_to == taker


def _is_overdue(version: Version, now: float) -> bool:
    about = version.about
    if about.serial is None or about.refreshed is None:
        return False
    has_expired = about.refreshed + secondary.lifetime(Soa.from_wire(version.soa.rdatas[0])) <= now
    fault = signature_times.judge(version, int(now)).fault
    return has_expired or (fault is not None and fault.is_error)


async def _reject(tender: Tender, error: Exception) -> None:
    complain(tender.publisher, error)
    await tender.do(lambda publisher: publisher.note_refusal(as_finding(publisher.name, error)))


def _make_fit_to_serve(publisher: Publisher, *, is_start: bool) -> None:
    """For a version from the store, which time or the zone's history may have overtaken."""
    about, chosen = publisher.about(), publisher.rules.chosen
    if chosen.primaries:
        secondary.seconds_until_expiry(publisher)
    if about.signing and chosen.sign is None:
        _log.warning("%s: it was signed here, and still is; only `sign = false` or --no-sign ends that", publisher.name)
    if about.signing and chosen.sign is False and (finding := publisher.why_it_stays_signed()):
        publisher.log.report([finding.as_warning()])
    if chosen.file and not about.signing:
        primary.check_stored(publisher, may_withdraw=is_start)
    try:
        publisher.signer.renew(only_expired=True)
    finally:
        publisher.watch()

"""The one process that writes: it decides which zones there are, and has each looked after."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TypeVar

from rootward.authority import catalog
from rootward.dnssec import signatures
from rootward.findings import content
from rootward.findings.errors import BogusError, Error, ZoneError
from rootward.server import primary
from rootward.server.link import Outcome, Request
from rootward.server.publisher import Publisher, report
from rootward.server.serve_config import Rules, ZoneRules
from rootward.server.tender import Tender, Traffic, complain, mark_if_expired
from rootward.store.store import Store
from rootward.store.version import About, Version
from rootward.validator.chain import Clock
from rootward.wire import message, names
from rootward.wire.message import NOTIFY, OPCODE, Rcode
from rootward.wire.records import Rrsig, Soa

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

    def _stored(self) -> list[About]:
        with self._store.view() as view:
            return [version.about for version in view.zones()]

    def _tender(self, apex: bytes, rules: ZoneRules) -> Tender:
        """A zone keeps its tender, and so its lock, when its rules change."""
        tender, on_change = self._tenders.get(apex), partial(self._on_change, apex)
        if tender is None or tender.publisher.rules is not rules:
            publisher = Publisher(self._store, apex, rules, self._state, self._clock)
            tender = self._tenders.setdefault(apex, Tender(publisher, self._traffic, on_change))
            tender.publisher = publisher
        return tender

    def _on_change(self, apex: bytes) -> None:
        if apex in self._tenders and self._tenders[apex].publisher.is_catalog:
            self._catalog_changed.set()

    async def load(self) -> bool:
        """Bring the store into line with the rules and the files. Gives whether there is anything to serve."""
        stored, self.failures = self._stored(), []
        by_source = {about.path: about for about in sorted(stored, key=lambda about: about.is_active) if about.path}
        by_source |= {about.apex: about for about in stored}
        named = {rules.apex for rules in self.rules.zones if rules.apex}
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
            await self._attempt(self._tender(apex, rules), _make_fit_to_serve)
        return any(
            not rules.path or self._tenders[apex].publisher.about().serial is not None for apex, rules in wanted.items()
        )

    def _overdue(self, members: dict[bytes, ZoneRules]) -> dict[bytes, ZoneRules]:
        """Those that have expired, or whose signatures have. The others need not hold up the start."""
        with self._store.view() as view:
            now, versions = self._clock(), filter(None, map(view.zone, members))
            return {version.apex: members[version.apex] for version in versions if _is_overdue(version, now)}

    async def _load_file(self, rules: ZoneRules, about: About | None, taken: set[bytes]) -> bytes | None:
        """Gives the zone's apex, if that is known."""
        apex = about.apex if about and (rules.apex or about.apex not in taken) else rules.apex
        if about and apex and primary.is_as_stored(about, rules):
            return apex
        try:
            loaded = await asyncio.to_thread(primary.read, rules)
            if not rules.apex and loaded.zone.apex.lower() in taken:
                raise ZoneError(content.ZONE_TWICE(loaded.zone.origin))
        except Exception as error:  # One zone's trouble stops nothing else.
            self.failures.append(error)
            if apex:
                complain(self._tender(apex, rules).publisher, error)
            elif isinstance(error, Error):
                report(str(rules.chosen.file), error.findings)
            elif isinstance(error, OSError):
                _log.error("%s: %s", error.filename, error.strerror)
            else:
                _log.error("%s: %r", rules.chosen.file, error)
            return apex
        apex = loaded.zone.apex.lower()
        is_loaded = await self._attempt(self._tender(apex, rules), lambda publisher: primary.load(publisher, loaded))
        about = self._tenders[apex].publisher.about()
        if is_loaded:
            _log.info("loaded %s serial %d", loaded.zone.origin, about.serial)
        return apex

    async def _attempt(self, tender: Tender, work: Callable[[Publisher], object]) -> bool:
        try:
            await tender.do(work)
        except Exception as error:  # One zone's trouble stops nothing else.
            self.failures.append(error)
            complain(tender.publisher, error)
            return False
        return True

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
                await self.load()
            except OSError as error:
                _log.error("cannot reload: %s", error)
            await self.start()
            await self._follow_catalogs()
            _log.info("reloaded")

    async def start(self) -> None:
        """Have every zone of a store that has been loaded looked after."""
        for about in self._stored():
            if about.is_active and (rules := self.rules.of(about)):
                tender = self._tender(about.apex, rules)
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
                await self._step(tender, self._produce(tender))

    async def _step(self, tender: Tender, work: Awaitable[Result]) -> Result | None:
        try:
            return await work
        except Exception as error:  # One catalog's trouble stops nothing else.
            complain(tender.publisher, error)
            if isinstance(error, OSError):
                asyncio.get_running_loop().call_later(_AFTER_FAILURE, self._catalog_changed.set)
            return None

    async def _produce(self, tender: Tender) -> None:
        publishers = [other.publisher for other in self._tenders.values()]
        members = [one.apex for one in publishers if not one.is_catalog and one.rules.chosen.in_catalog]

        def publish(publisher: Publisher) -> None:
            previous = publisher.current()
            zone = catalog.produce(publisher.apex, members, previous.serial if previous else int(self._clock()))
            publisher.publish(zone, previous, lambda _: None, owns_serial=True)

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
            self._tender(name, tender.publisher.rules).start()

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
    about, first = version.about, version.first_expiration()
    if about.serial is None or about.refreshed is None:
        return False
    return about.refreshed + Soa.from_wire(version.soa.rdatas[0]).expire <= now or (first is not None and first <= now)


def _make_fit_to_serve(publisher: Publisher) -> None:
    """After a long stop. A zone signed elsewhere is served as it is, with a warning if it has expired."""
    if publisher.rules.chosen.primaries:
        mark_if_expired(publisher)
    if publisher.about().signing and publisher.rules.chosen.sign is None:
        _log.warning("%s: it was signed here, and still is; only `sign = false` or --no-sign ends that", publisher.name)
    publisher.renew(only_expired=True)
    with publisher.store.view() as view:
        version = view.zone(publisher.apex)
        try:
            _check_first_expiry(version, int(publisher.clock())) if version else None
        except BogusError as error:
            report(publisher.name, [error.findings[0].as_warning()])


def _check_first_expiry(version: Version, now: int) -> None:
    for _, table, key in islice(version.expiries(), 1):
        for rrset in (table.get(key) or {}).values():
            for data in rrset.signatures:
                signatures.check_validity_period(rrset, Rrsig.from_wire(data), now)

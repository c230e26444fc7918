"""Make each new version of one zone: check it, sign it, verify it, and only then commit it.

Its methods block, and are called one at a time. They raise Error and OSError, and then the last version stays.
"""

import contextlib
import heapq
import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import islice, takewhile
from operator import itemgetter
from pathlib import Path

from msgspec import structs

from rootward.authority.search import apex_node
from rootward.custody import signing as custody
from rootward.findings import serving as faults
from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding, FindingLog
from rootward.legacy.dialects import has_old_signing
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers, available_cores
from rootward.rollover import gate
from rootward.server.serve_config import ZoneRules
from rootward.server.zone_signing import REPLACED, Review, Signing, ZoneKeys, source_apex, without_signing
from rootward.signer.content import check_change
from rootward.signer.reach import uncovered
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.signer.settings import next_serial
from rootward.signer.sign import Outcome, Previous, with_digest
from rootward.signer.sign_change import sign_change
from rootward.signer.sign_spans import own_data
from rootward.signer.verify_change import verify_change
from rootward.store.store import Store
from rootward.store.tables import StoredNodes
from rootward.store.version import About, Version
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import negative_ttl, serial_of, with_serial
from rootward.zone.nodes import Node, unpack
from rootward.zone.zone import Zone

Note = Callable[[Version], None]
"""Writes down, in the same transaction, where a version came from."""

_log = logging.getLogger(__name__)
_FEW = 2000
"""Past this many names, signing on all cores is quicker than a change in place."""
_RENEWED_AT_ONCE = 200
_CHECK_KEYS_EVERY = 10
_SAY_AGAIN_AFTER = 6 * times.HOUR


class Publisher:
    def __init__(self, store: Store, apex: bytes, rules: ZoneRules, state: Path, clock: Clock) -> None:
        self.store, self.apex, self.rules, self.clock = store, apex, rules, clock
        self.name, self._key = names.to_text(apex), names.sort_key(apex)
        self.is_catalog = bool(rules.chosen.catalog) and rules.apex == apex
        self._keys = ZoneKeys(apex, rules, state, clock)
        self._is_refused = False
        self._said: dict[str, float] = {}

    def about(self) -> About:
        with self.store.view() as view:
            return version.about if (version := view.zone(self.apex)) else About(self.apex, 0)

    def current(self) -> Zone | None:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return version.snapshot() if version and version.about.serial is not None else None

    def note(self, note: Note) -> None:
        with self.store.change(self.clock()) as change:
            note(change.edit(self.apex))

    def signs(self, source: Zone | None = None) -> bool:
        """A zone that was signed here goes on being signed unless that is turned off, since its DS may be out."""
        if self.is_catalog:
            return False
        if self.rules.chosen.sign is not None:
            return self.rules.chosen.sign
        return bool(self.about().signing) and not (source and is_signed(source.apex_node()))

    def publish(self, source: Zone, previous: Zone | None, note: Note, *, owns_serial: bool = False) -> None:
        """Unless it signs or `owns_serial`, the source is served exactly as it is."""
        if self.signs(source):
            if (modern := modernised(source)) is not source:
                report(self.name, modern.findings[-1:])
            self._publish_signed(modern, previous, note)
            return
        if self.about().signing:
            state = self._keys.folder.read().state
            _refuse_errors(gate.check_ds(self.apex, self.name, gate.layout_of(source), state))
        if previous and not times.serial_lt(previous.serial, source.serial):
            if owns_serial:
                is_same = _is_same(previous, _numbered(source, previous.serial))
                serial = next_serial("keep", source.serial, previous.serial, int(self.clock()))
                source = previous if is_same else _numbered(source, serial)
            elif not _is_same(previous, source):
                fault = faults.SERIAL_NOT_RAISED(self.name, "SOA", serial=source.serial, before=previous.serial)
                report(self.name, [fault])
        self._replace(source, source, b"", note)

    def _publish_signed(self, source: Zone, previous: Zone | None, note: Note) -> None:
        about = self.about()
        with self._keys.reviewed(source, previous, about.longest_ttl) as review:
            is_alike = bool(review.digest) and review.digest == about.signing
            changes = _differences(previous, source) if previous and is_alike else None
            if previous is None or changes is None or len(changes) > _FEW:
                self._sign_whole(review, source, previous, note)
                return
            self._confirm(review)
        with self.store.change(self.clock()) as change:
            version = change.edit(self.apex)
            if changes or times.serial_lt(previous.serial, source.serial):
                made = {rtype: rrset for rtype, rrset in previous.apex_node().items() if rtype in REPLACED}
                for key, node in changes.items():
                    version.nodes.put(key, node)
                version.nodes.put(self._key, source_apex(source.apex_node()) | made)
                self.finish(version, self._keys.signing())
            _note_source(version, source, review.digest, note)

    def _sign_whole(self, review: Review, source: Zone, previous: Zone | None, note: Note) -> None:
        def replace(outcome: Outcome) -> None:
            def noted(version: Version) -> None:
                version.about.longest_ttl = outcome.longest_ttl
                note(version)

            is_same = previous and not review.digest and _is_same(previous, _numbered(outcome.zone, previous.serial))
            self._replace(previous if previous and is_same else outcome.zone, source, review.digest, noted)

        run, earlier = review.run, Previous(previous, bool(self.about().signing)) if previous else None
        with Workers(available_cores()) as workers:
            run.sign(source, earlier, workers, replace)
        self._tell(run)

    def _confirm(self, review: Review) -> None:
        with self.store.view() as view:
            if not (version := view.zone(self.apex)):
                return
            served, ttl, first = Zone.of_apex(apex_node(version)), version.about.longest_ttl, version.first_expiration()
        review.run.confirm(served, ttl, first or 0)
        self._tell(review.run)

    def _tell(self, run: custody.Signing) -> None:
        for key in run.made:
            _log.info(
                "%s: made key %d in %s; keep that folder secret, and back it up",
                self.name,
                key.tag,
                self._keys.folder.path,
            )
        for change in run.changes:
            _log.info("%s: this version's step: %s", self.name, change)
        for key in run.for_the_parent if run.is_news_for_parent else ():
            _log.info("give this DS to the registrar: %s", key.ds())
        if run.is_news_for_parent and (until := run.unsigned_until):
            words = "%s: if it was live unsigned, caches may hold that until %s: add no DS before"
            _log.info(words, self.name, times.describe_moment(until))
        report(self.name, [warning for warning in run.warnings if self.is_worth_saying(str(warning))])

    def is_worth_saying(self, words: str) -> bool:
        """A trouble that lasts is logged a few times a day, and not at each review or retry."""
        now = self.clock()
        self._said = {said: when for said, when in self._said.items() if 0 <= now - when < _SAY_AGAIN_AFTER}
        is_new = words not in self._said
        self._said.setdefault(words, now)
        return is_new

    def _replace(self, zone: Zone, source: Zone, digest: bytes, note: Note) -> None:
        with self.store.change(self.clock()) as change:
            version = change.edit(self.apex)
            version.replace_with(zone)
            _note_source(version, source, digest, note)

    def needs_review(self) -> bool:
        return self._keys.seconds_left <= 0 and bool(self.about().signing)

    def signing(self) -> Signing | None:
        """For a change in place. If other keys or settings are now in force, the whole zone is signed first."""
        if not self.about().signing:
            return None
        if self._keys.seconds_left <= 0:
            self._review()
        return self._keys.signing()

    def _review(self, *, is_whole: bool = False) -> None:
        with self.store.view() as view:
            if not (version := view.zone(self.apex)):
                return
            about, published = version.about, apex_node(version)
        source, was_refused, self._is_refused = (
            Zone.of_apex(source_apex(published, about.given)),
            self._is_refused,
            True,
        )
        with self._keys.reviewed(source, Zone.of_apex(published), about.longest_ttl) as review:
            if (is_whole or review.digest != about.signing) and (previous := self.current()):
                self._sign_whole(review, without_signing(previous, about.given), previous, lambda _: None)
            else:
                self._confirm(review)
        self._is_refused = False
        if was_refused:
            self._said = {words: when for words, when in self._said.items() if words in map(str, review.run.warnings)}
            self.note_refusal("")

    def note_refusal(self, code: str) -> None:
        """For the metrics."""

        def note(version: Version) -> None:
            version.about.refusal = code

        if (about := self.about()).number and about.refusal != code:
            with contextlib.suppress(OSError):
                self.note(note)

    def finish(self, version: Version, signing: Signing | None) -> None:
        """Make what has been put into a sound version, with a higher serial."""
        for key, node in uncovered(version):
            version.nodes.put(key, node)
        _refuse_errors(check_change(version))
        apex, now = version.nodes.get(self._key) or {}, int(self.clock())
        serial = next_serial("keep", serial_of(apex[rtypes.SOA]), version.about.serial, now)
        version.nodes.put(self._key, apex | {rtypes.SOA: with_serial(apex[rtypes.SOA], serial)})
        if signing:
            sign_change(version, signing.plan, structs.replace(signing.denial, ttl=negative_ttl(apex[rtypes.SOA])))
        if rtypes.ZONEMD in apex:
            version.nodes.put(self._key, with_digest(version.snapshot(), signing.plan if signing else None).apex_node())
        if signing:
            _refuse_errors(verify_change(version, now))
            ttls = (
                r.ttl for key in version.nodes.touched for r in (version.nodes.get(key) or {}).values() if r.signatures
            )
            version.about.longest_ttl = max([version.about.longest_ttl, *ttls])

    def renew(self, *, only_expired: bool = False) -> float:
        """Renew some of the signatures that are due, and give the seconds until it should be called again."""
        signing = self.signing()
        if signing is None:
            return _CHECK_KEYS_EVERY
        timing = signing.plan.timing
        with self.store.view() as view:
            version = view.zone(self.apex)
            first = next((entry[0] for entry in self._renewable(version, signing)), None) if version else None
        if (first := first or timing.expiration) <= timing.now:
            self._review(is_whole=True)
        elif first <= timing.now + timing.refresh and not only_expired:
            with self.store.change(timing.now) as change:
                version = change.edit(self.apex)
                due = takewhile(
                    lambda entry: entry[0] <= timing.now + timing.refresh, self._renewable(version, signing)
                )
                for _, table, key in list(islice(due, _RENEWED_AT_ONCE)):
                    table.put(key, table.get(key) or {})
                self.finish(version, signing)
        return max(min(_CHECK_KEYS_EVERY, self._keys.seconds_left, first - timing.refresh - self.clock()), 0)

    def _renewable(self, version: Version, signing: Signing) -> Iterator[tuple[int, StoredNodes, bytes]]:
        """By expiry. An offline key's signatures cannot be renewed here, so the apex goes by its others."""
        if not signing.plan.keyring.presigned:
            return version.expiries()
        own = [
            data
            for rtype, rrset in apex_node(version).items()
            if rtype not in KEY_SET_TYPES
            for data in rrset.signatures
        ]
        first = min(times.unwrap(Rrsig.from_wire(data).expiration, signing.plan.timing.now) for data in own)
        others = (entry for entry in version.expiries() if entry[2] != self._key)
        return heapq.merge([(first, version.nodes, self._key)], others, key=itemgetter(0))


def is_signed(apex: Node) -> bool:
    return bool(apex[rtypes.SOA].signatures) or has_old_signing(apex)


def report(name: str, findings: Iterable[Finding]) -> None:
    for finding in findings:
        more = f" (and {finding.count - 1:,} more like it)" if finding.count > 1 else ""
        level = logging.ERROR if finding.is_error else logging.WARNING
        _log.log(level, "%s: %s%s Fix: %s [%s]", finding.code, finding, more, finding.fix, name)


def _refuse_errors(findings: Iterable[Finding]) -> None:
    if errors := FindingLog(finding for finding in findings if finding.is_error).folded():
        raise ZoneError(*errors)


def _note_source(version: Version, source: Zone, digest: bytes, note: Note) -> None:
    apex = own_data(source.apex_node())
    version.about.signing, version.about.given = digest, [apex[rtype] for rtype in REPLACED if digest and rtype in apex]
    version.about.refusal = ""
    note(version)


def _numbered(zone: Zone, serial: int) -> Zone:
    return with_digest(zone.with_apex_rrset(with_serial(zone.apex_node()[rtypes.SOA], serial)), None)


def _is_same(old: Zone, new: Zone) -> bool:
    return old.nodes.packed == new.nodes.packed and old.hashed.packed == new.hashed.packed


def _differences(old: Zone, new: Zone) -> dict[bytes, Node]:
    """The new nodes whose data differs, apart from the serial and from all that signing makes."""
    apexes = [source_apex(zone.apex_node()) for zone in (old, new)]
    first, second = (apex | {rtypes.SOA: with_serial(apex[rtypes.SOA], 0)} for apex in apexes)
    changes, held = {} if first == second else {new.nodes.keys[0]: apexes[1]}, dict(islice(old.nodes, 1, None))
    for key, packed in islice(new.nodes, 1, None):
        if (before := held.pop(key, None)) != packed:
            node = own_data(unpack(packed))
            changes |= {key: node} if node != (own_data(unpack(before)) if before else {}) else {}
    return changes | {key: {} for key in held}

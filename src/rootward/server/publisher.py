"""Make each new version of one zone: check it, sign it, verify it, and only then commit it.

Its methods block, and are called one at a time. They raise Error and OSError, and then the last version stays.
"""

import contextlib
import heapq
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, takewhile
from operator import itemgetter
from pathlib import Path

from msgspec import structs

from rootward.authority.search import apex_node
from rootward.custody import prepublication, renewal
from rootward.custody.history import History
from rootward.custody.prepublication import Requirements, SignatureLife, enforce
from rootward.findings import publishing, rollover
from rootward.findings import serving as faults
from rootward.findings import signing as signing_faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.legacy.dialects import has_old_signing
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers, available_cores
from rootward.server import signature_times
from rootward.server.serve_config import ZoneRules
from rootward.server.zone_history import ZoneHistory
from rootward.server.zone_log import ZoneLog
from rootward.server.zone_signing import (
    REPLACED,
    KeysUnusable,
    Review,
    Signing,
    ZoneKeys,
    key_folder,
    source_apex,
    without_signing,
)
from rootward.signer.reach import reach, uncovered
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.signer.settings import Settings, next_serial
from rootward.signer.sign import Outcome, Previous, sign_with, with_digest
from rootward.signer.sign_change import sign_change
from rootward.signer.sign_spans import own_data
from rootward.signer.verify_change import verify_change
from rootward.store.store import Store
from rootward.store.tables import StoredNodes
from rootward.store.version import About, Version
from rootward.validator.chain import Clock
from rootward.wire import names, rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import RRset, negative_ttl, serial_of, with_serial
from rootward.zone.nodes import Node, rrsets_of, unpack
from rootward.zone.spans import standing_of
from rootward.zone.zone import Zone

Note = Callable[[Version], None]
"""Writes down, in the same transaction, where a version came from."""

_log = logging.getLogger(__name__)
_FEW = 2000
"""Past this many names, signing on all cores is quicker than a change in place."""
_RENEWED_AT_ONCE = 200
_CHECK_KEYS_EVERY = 10
_CHECK_CLOCK_EVERY = 10 * times.MINUTE


class Publisher:
    def __init__(self, store: Store, apex: bytes, rules: ZoneRules, state: Path, clock: Clock) -> None:
        self.store, self.apex, self.clock, self._state = store, apex, clock, state
        self.name, self._key = names.to_text(apex), names.sort_key(apex)
        self.log = ZoneLog(self.name, clock)
        self._open_keys(rules)
        self.follow(rules)

    def _open_keys(self, rules: ZoneRules) -> None:
        self._keys = ZoneKeys(key_folder(self.apex, rules, self._state), rules, self.clock)
        self.history = ZoneHistory(self._keys.folder, self.clock, self._keys.writing_history, self.log.report_once)

    def follow(self, rules: ZoneRules) -> None:
        """Take new rules. The keys that are in use stay at hand, in case their folder is at fault."""
        self.rules = rules
        self.is_catalog = bool(rules.chosen.catalog) and rules.apex == self.apex
        if key_folder(self.apex, rules, self._state).path != self._keys.folder.path:
            self._open_keys(rules)
        self._keys.follow(rules)

    def about(self) -> About:
        with self.store.view() as view:
            return version.about if (version := view.zone(self.apex)) else About(self.apex, 0)

    def current(self) -> Zone | None:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return version.snapshot() if version and version.about.serial is not None else None

    def outline(self) -> Zone | None:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return version.outline() if version and version.about.serial is not None else None

    def note(self, note: Note) -> None:
        with self.store.change(self.clock()) as change:
            note(change.edit(self.apex))

    def was_signed_here(self) -> bool:
        """By the store, or by the history if the store is new."""
        if self.about().signing:
            return True
        served = history.served if (history := self.history.read_if_valid()) else None
        return served is not None and served.is_signer and served.is_secondary == bool(self.rules.chosen.primaries)

    def signs(self, source: Zone | None = None) -> bool:
        """A zone that was signed here goes on being signed until that is turned off, and its DS has gone."""
        wanted = self.rules.chosen.sign
        if self.is_catalog or wanted:
            return not self.is_catalog
        if (source and is_signed(source.apex_node())) or not self.was_signed_here():
            return False
        return wanted is None or self.why_it_stays_signed() is not None

    def why_it_stays_signed(self) -> Finding | None:
        """For a zone whose signing has been turned off in the configuration."""
        try:
            history = self.history.read()
        except (Error, OSError) as error:
            return renewal.as_findings(self.name, error)[0]
        now = int(self.clock())
        if history and history.state.key_sets:
            if history.ds_may_be_out(now, self._keys.policy_file().policy):
                return publishing.DS_STILL_OUT(self.name, "DNSKEY", evidence=prepublication.describe_ds(history))
        elif (served := self.outline()) and (life := SignatureLife.of(served, now)) and now <= life.expiration:
            return publishing.HISTORY_MISSING(self.name, "DNSKEY", folder=self._keys.folder.path)
        return None

    def needs_signatures(self) -> bool:
        """Whether the history shows that a DS has been seen, or that a server has since given out a signed version."""
        history = self.history.read_if_valid()
        if history is None:
            return False
        layouts = history.served.layouts if history.served else ()
        return history.has_seen_ds or any(layout.published for layout in layouts)

    def requirements(self) -> Requirements:
        chosen = self.rules.chosen
        return Requirements(
            must_suit_secondaries=self.rules.must_suit_secondaries,
            refuses_shrink=self.rules.choices.refuses_shrink(self._keys.policy_file()),
            verifies=bool(chosen.verify) and not self.is_catalog,
            anchors=self.rules.anchors_of(self.apex),
            is_catalog=self.is_catalog,
            follows_primary=bool(chosen.primaries),
            may_go_unsigned=chosen.sign is False,
        )

    def publish(self, source: Zone, previous: Zone | None, note: Note, *, owns_serial: bool = False) -> None:
        """Every whole version from a file, a primary or a catalog comes here.

        Unless it signs or `owns_serial`, the source is served exactly as it is.
        """
        signs = self.signs(source)
        self._check_content(source, previous, signs=signs)
        if signs:
            if (modern := modernised(source)) is not source:
                self.log.report(modern.findings[-1:])
            self._publish_signed(modern, previous, note)
        else:
            self._publish_as_given(source, previous, note, owns_serial=owns_serial)
        self.history.note_refusal("")

    def sign_stored_version(self) -> None:
        """For an unsigned version that stays because its file is rejected, although the zone is now to be signed."""
        stored = self.current()
        if stored and not is_signed(stored.apex_node()) and self.signs(stored):
            self._publish_signed(stored, stored, _no_note)

    def _check_content(self, source: Zone, previous: Zone | None, *, signs: bool) -> None:
        required = self.requirements()
        if required.verifies and self.rules.path and (signs or not can_be_verified(source, required)):
            # `verify` may be a default that was meant for other zones. What is signed here is verified in any case.
            required = replace(required, verifies=False)
            self.log.report([] if signs else [signing_faults.ZONE_UNSIGNED(self.name, "DNSKEY").as_warning()])
        if has_old_signing(source.apex_node()) and not signs and self.rules.chosen.suit_secondaries is None:
            required = replace(required, must_suit_secondaries=False)  # Its secondaries must know its dialect anyway.
        with Workers(available_cores()) as workers:
            findings = prepublication.check_content(source, previous, required, int(self.clock()), workers)
            self.log.report(enforce(findings))

    def check_chain(self, zone: Zone, last: Zone | None) -> None:
        """For a version that is served as it came."""
        if self.is_catalog:
            return
        is_going_unsigned = not is_signed(zone.apex_node()) and (last is None or is_signed(last.apex_node()))
        history = self.history.read() if is_going_unsigned else self.history.read_if_valid()
        policy, now = self._keys.policy_file().policy, int(self.clock())
        findings = prepublication.check_given_chain(zone, last, history, policy, self.requirements(), now)
        self.log.report_once(*enforce(findings))

    def _publish_as_given(self, source: Zone, previous: Zone | None, note: Note, *, owns_serial: bool) -> None:
        self.check_chain(source, previous)
        ends_signing = not self.is_catalog and self.was_signed_here()
        if owns_serial:
            source = self._with_own_serial(source, previous)
        else:
            self._check_serial(source, previous)
        self._replace(source, source, b"", note)
        if ends_signing:
            ttl = None if is_signed(source.apex_node()) else max(rrset.ttl for rrset in rrsets_of(source.nodes.packed))
            self.history.note_end_of_signing(self._keys.policy_file().policy, ttl)
        if self.rules.path:
            self.history.note_loaded(source, self._keys.policy_file().policy)

    def _with_own_serial(self, source: Zone, previous: Zone | None) -> Zone:
        """The version that is served stays, if the source has neither other records nor a higher serial."""
        if previous and not times.serial_lt(previous.serial, source.serial):
            is_same = _is_same(previous, _numbered(source, previous.serial))
            if is_same and not self.history.is_ahead_of(previous.serial):
                return previous
        now = int(self.clock())
        mode = "unixtime" if self.is_catalog else "keep"
        serial = next_serial(mode, source.serial, previous.serial if previous else None, now)
        serial = self.history.claim_serial(serial, 0, is_signed=False)
        return source if serial == source.serial else _numbered(source, serial)

    def _check_serial(self, source: Zone, previous: Zone | None) -> None:
        """The source's serial is obeyed, with a warning if secondaries will pass it over."""
        history = self.history.read_if_valid()
        if previous and not times.serial_lt(previous.serial, source.serial):
            before = None if _is_same(previous, source) else previous.serial
        else:
            before = _higher_serial_in(history, source.serial)
        if before is not None:
            self.log.report([faults.SERIAL_NOT_RAISED(self.name, "SOA", serial=source.serial, before=before)])

    def _publish_signed(self, source: Zone, previous: Zone | None, note: Note) -> None:
        about = self.about()
        changes = _differences(previous, source) if previous and about.signing else None
        is_small = changes is not None and len(changes) <= _FEW
        try:
            with self._keys.reviewed(source, previous, about.longest_ttl) as review:
                if not is_small or self._is_outdated(review, about):
                    self._sign_whole(review, source, previous, note)
                    return
                self._confirm(review)
        except KeysUnusable as fault:
            if previous is None or not about.signing or _given_in(source) != about.given:
                raise
            settings = self._stand_still(fault)
            if not is_small or self._has_wrong_times(settings):
                self._sign_with_standing_keys(settings, source, previous, note)
                return
        if previous and changes is not None:
            self._edit_in_place(source, previous.serial, changes, note)

    def _edit_in_place(self, source: Zone, serial: int, changes: dict[bytes, Node], note: Note) -> None:
        is_new = changes or times.serial_lt(serial, source.serial) or self.history.is_ahead_of(serial)
        with self.store.change(self.clock()) as change:
            version = change.edit(self.apex)
            if is_new:
                made = {rtype: rrset for rtype, rrset in apex_node(version).items() if rtype in REPLACED}
                for key, node in changes.items():
                    version.nodes.put(key, node)
                version.nodes.put(self._key, source_apex(source.apex_node()) | made)
                self.finish(version, self._keys.signing())
            _note_source(version, source, version.about.signing, note)

    def _is_outdated(self, review: Review, about: About) -> bool:
        """Whether the whole zone must be signed again."""
        return review.digest != about.signing or self._has_wrong_times(review.run.settings)

    def _has_wrong_times(self, settings: Settings) -> bool:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return version is not None and signature_times.could_not_be_made_now(version, settings.timing)

    def _sign_whole(self, review: Review, source: Zone, previous: Zone | None, note: Note) -> None:
        def commit(outcome: Outcome) -> None:
            if previous and self._is_unsigned_as_before(review, previous, outcome.zone):
                outcome.zone = previous
            self._commit_signed(outcome, source, review.digest, note)

        earlier = Previous(previous, bool(self.about().signing)) if previous else None
        with Workers(available_cores()) as workers:
            review.run.sign(source, earlier, workers, commit)
        self._end_review(review)

    @staticmethod
    def _is_unsigned_as_before(review: Review, previous: Zone, zone: Zone) -> bool:
        last_serial = review.run.settings.last_serial
        is_latest = last_serial is None or not times.serial_lt(previous.serial, last_serial)
        return not review.digest and is_latest and _is_same(previous, _numbered(zone, previous.serial))

    def _sign_with_standing_keys(self, settings: Settings, source: Zone, previous: Zone, note: Note) -> None:
        if signing := self._keys.signing():
            longest_ttl = max(rrset.ttl for rrset in rrsets_of(source.nodes.packed))
            serial = self.history.claim_serial(
                settings.serial_for(source.serial, previous.serial), longest_ttl, is_signed=True
            )
            settings = replace(settings, last_serial=times.to_serial(serial - 1))
            with Workers(available_cores()) as workers:
                outcome = sign_with(source, signing.plan.keyring, settings, workers, Previous(previous, True))
            about = self.about()
            outcome.longest_ttl = max(outcome.longest_ttl, about.longest_ttl)
            self._commit_signed(outcome, source, about.signing, note)

    def _commit_signed(self, outcome: Outcome, source: Zone, digest: bytes, note: Note) -> None:
        def noted(version: Version) -> None:
            version.about.longest_ttl = outcome.longest_ttl
            note(version)

        self._replace(outcome.zone, source, digest, noted)

    def _confirm(self, review: Review) -> None:
        with self.store.view() as view:
            if not (version := view.zone(self.apex)):
                return
            served, ttl, first = version.outline(), version.about.longest_ttl, version.first_expiration()
        review.run.confirm(served, ttl, first or 0)
        self._end_review(review)

    def _end_review(self, review: Review) -> None:
        if self.about().key_fault:
            self._note_key_fault("")
            self.log.forget()
            _log.info("%s: its policy and its keys are in order again", self.name)
        self.log.tell_of_keys(review.run, self._keys.folder.path)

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
        """Take the keys' next step. If a fault prevents that, they stand still and go on signing."""
        about, served = self.about(), self.outline()
        if served is None:
            return
        source = Zone.of_apex(source_apex(served.apex_node(), about.given))
        try:
            with self._keys.reviewed(source, served, about.longest_ttl) as review:
                if (is_whole or self._is_outdated(review, about)) and (previous := self.current()):
                    self._sign_whole(review, without_signing(previous, about.given), previous, _no_note)
                else:
                    self._confirm(review)
        except renewal.FAULTS as fault:
            settings = self._stand_still(fault)
            if (is_whole or self._has_wrong_times(settings)) and (previous := self.current()):
                self._sign_with_standing_keys(settings, without_signing(previous, about.given), previous, _no_note)
        self.catch_up_with_history()

    def _stand_still(self, fault: Exception) -> Settings:
        """Raises the fault again if the keys of the version that is served are not at hand either."""
        findings = renewal.as_findings(self.name, fault)
        self._note_key_fault(findings[0].code)
        self.history.note_key_fault(str(findings[0]))
        served = self.outline()
        settings = self._keys.stand_still(served) if served else None
        if settings is None:
            raise fault
        self.log.report_once(*findings, rollover.KEYS_STAND_STILL(self.name, "DNSKEY"))
        return settings

    def _note_key_fault(self, code: str) -> None:
        def note(version: Version) -> None:
            version.about.key_fault = code

        if self.about().key_fault != code:
            with contextlib.suppress(OSError):
                self.note(note)

    def catch_up_with_history(self) -> None:
        """If a higher serial has gone out than is served, publish the same records above it."""
        about, signing = self.about(), self._keys.signing()
        if about.serial is not None and bool(signing) == bool(about.signing) and self.history.is_ahead_of(about.serial):
            with self.store.change(self.clock()) as change:
                self.finish(change.edit(self.apex), signing)

    def note_refusal(self, finding: Finding | None) -> None:
        """Why the last version from the file or the primaries was rejected, for the metrics and for `status`."""
        code, cause = (finding.code, str(finding)) if finding else ("", "")

        def note(version: Version) -> None:
            version.about.refusal, version.about.refusal_cause = code, cause
            if finding:
                version.about.stamps = []  # The next reload tries the file again.

        if self.about().refusal_cause != cause or self.about().refusal != code:
            with contextlib.suppress(OSError):
                self.note(note)
            self.history.note_refusal(cause)

    def check_change(self, version: Version) -> None:
        """Every change in place from an update or a primary comes here, before it is finished."""
        for key, node in uncovered(version):
            version.nodes.put(key, node)
        findings = prepublication.check_changed_content(version, self.name, self.requirements())
        self.log.report_once(*(finding for finding in enforce(findings) if finding.code == publishing.ZONE_SHRANK.code))

    def finish(self, version: Version, signing: Signing | None) -> None:
        """Make what has been put into a whole version, with a higher serial."""
        apex, now, about = apex_node(version), int(self.clock()), version.about
        is_soa_touched = self._key in version.nodes.touched
        if signing:
            about.longest_ttl = max(about.longest_ttl, _longest_touched_ttl(version))
        serial = next_serial("keep", serial_of(apex[rtypes.SOA]), about.serial, now)
        serial = self.history.claim_serial(serial, about.longest_ttl if signing else 0, is_signed=bool(signing))
        version.nodes.put(self._key, apex | {rtypes.SOA: with_serial(apex[rtypes.SOA], serial)})
        if signing:
            sign_change(version, signing.plan, structs.replace(signing.denial, ttl=negative_ttl(apex[rtypes.SOA])))
        if rtypes.ZONEMD in apex:
            version.nodes.put(self._key, with_digest(version.snapshot(), signing.plan if signing else None).apex_node())
        if signing:
            enforce(verify_change(version, now))
        if signing and is_soa_touched:
            self.log.report_once(*prepublication.check_soa_expiry(version.outline(), now))

    def needs_watching(self) -> bool:
        with self.store.view() as view:
            version = view.zone(self.apex)
            return self.history.has_reserved or (version is not None and version.first_expiration() is not None)

    def watch(self) -> float:
        """Judge what is served by the clock, and give the seconds until it should be called again."""
        now = int(self.clock())
        with self.store.view() as view:
            if not (version := view.zone(self.apex)) or (serial := version.about.serial) is None:
                return times.DAY
            about, (fault, changes_at) = version.about, signature_times.judge(version, now)
        if fault and (fault.is_error or about.key_fault or not about.signing):
            self.log.report_once(fault if about.signing else fault.as_warning(), subject=f"{fault.code} {serial}")
        self.history.release_when_quiet(serial)
        if self.history.has_reserved:
            return _CHECK_KEYS_EVERY
        if fault is None and changes_at is None:
            return times.DAY
        return min(_CHECK_CLOCK_EVERY, changes_at - now if changes_at else times.DAY)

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


def can_be_verified(source: Zone, required: Requirements) -> bool:
    apex = source.apex_node()
    return bool(required.anchors) or is_signed(apex) or rtypes.DNSKEY in apex or rtypes.ZONEMD in apex


def _higher_serial_in(history: History | None, serial: int) -> int | None:
    recorded = history.serial if history else None
    return recorded if recorded is not None and times.serial_lt(serial, recorded) else None


def _longest_touched_ttl(version: Version) -> int:
    """Of the RRsets that will be signed at the names that a change reaches."""
    longest = 0
    for key in reach(version):
        node = version.nodes.get(key) or {}
        if any(rrset.ttl > version.about.longest_ttl for rrset in node.values()):
            own_types = standing_of(version, key, node).own_types
            longest = max([longest, *(rrset.ttl for rtype, rrset in node.items() if rtype in own_types)])
    return longest


def _no_note(_: Version) -> None:
    """For a version that comes from no new source."""


def _given_in(source: Zone) -> list[RRset]:
    """Those of its apex RRsets that signing replaces."""
    apex = own_data(source.apex_node())
    return [apex[rtype] for rtype in REPLACED if rtype in apex]


def _note_source(version: Version, source: Zone, digest: bytes, note: Note) -> None:
    version.about.signing = digest
    version.about.given = _given_in(source) if digest else []
    if not digest:
        version.about.key_fault = ""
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

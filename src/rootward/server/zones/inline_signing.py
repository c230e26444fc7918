"""Inline signing of one zone: new versions, the keys' steps, and renewals. A fault in the keys stops only their steps.

Its methods block, and are called one at a time. They raise Error and OSError, and then the last version stays.
"""

import contextlib
import heapq
import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, takewhile
from operator import itemgetter

from msgspec import structs

from rootward.authoritative.search import apex_node
from rootward.dnssec.affected_names import affected_names
from rootward.dnssec.denial_chain import own_data
from rootward.findings import rollover
from rootward.keymgr import prepublication, renewal
from rootward.keymgr.prepublication import enforce
from rootward.parallel import Workers, available_cores
from rootward.server.zones import signature_times
from rootward.server.zones.stored_zone import (
    Note,
    StoredZone,
    given_in,
    has_same_records,
    no_note,
    note_source,
    renumbered,
)
from rootward.server.zones.zone_history import ZoneHistory
from rootward.server.zones.zone_keys import (
    REPLACED,
    KeysUnusable,
    Review,
    Signing,
    ZoneKeys,
    source_apex,
    without_signing,
)
from rootward.server.zones.zone_log import ZoneLog
from rootward.signer.rrsets import KEY_SET_TYPES
from rootward.signer.settings import Settings, next_serial
from rootward.signer.sign import Outcome, Previous, sign_with, with_digest
from rootward.signer.sign_change import sign_change
from rootward.store.tables import StoredNodes
from rootward.store.version import Version, ZoneMetadata
from rootward.wire import names, rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import negative_ttl, serial_of, with_serial
from rootward.zone.nodes import Node, rrsets_of, unpack
from rootward.zone.spans import role_of
from rootward.zone.zone import Zone
from rootward.zonecheck.verify_change import verify_change

_logger = logging.getLogger(__name__)
_FEW = 2000
"""Past this many names, signing on all cores is quicker than a change in place."""
_RENEWED_AT_ONCE = 200
_CHECK_KEYS_EVERY = 10


class InlineSigner:
    """It also finishes the changes to a zone that is not signed, which need only their serial."""

    def __init__(self, zone: StoredZone, keys: ZoneKeys, history: ZoneHistory, log: ZoneLog) -> None:
        self._zone = zone
        self._keys = keys
        self._history = history
        self._log = log
        self._apex_key = names.sort_key(zone.apex)
        self._has_caught_up = False

    def publish(self, source: Zone, previous: Zone | None, note: Note) -> None:
        """Sign a new source: only what has changed, if the keys stay the same and that is little."""
        metadata = self._zone.metadata()
        changes = _differences(previous, source) if previous and metadata.signing else None
        is_small = changes is not None and len(changes) <= _FEW
        try:
            with self._keys.reviewed(source, previous, metadata.longest_ttl) as review:
                if not is_small or self._is_outdated(review, metadata):
                    self._sign_whole(review, source, previous, note)
                    return
                self._confirm(review)
        except KeysUnusable as fault:
            if previous is None or not metadata.signing or given_in(source) != metadata.given:
                raise
            settings = self._stand_still(fault)
            if not is_small or self._has_wrong_times(settings):
                self._sign_with_standing_keys(settings, source, previous, note)
                return
        if previous and changes is not None:
            self._edit_in_place(source, previous.serial, changes, note)

    def _edit_in_place(self, source: Zone, serial: int, changes: dict[bytes, Node], note: Note) -> None:
        is_new = changes or times.serial_lt(serial, source.serial) or self._history.is_ahead_of(serial)
        with self._zone.store.change(self._zone.clock()) as change:
            version = change.edit(self._zone.apex)
            if is_new:
                made = {rtype: rrset for rtype, rrset in apex_node(version).items() if rtype in REPLACED}
                for key, node in changes.items():
                    version.nodes.put(key, node)
                version.nodes.put(self._apex_key, source_apex(source.apex_node()) | made)
                self.finish(version, self._keys.signing())
            note_source(version, source, version.metadata.signing, note)

    def _is_outdated(self, review: Review, metadata: ZoneMetadata) -> bool:
        """Whether the whole zone must be signed again."""
        return review.digest != metadata.signing or self._has_wrong_times(review.run.settings)

    def _has_wrong_times(self, settings: Settings) -> bool:
        with self._zone.store.view() as view:
            version = view.zone(self._zone.apex)
            return version is not None and signature_times.could_not_be_made_now(version, settings.timing)

    def _sign_whole(self, review: Review, source: Zone, previous: Zone | None, note: Note) -> None:
        def commit(outcome: Outcome) -> None:
            if previous and self._is_unsigned_as_before(review, previous, outcome.zone):
                outcome.zone = previous
            self._commit_signed(outcome, source, review.digest, note)

        earlier = Previous(previous, bool(self._zone.metadata().signing)) if previous else None
        with Workers(available_cores()) as workers:
            review.run.sign(source, earlier, workers, commit)
        self._end_review(review)

    @staticmethod
    def _is_unsigned_as_before(review: Review, previous: Zone, zone: Zone) -> bool:
        last_serial = review.run.settings.last_serial
        is_latest = last_serial is None or not times.serial_lt(previous.serial, last_serial)
        return not review.digest and is_latest and has_same_records(previous, renumbered(zone, previous.serial))

    def _sign_with_standing_keys(self, settings: Settings, source: Zone, previous: Zone, note: Note) -> None:
        if signing := self._keys.signing():
            longest_ttl = max(rrset.ttl for rrset in rrsets_of(source.nodes.packed))
            serial = self._history.claim_serial(
                settings.serial_for(source.serial, previous.serial), longest_ttl, is_signed=True
            )
            settings = replace(settings, last_serial=times.to_serial(serial - 1))
            with Workers(available_cores()) as workers:
                outcome = sign_with(source, signing.plan.keyring, settings, workers, Previous(previous, True))
            metadata = self._zone.metadata()
            outcome.longest_ttl = max(outcome.longest_ttl, metadata.longest_ttl)
            self._commit_signed(outcome, source, metadata.signing, note)

    def _commit_signed(self, outcome: Outcome, source: Zone, digest: bytes, note: Note) -> None:
        def noted(version: Version) -> None:
            version.metadata.longest_ttl = outcome.longest_ttl
            note(version)

        self._zone.replace_with(outcome.zone, source, digest, noted)

    def _confirm(self, review: Review) -> None:
        with self._zone.store.view() as view:
            if not (version := view.zone(self._zone.apex)):
                return
            served, ttl, first = version.outline(), version.metadata.longest_ttl, version.first_expiration()
        review.run.confirm(served, ttl, first or 0)
        self._end_review(review)

    def _end_review(self, review: Review) -> None:
        if self._zone.metadata().key_fault:
            self._note_key_fault("")
            self._log.forget()
            _logger.info("%s: its policy and its keys are in order again", self._zone.name)
        self._log.tell_of_keys(review.run, self._keys.directory.path)

    def needs_review(self) -> bool:
        return self._keys.seconds_left <= 0 and bool(self._zone.metadata().signing)

    def signing(self) -> Signing | None:
        """For a change in place. If other keys or settings are now in force, the whole zone is signed first."""
        if not self._zone.metadata().signing:
            return None
        if self._keys.seconds_left <= 0:
            self._review()
        return self._keys.signing()

    def _review(self, *, is_whole: bool = False) -> None:
        """Take the keys' next step. If a fault prevents that, they stand still and go on signing."""
        metadata, served = self._zone.metadata(), self._zone.outline()
        if served is None:
            return
        source = Zone.of_apex(source_apex(served.apex_node(), metadata.given))
        try:
            with self._keys.reviewed(source, served, metadata.longest_ttl) as review:
                if (is_whole or self._is_outdated(review, metadata)) and (previous := self._zone.current()):
                    self._sign_whole(review, without_signing(previous, metadata.given), previous, no_note)
                else:
                    self._confirm(review)
        except renewal.FAULTS as fault:
            settings = self._stand_still(fault)
            if (is_whole or self._has_wrong_times(settings)) and (previous := self._zone.current()):
                self._sign_with_standing_keys(settings, without_signing(previous, metadata.given), previous, no_note)
        if not self._has_caught_up:  # Only once, or two servers that share a key directory would outbid each other.
            self.catch_up_with_history()

    def _stand_still(self, fault: Exception) -> Settings:
        """Raises the fault again if the keys of the version that is served are not at hand either."""
        findings = renewal.as_findings(self._zone.name, fault)
        self._note_key_fault(findings[0].code)
        self._history.note_key_fault(str(findings[0]))
        served = self._zone.outline()
        settings = self._keys.stand_still(served) if served and renewal.can_outlast(findings) else None
        if settings is None:
            raise fault
        self._log.report_once(*findings, rollover.KEYS_STAND_STILL(self._zone.name, "DNSKEY"))
        return settings

    def _note_key_fault(self, code: str) -> None:
        def note(version: Version) -> None:
            version.metadata.key_fault = code

        if self._zone.metadata().key_fault != code:
            with contextlib.suppress(OSError):
                self._zone.note(note)

    def catch_up_with_history(self) -> None:
        """If a higher serial has gone out than is served, publish the same records above it."""
        metadata, signing = self._zone.metadata(), self._keys.signing()
        if (
            metadata.serial is not None
            and bool(signing) == bool(metadata.signing)
            and self._history.is_ahead_of(metadata.serial)
        ):
            with self._zone.store.change(self._zone.clock()) as change:
                self.finish(change.edit(self._zone.apex), signing)
        self._has_caught_up = True

    def finish(self, version: Version, signing: Signing | None) -> None:
        """Make what has been put into a whole version, with a higher serial."""
        apex, now, metadata = apex_node(version), int(self._zone.clock()), version.metadata
        is_soa_touched = self._apex_key in version.nodes.touched
        if signing:
            metadata.longest_ttl = max(metadata.longest_ttl, _longest_touched_ttl(version))
        serial = next_serial("keep", serial_of(apex[rtypes.SOA]), metadata.serial, now)
        serial = self._history.claim_serial(serial, metadata.longest_ttl if signing else 0, is_signed=bool(signing))
        version.nodes.put(self._apex_key, apex | {rtypes.SOA: with_serial(apex[rtypes.SOA], serial)})
        if signing:
            sign_change(version, signing.plan, structs.replace(signing.denial, ttl=negative_ttl(apex[rtypes.SOA])))
        if rtypes.ZONEMD in apex:
            version.nodes.put(
                self._apex_key, with_digest(version.snapshot(), signing.plan if signing else None).apex_node()
            )
        if signing:
            enforce(verify_change(version, now))
        if signing and is_soa_touched:
            self._log.report_once(*prepublication.check_soa_expiry(version.outline(), now))

    def renew(self, *, only_expired: bool = False) -> float:
        """Renew some of the signatures that are due, and give the seconds until it should be called again."""
        signing = self.signing()
        if signing is None:
            return _CHECK_KEYS_EVERY
        timing = signing.plan.timing
        with self._zone.store.view() as view:
            version = view.zone(self._zone.apex)
            first = next((entry[0] for entry in self._renewable(version, signing)), None) if version else None
        if (first := first or timing.expiration) <= timing.now:
            self._review(is_whole=True)
        elif first <= timing.now + timing.refresh and not only_expired:
            with self._zone.store.change(timing.now) as change:
                version = change.edit(self._zone.apex)
                due = takewhile(
                    lambda entry: entry[0] <= timing.now + timing.refresh, self._renewable(version, signing)
                )
                for _, table, key in list(islice(due, _RENEWED_AT_ONCE)):
                    table.put(key, table.get(key) or {})
                self.finish(version, signing)
        return max(min(_CHECK_KEYS_EVERY, self._keys.seconds_left, first - timing.refresh - self._zone.clock()), 0)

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
        others = (entry for entry in version.expiries() if entry[2] != self._apex_key)
        return heapq.merge([(first, version.nodes, self._apex_key)], others, key=itemgetter(0))


def _longest_touched_ttl(version: Version) -> int:
    """Of the RRsets that will be signed at the names that a change reaches."""
    longest = 0
    for key in affected_names(version):
        node = version.nodes.get(key) or {}
        if any(rrset.ttl > version.metadata.longest_ttl for rrset in node.values()):
            own_types = role_of(version, key, node).own_types
            longest = max([longest, *(rrset.ttl for rtype, rrset in node.items() if rtype in own_types)])
    return longest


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

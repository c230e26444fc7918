"""Inline signing of one zone: sign new versions and changes, take rollover steps, and renew signatures.

A fault in the policy or the key directory stops only the rollovers. `zone_keys` explains reviews and frozen keys.
"""

import contextlib
import heapq
import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, takewhile
from operator import attrgetter

from msgspec import structs

from rootward.authoritative.search import apex_node
from rootward.dnssec.affected_names import affected_names
from rootward.dnssec.denial_chain import without_dnssec_records
from rootward.findings import rollover
from rootward.keymgr import prepublication, renewal
from rootward.keymgr.prepublication import enforce
from rootward.parallel import Workers, available_cores
from rootward.server.zones import signature_times
from rootward.server.zones.stored_zone import (
    MetadataEdit,
    StoredZone,
    has_same_records,
    longest_ttl_in,
    no_metadata_edit,
    record_source,
    renumbered,
    replaced_rrsets,
)
from rootward.server.zones.zone_history import ZoneHistory
from rootward.server.zones.zone_keys import (
    REPLACED_BY_SIGNING,
    KeysUnusable,
    Review,
    Signing,
    ZoneKeys,
    source_apex,
    without_signing,
)
from rootward.server.zones.zone_log import ZoneLog
from rootward.signer.rrsets import KEY_SET_TYPES, SigningContext
from rootward.signer.settings import Settings, next_serial
from rootward.signer.sign import PreviousVersion, SigningResult, sign_with, with_digest
from rootward.signer.sign_change import sign_change
from rootward.store.version import Expiry, Version, ZoneMetadata
from rootward.wire import names, rtypes, times
from rootward.wire.records import Rrsig
from rootward.wire.rrset import negative_ttl, serial_of, with_serial
from rootward.zone.nodes import Node, unpack
from rootward.zone.spans import role_of
from rootward.zone.zone import Zone
from rootward.zonecheck.verify_change import verify_change

_logger = logging.getLogger(__name__)
_MOST_NAMES_IN_PLACE = 2000
"""Past this many changed names, signing the whole zone on all cores is quicker than a change in place."""
_RENEWED_AT_ONCE = 200
_KEY_POLL_INTERVAL = 10


class InlineSigner:
    """Signs one zone as it is served. It also finishes changes to an unsigned zone, which need only their serial.

    Its methods block, and are called one at a time. When they raise Error or OSError, the last version stays.
    """

    def __init__(self, zone: StoredZone, keys: ZoneKeys, history: ZoneHistory, log: ZoneLog) -> None:
        self._zone = zone
        self._keys = keys
        self._history = history
        self._log = log
        self._apex_key = names.sort_key(zone.apex)
        self._has_caught_up = False

    def publish(self, source: Zone, previous: Zone | None, edit: MetadataEdit) -> None:
        """Sign and store a new source. If the keys stay the same and few names differ, only those are signed."""
        metadata = self._zone.metadata()
        changes = None
        if previous and metadata.signing:
            changes = _changed_nodes(previous, source)
        is_small = changes is not None and len(changes) <= _MOST_NAMES_IN_PLACE
        try:
            with self._keys.reviewed(source, previous, metadata.longest_ttl) as review:
                if not is_small or self._needs_full_signing(review, metadata):
                    self._sign_whole(review, source, previous, edit)
                    return
                self._confirm(review)
        except KeysUnusable as fault:
            if previous is None or not metadata.signing or replaced_rrsets(source) != metadata.given:
                raise
            settings = self._freeze_keys(fault)
            if not is_small or self._has_wrong_times(settings):
                self._sign_with_frozen_keys(settings, source, previous, edit)
                return
        if previous and changes is not None:
            self._edit_in_place(source, previous.serial, changes, edit)

    def _edit_in_place(self, source: Zone, served_serial: int, changes: dict[bytes, Node], edit: MetadataEdit) -> None:
        is_new = changes or times.serial_lt(served_serial, source.serial) or self._history.is_ahead_of(served_serial)
        with self._zone.store.change(self._zone.clock()) as change:
            version = change.edit(self._zone.apex)
            if is_new:
                apex = apex_node(version)
                from_signing = {rtype: rrset for rtype, rrset in apex.items() if rtype in REPLACED_BY_SIGNING}
                for key, node in changes.items():
                    version.nodes.put(key, node)
                version.nodes.put(self._apex_key, source_apex(source.apex_node()) | from_signing)
                self.finish(version, self._keys.signing())
            record_source(version, source, version.metadata.signing, edit)

    def _needs_full_signing(self, review: Review, metadata: ZoneMetadata) -> bool:
        return review.digest != metadata.signing or self._has_wrong_times(review.run.settings)

    def _has_wrong_times(self, settings: Settings) -> bool:
        """Whether the stored signatures start or end later than any that would be made now."""
        with self._zone.store.view() as view:
            version = view.zone(self._zone.apex)
            return version is not None and signature_times.could_not_be_made_now(version, settings.timing)

    def _sign_whole(self, review: Review, source: Zone, previous: Zone | None, edit: MetadataEdit) -> None:
        def store(outcome: SigningResult) -> None:
            if previous and _is_unsigned_as_before(review, previous, outcome.zone):
                outcome.zone = previous
            self._store_signed(outcome, source, review.digest, edit)

        earlier = None
        if previous:
            earlier = PreviousVersion(previous, bool(self._zone.metadata().signing))
        with Workers(available_cores()) as workers:
            review.run.sign(source, earlier, workers, store)
        self._end_review(review)

    def _sign_with_frozen_keys(self, settings: Settings, source: Zone, previous: Zone, edit: MetadataEdit) -> None:
        """Sign the whole zone with the keys that already sign it, without the key manager."""
        signing = self._keys.signing()
        if signing is None:
            return
        serial = settings.serial_for(source.serial, previous.serial)
        serial = self._history.claim_serial(serial, longest_ttl_in(source), is_signed=True)
        settings = replace(settings, last_serial=times.to_serial(serial - 1))
        with Workers(available_cores()) as workers:
            outcome = sign_with(source, signing.plan.keyring, settings, workers, PreviousVersion(previous, True))
        metadata = self._zone.metadata()
        outcome.longest_ttl = max(outcome.longest_ttl, metadata.longest_ttl)
        self._store_signed(outcome, source, metadata.signing, edit)

    def _store_signed(self, outcome: SigningResult, source: Zone, digest: bytes, edit: MetadataEdit) -> None:
        def edit_with_ttl(version: Version) -> None:
            version.metadata.longest_ttl = outcome.longest_ttl
            edit(version)

        self._zone.replace_with(outcome.zone, source, digest, edit_with_ttl)

    def _confirm(self, review: Review) -> None:
        """End a review that needs no new signatures, telling the key manager that the stored version still suits."""
        with self._zone.store.view() as view:
            version = view.zone(self._zone.apex)
            if version is None:
                return
            served = version.outline()
            longest_ttl = version.metadata.longest_ttl
            first_expiration = version.first_expiration()
        review.run.confirm(served, longest_ttl, first_expiration or 0)
        self._end_review(review)

    def _end_review(self, review: Review) -> None:
        if self._zone.metadata().key_fault:
            self._record_key_fault("")
            self._log.forget()
            _logger.info("%s: its policy and its keys are in order again", self._zone.name)
        self._log.report_key_changes(review.run, self._keys.directory.path)

    def needs_review(self) -> bool:
        return self._keys.seconds_until_review <= 0 and bool(self._zone.metadata().signing)

    def signing(self) -> Signing | None:
        """How to sign a change in place, or None if the zone is not signed inline.

        Any review that is due comes first, and signs the whole zone if other keys or settings are now in force.
        """
        if not self._zone.metadata().signing:
            return None
        if self._keys.seconds_until_review <= 0:
            self._review()
        return self._keys.signing()

    def _review(self, *, must_sign_whole: bool = False) -> None:
        """Take any rollover step that is due. If a fault prevents that, the keys are frozen and go on signing."""
        metadata = self._zone.metadata()
        served = self._zone.outline()
        if served is None:
            return
        source_outline = Zone.of_apex(source_apex(served.apex_node(), metadata.given))
        try:
            with self._keys.reviewed(source_outline, served, metadata.longest_ttl) as review:
                previous = None
                if must_sign_whole or self._needs_full_signing(review, metadata):
                    previous = self._zone.current()
                if previous:
                    source = without_signing(previous, metadata.given)
                    self._sign_whole(review, source, previous, no_metadata_edit)
                else:
                    self._confirm(review)
        except renewal.FAULTS as fault:
            settings = self._freeze_keys(fault)
            if must_sign_whole or self._has_wrong_times(settings):
                previous = self._zone.current()
                if previous:
                    source = without_signing(previous, metadata.given)
                    self._sign_with_frozen_keys(settings, source, previous, no_metadata_edit)
        if not self._has_caught_up:  # Only once, or two servers that share a key directory would outbid each other.
            self.catch_up_with_history()

    def _freeze_keys(self, fault: Exception) -> Settings:
        """Record a fault, and go on with the keys of the version that is served. Gives the settings to sign with.

        Raises the fault again if those keys cannot be used either.
        """
        findings = renewal.as_findings(self._zone.name, fault)
        self._record_key_fault(findings[0].code)
        self._history.record_key_fault(str(findings[0]))
        served = self._zone.outline()
        if not served or not renewal.can_outlast(findings):
            raise fault
        settings = self._keys.freeze(served)
        if settings is None:
            raise fault
        self._log.report_once(*findings, rollover.KEY_CHANGES_PAUSED(self._zone.name, "DNSKEY"))
        return settings

    def _record_key_fault(self, code: str) -> None:
        def edit(version: Version) -> None:
            version.metadata.key_fault = code

        if self._zone.metadata().key_fault != code:
            with contextlib.suppress(OSError):
                self._zone.edit_metadata(edit)

    def catch_up_with_history(self) -> None:
        """If a higher serial has gone out than is served, publish the same records with a serial above that."""
        metadata = self._zone.metadata()
        signing = self._keys.signing()
        can_finish = bool(signing) == bool(metadata.signing)
        if metadata.serial is not None and can_finish and self._history.is_ahead_of(metadata.serial):
            with self._zone.store.change(self._zone.clock()) as change:
                self.finish(change.edit(self._zone.apex), signing)
        self._has_caught_up = True

    def finish(self, version: Version, signing: Signing | None) -> None:
        """Complete a change in place: raise the serial, sign what has changed, update any ZONEMD, and verify.

        `signing` is None for an unsigned zone.
        """
        apex = apex_node(version)
        now = int(self._zone.clock())
        if signing is None:
            self._raise_serial(version, apex, now, 0, is_signed=False)
            self._update_zonemd(version, apex, None)
            return
        was_apex_changed = self._apex_key in version.nodes.touched
        metadata = version.metadata
        metadata.longest_ttl = max(metadata.longest_ttl, _longest_touched_ttl(version))
        self._raise_serial(version, apex, now, metadata.longest_ttl, is_signed=True)
        denial = structs.replace(signing.denial, ttl=negative_ttl(apex[rtypes.SOA]))
        sign_change(version, signing.plan, denial)
        self._update_zonemd(version, apex, signing.plan)
        enforce(verify_change(version, now))
        if was_apex_changed:
            self._log.report_once(*prepublication.check_soa_expiry(version.outline(), now))

    def _raise_serial(self, version: Version, apex: Node, now: int, longest_ttl: int, *, is_signed: bool) -> None:
        soa = apex[rtypes.SOA]
        serial = next_serial("keep", serial_of(soa), version.metadata.serial, now)
        serial = self._history.claim_serial(serial, longest_ttl, is_signed=is_signed)
        version.nodes.put(self._apex_key, apex | {rtypes.SOA: with_serial(soa, serial)})

    def _update_zonemd(self, version: Version, apex: Node, plan: SigningContext | None) -> None:
        if rtypes.ZONEMD in apex:
            digested = with_digest(version.snapshot(), plan)
            version.nodes.put(self._apex_key, digested.apex_node())

    def renew(self, *, only_expired: bool = False) -> float:
        """Renew a batch of the signatures that are due, and give the seconds until it should be called again.

        If a signature has already expired, the whole zone is signed. With `only_expired`, nothing else is done.
        """
        signing = self.signing()
        if signing is None:
            return _KEY_POLL_INTERVAL
        timing = signing.plan.timing
        first_expiration = self._first_renewable_expiration(signing) or timing.expiration
        if first_expiration <= timing.now:
            self._review(must_sign_whole=True)
        elif first_expiration <= timing.now + timing.refresh and not only_expired:
            self._renew_batch(signing)
        until_review = self._keys.seconds_until_review
        until_renewal = first_expiration - timing.refresh - self._zone.clock()
        return max(min(_KEY_POLL_INTERVAL, until_review, until_renewal), 0)

    def _first_renewable_expiration(self, signing: Signing) -> int | None:
        with self._zone.store.view() as view:
            version = view.zone(self._zone.apex)
            if version is None:
                return None
            return next((expiry.expiration for expiry in self._renewable(version, signing)), None)

    def _renew_batch(self, signing: Signing) -> None:
        timing = signing.plan.timing
        due_until = timing.now + timing.refresh
        with self._zone.store.change(timing.now) as change:
            version = change.edit(self._zone.apex)
            due = takewhile(lambda expiry: expiry.expiration <= due_until, self._renewable(version, signing))
            for _, table, key in list(islice(due, _RENEWED_AT_ONCE)):
                table.put(key, table.get(key) or {})  # This marks the node as touched, so that `finish` signs it.
            self.finish(version, signing)

    def _renewable(self, version: Version, signing: Signing) -> Iterator[Expiry]:
        """The signed nodes, in the order in which they need renewing.

        The signatures of an offline KSK cannot be renewed here, so then the apex is placed by its other signatures.
        """
        if not signing.plan.keyring.presigned:
            return version.expiries()
        online_signatures: list[bytes] = []
        for rtype, rrset in apex_node(version).items():
            if rtype not in KEY_SET_TYPES:
                online_signatures += rrset.signatures
        now = signing.plan.timing.now
        expiration = min(times.unwrap(Rrsig.from_wire(rdata).expiration, now) for rdata in online_signatures)
        apex = Expiry(expiration, version.nodes, self._apex_key)
        others = (expiry for expiry in version.expiries() if expiry.key != self._apex_key)
        return heapq.merge([apex], others, key=attrgetter("expiration"))


def _is_unsigned_as_before(review: Review, previous: Zone, zone: Zone) -> bool:
    """Whether the policy leaves the zone unsigned and only its serial would change, so that it needs no new version."""
    if review.digest:
        return False
    last_serial = review.run.settings.last_serial
    if last_serial is not None and times.serial_lt(previous.serial, last_serial):
        return False
    return has_same_records(previous, renumbered(zone, previous.serial))


def _longest_touched_ttl(version: Version) -> int:
    """The longest TTL that a change will sign. Names that cannot raise the zone's recorded longest TTL are skipped."""
    longest = 0
    for key in affected_names(version):
        node = version.nodes.get(key) or {}
        if any(rrset.ttl > version.metadata.longest_ttl for rrset in node.values()):
            signed_types = role_of(version, key, node).own_types
            for rtype, rrset in node.items():
                if rtype in signed_types and rrset.ttl > longest:
                    longest = rrset.ttl
    return longest


def _changed_nodes(old: Zone, new: Zone) -> dict[bytes, Node]:
    """The new zone's nodes whose data differs, apart from the serial and from all that signing makes.

    A name that has gone has an empty node.
    """
    changes = {}
    old_apex = source_apex(old.apex_node())
    new_apex = source_apex(new.apex_node())
    if _without_serial(old_apex) != _without_serial(new_apex):
        changes[new.nodes.keys[0]] = new_apex
    old_nodes = dict(islice(old.nodes, 1, None))  # The apex is the first node.
    for key, packed in islice(new.nodes, 1, None):
        old_packed = old_nodes.pop(key, None)
        if old_packed == packed:
            continue
        node = without_dnssec_records(unpack(packed))
        old_node = without_dnssec_records(unpack(old_packed)) if old_packed else {}
        if node != old_node:
            changes[key] = node
    for key in old_nodes:
        changes[key] = {}
    return changes


def _without_serial(apex: Node) -> Node:
    return apex | {rtypes.SOA: with_serial(apex[rtypes.SOA], 0)}

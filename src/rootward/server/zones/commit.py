"""Commit a new version of one zone: run the pre-publication checks, sign it inline if it should be, and store it."""

import contextlib
from dataclasses import replace
from pathlib import Path

from rootward.dnssec.affected_names import no_longer_occluded
from rootward.findings import publishing
from rootward.findings import serving as faults
from rootward.findings import signing as signing_faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import first_key, prepublication, renewal
from rootward.keymgr.history import History
from rootward.keymgr.prepublication import Requirements, ValidityPeriod, enforce
from rootward.legacy.dialects import has_legacy_signing
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers, available_cores
from rootward.server.rules import ZoneRules
from rootward.server.zones import signature_times
from rootward.server.zones.inline_signing import InlineSigner
from rootward.server.zones.stored_zone import (
    MetadataEdit,
    StoredZone,
    has_same_records,
    is_signed,
    longest_ttl_in,
    no_metadata_edit,
    renumbered,
)
from rootward.server.zones.zone_history import ZoneHistory
from rootward.server.zones.zone_keys import ZoneKeys, key_directory
from rootward.server.zones.zone_log import ZoneLog
from rootward.signer.settings import next_serial
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.validator.chain import Clock
from rootward.wire import rtypes, times
from rootward.zone.zone import Zone

CLOCK_CHECK_INTERVAL = 10 * times.MINUTE
"""The longest sleep before a deadline is compared with the clock again, since the clock may be set meanwhile."""
_RELEASE_SERIALS_AFTER = 10


class ZoneCommit(StoredZone):
    """Accepts or rejects each new version of one zone. It holds the zone's settings, keys, history and log.

    Its methods block, and are called one at a time. When they raise Error or OSError, the last version stays.
    """

    def __init__(self, store: Store, apex: bytes, rules: ZoneRules, state: Path, clock: Clock) -> None:
        super().__init__(store, apex, clock)
        self._state = state
        self.log = ZoneLog(self.name, clock)
        self._keys = ZoneKeys(key_directory(apex, rules, state), rules, clock)
        self._open_history()
        self.set_rules(rules)

    def _open_history(self) -> None:
        self.history = ZoneHistory(self._keys.directory, self.clock, self._keys.writing_history, self.log.report_once)
        self.signer = InlineSigner(self, self._keys, self.history, self.log)

    def set_rules(self, rules: ZoneRules) -> None:
        """Switch to new settings. The keys that are in use stay in memory, in case their directory is at fault."""
        self.rules = rules
        self.is_catalog = bool(rules.config.catalog) and rules.apex == self.apex
        directory = key_directory(self.apex, rules, self._state)
        if directory.path != self._keys.directory.path:
            self._keys.directory = directory
            self._open_history()
        self._keys.set_rules(rules)

    def was_signed_here(self) -> bool:
        """Whether the last version was signed inline, according to the store or, if that is new, the history."""
        if self.metadata().signing:
            return True
        history = self.history.read_if_valid()
        if history is None or history.served is None:
            return False
        is_secondary = bool(self.rules.config.primaries)
        return history.served.is_signer and history.served.is_secondary == is_secondary

    def signs(self, source: Zone | None = None) -> bool:
        """Whether the next version, which is `source` if that is known, is to be signed inline.

        A zone that was signed here goes on being signed until signing is turned off and its DS has gone.
        """
        sign = self.rules.config.sign
        if self.is_catalog:
            return False
        if sign:
            return True
        if source and is_signed(source.apex_node()):
            return False
        if not self.was_signed_here():
            return False
        return sign is None or self.why_it_stays_signed() is not None

    def why_it_stays_signed(self) -> Finding | None:
        """The reason, if there is one, why the zone cannot go unsigned yet although its settings say `sign = false`."""
        try:
            history = self.history.read()
        except (Error, OSError) as error:
            return renewal.as_findings(self.name, error)[0]
        now = int(self.clock())
        if history and history.state.key_sets:
            if history.ds_may_be_out(now, self._keys.policy_file().policy):
                return publishing.DS_STILL_PUBLISHED(self.name, "DNSKEY", reason=prepublication.describe_ds(history))
            return None
        served = self.outline()
        signature_life = ValidityPeriod.of(served, now) if served else None
        if signature_life and now <= signature_life.expiration:
            return publishing.HISTORY_MISSING(self.name, "DNSKEY", directory=self._keys.directory.path)
        return None

    def warn_before_first_key(self, file: Zone) -> None:
        """Log any cautions that apply before the zone's first key is made."""
        if self.signs(file):
            self.log.report_once(*first_key.cautions(file, self._keys.directory.path))

    def needs_signatures(self) -> bool:
        """Whether the history shows that a DS has been seen, or that a server has since given out a signed version."""
        history = self.history.read_if_valid()
        if history is None:
            return False
        if history.has_seen_ds:
            return True
        return history.served is not None and any(layout.published for layout in history.served.layouts)

    def requirements(self) -> Requirements:
        """What the zone's settings ask of the pre-publication checks."""
        config = self.rules.config
        return Requirements(
            must_suit_secondaries=self.rules.must_suit_secondaries,
            refuses_shrink=self.rules.choices.refuses_shrink(self._keys.policy_file()),
            verifies=bool(config.verify) and not self.is_catalog,
            anchors=self.rules.anchors_of(self.apex),
            is_catalog=self.is_catalog,
            follows_primary=bool(config.primaries),
            may_go_unsigned=config.sign is False,
            names_its_keys=config.keys is not None,
        )

    def publish(self, source: Zone, previous: Zone | None, edit: MetadataEdit, *, owns_serial: bool = False) -> None:
        """Check and store a whole new version. Every version from a file, an AXFR or a produced catalog comes here.

        With `owns_serial`, the server chooses the serial. Otherwise a source that is not signed inline is served
        exactly as it is.
        """
        signs = self.signs(source)
        self._check_content(source, previous, signs=signs)
        if signs:
            modern = modernised(source)
            if modern is not source:
                self.log.report(modern.findings[-1:])
            self.signer.publish(modern, previous, edit)
        else:
            self._publish_without_signing(source, previous, edit, owns_serial=owns_serial)
        self.history.record_rejection("")

    def sign_stored_version(self) -> None:
        """Sign an unsigned version that stays because its file is rejected, if the zone is now to be signed."""
        stored = self.current()
        if stored and not is_signed(stored.apex_node()) and self.signs(stored):
            self.signer.publish(stored, stored, no_metadata_edit)

    def _check_content(self, source: Zone, previous: Zone | None, *, signs: bool) -> None:
        required = self.requirements()
        if required.verifies and self.rules.path:
            if signs:  # What is signed here is verified in any case.
                required = replace(required, verifies=False)
            elif not can_be_verified(source, required):  # `verify` may be a default that was meant for other zones.
                required = replace(required, verifies=False)
                self.log.report([signing_faults.ZONE_UNSIGNED(self.name, "DNSKEY").as_warning()])
        if has_legacy_signing(source.apex_node()) and not signs and self.rules.config.suit_secondaries is None:
            required = replace(required, must_suit_secondaries=False)  # Its secondaries must know its dialect anyway.
        with Workers(available_cores()) as workers:
            findings = prepublication.check_content(source, previous, required, int(self.clock()), workers)
            self.log.report(enforce(findings))

    def check_chain(self, zone: Zone, previous: Zone | None) -> None:
        """Check that a version that is not signed here keeps the zone's chain of trust. Raises ZoneError if not."""
        if self.is_catalog:
            return
        may_have_been_signed = previous is None or is_signed(previous.apex_node())
        is_going_unsigned = may_have_been_signed and not is_signed(zone.apex_node())
        history = self.history.read() if is_going_unsigned else self.history.read_if_valid()
        policy = self._keys.policy_file().policy
        now = int(self.clock())
        findings = prepublication.check_given_chain(zone, previous, history, policy, self.requirements(), now)
        self.log.report_once(*enforce(findings))

    def _publish_without_signing(
        self, source: Zone, previous: Zone | None, edit: MetadataEdit, *, owns_serial: bool
    ) -> None:
        """Store a version that is unsigned or was signed elsewhere, and record it in the history."""
        self.check_chain(source, previous)
        ends_signing = not self.is_catalog and self.was_signed_here()
        if owns_serial:
            source = self._with_own_serial(source, previous)
        else:
            self._check_serial(source, previous)
        policy = self._keys.policy_file().policy
        with contextlib.ExitStack() as recording:
            if self.rules.path:
                recording.enter_context(self.history.loading(source, policy))
            if ends_signing:
                unsigned_ttl = None if is_signed(source.apex_node()) else longest_ttl_in(source)
                recording.enter_context(self.history.ending_signing(source, policy, unsigned_ttl))
            self.replace_with(source, source, b"", edit)

    def _with_own_serial(self, source: Zone, previous: Zone | None) -> Zone:
        """The source with a serial above all that have been served.

        If the source has neither other records nor a higher serial, the previous version stays instead.
        """
        if previous and not times.serial_lt(previous.serial, source.serial):
            is_same = has_same_records(previous, renumbered(source, previous.serial))
            if is_same and not self.history.is_ahead_of(previous.serial):
                return previous
        now = int(self.clock())
        mode = "unixtime" if self.is_catalog else "keep"
        previous_serial = previous.serial if previous else None
        serial = next_serial(mode, source.serial, previous_serial, now)
        serial = self.history.claim_serial(serial, 0, is_signed=False)
        if serial == source.serial:
            return source
        return renumbered(source, serial)

    def _check_serial(self, source: Zone, previous: Zone | None) -> None:
        """Warn if secondaries will ignore the source because its serial was not raised. The serial is still obeyed."""
        history = self.history.read_if_valid()
        if previous and not times.serial_lt(previous.serial, source.serial):
            if has_same_records(previous, source):
                return
            before: int | None = previous.serial
        else:
            before = _higher_serial_in(history, source.serial)
        if before is not None:
            self.log.report([faults.SERIAL_NOT_RAISED(self.name, "SOA", serial=source.serial, before=before)])

    def record_rejection(self, finding: Finding | None) -> None:
        """Record why the last version was rejected, for the metrics and for `status`. None clears the record."""
        code = ""
        cause = ""
        if finding:
            code = finding.code
            cause = str(finding)

        def edit(version: Version) -> None:
            version.metadata.refusal = code
            version.metadata.refusal_cause = cause
            if finding:
                version.metadata.stamps = []  # The next reload tries the file again.

        metadata = self.metadata()
        if metadata.refusal_cause != cause or metadata.refusal != code:
            with contextlib.suppress(OSError):
                self.edit_metadata(edit)
        self.history.record_rejection(cause)

    def check_change(self, version: Version) -> None:
        """Check a change in place, before it is finished. Every dynamic update and IXFR comes here."""
        for key, node in no_longer_occluded(version):
            version.nodes.put(key, node)
        findings = prepublication.check_changed_content(version, self.name, self.requirements())
        warnings = enforce(findings)
        self.log.report_once(*(finding for finding in warnings if finding.code == publishing.ZONE_SHRANK.code))

    def needs_watching(self) -> bool:
        """Whether `watch` has anything to do: the zone has signatures, or reserved serials."""
        with self.store.view() as view:
            version = view.zone(self.apex)
            expiration = signature_times.first_expiration(version, int(self.clock())) if version else None
            return self.history.has_reserved or expiration is not None

    def watch(self) -> float:
        """Log signatures that expire soon or are not valid now, and release the serials that a burst left unused.

        Gives the seconds until it should be called again.
        """
        now = int(self.clock())
        with self.store.view() as view:
            version = view.zone(self.apex)
            if version is None or version.metadata.serial is None:
                return times.DAY
            metadata = version.metadata
            serial = version.metadata.serial
            fault, changes_at = signature_times.judge(version, now)
        if fault:
            subject = f"{fault.code} {serial}"
            if not metadata.signing:
                self.log.report_once(fault.as_warning(), subject=subject)
            elif fault.is_error or metadata.key_fault:  # Otherwise renewal will fix it in time.
                self.log.report_once(fault, subject=subject)
        self.history.release_when_quiet(serial)
        if self.history.has_reserved:
            return _RELEASE_SERIALS_AFTER
        if changes_at:
            return min(CLOCK_CHECK_INTERVAL, changes_at - now)
        if fault:
            return CLOCK_CHECK_INTERVAL
        return times.DAY


def can_be_verified(source: Zone, required: Requirements) -> bool:
    """Whether verifying the zone means anything: it has trust anchors, signatures, keys or a ZONEMD."""
    apex = source.apex_node()
    return bool(required.anchors) or is_signed(apex) or rtypes.DNSKEY in apex or rtypes.ZONEMD in apex


def _higher_serial_in(history: History | None, serial: int) -> int | None:
    """The history's serial, if it is higher than this one."""
    if history and history.serial is not None and times.serial_lt(serial, history.serial):
        return history.serial
    return None

"""Decide what becomes of each new version of one zone: it is checked, and then signed or served as it came.

Its methods block, and are called one at a time. They raise Error and OSError, and then the last version stays.
"""

import contextlib
from dataclasses import replace
from pathlib import Path

from rootward.dnssec.affected_names import uncovered
from rootward.findings import publishing
from rootward.findings import serving as faults
from rootward.findings import signing as signing_faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr import first_key, prepublication, renewal
from rootward.keymgr.history import History
from rootward.keymgr.prepublication import Requirements, SignatureLife, enforce
from rootward.legacy.dialects import has_old_signing
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers, available_cores
from rootward.server.settings import ZoneRules
from rootward.server.zones import signature_times
from rootward.server.zones.inline_signing import InlineSigner
from rootward.server.zones.stored_zone import Note, StoredZone, has_same_records, is_signed, no_note, renumbered
from rootward.server.zones.zone_history import ZoneHistory
from rootward.server.zones.zone_keys import ZoneKeys, key_directory
from rootward.server.zones.zone_log import ZoneLog
from rootward.signer.settings import next_serial
from rootward.store.store import Store
from rootward.store.version import Version
from rootward.validator.chain import Clock
from rootward.wire import rtypes, times
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_RELEASE_SERIALS_AFTER = 10
_CHECK_CLOCK_EVERY = 10 * times.MINUTE


class ZoneCommit(StoredZone):
    def __init__(self, store: Store, apex: bytes, rules: ZoneRules, state: Path, clock: Clock) -> None:
        super().__init__(store, apex, clock)
        self._state = state
        self.log = ZoneLog(self.name, clock)
        self._keys = ZoneKeys(key_directory(apex, rules, state), rules, clock)
        self._open_history()
        self.follow(rules)

    def _open_history(self) -> None:
        self.history = ZoneHistory(self._keys.directory, self.clock, self._keys.writing_history, self.log.report_once)
        self.signer = InlineSigner(self, self._keys, self.history, self.log)

    def follow(self, rules: ZoneRules) -> None:
        """Take new rules. The keys that are in use stay at hand, in case their directory is at fault."""
        self.rules = rules
        self.is_catalog = bool(rules.config.catalog) and rules.apex == self.apex
        directory = key_directory(self.apex, rules, self._state)
        if directory.path != self._keys.directory.path:
            self._keys.directory = directory
            self._open_history()
        self._keys.follow(rules)

    def was_signed_here(self) -> bool:
        """By the store, or by the history if the store is new."""
        if self.metadata().signing:
            return True
        served = history.served if (history := self.history.read_if_valid()) else None
        return served is not None and served.is_signer and served.is_secondary == bool(self.rules.config.primaries)

    def signs(self, source: Zone | None = None) -> bool:
        """A zone that was signed here goes on being signed until that is turned off, and its DS has gone."""
        wanted = self.rules.config.sign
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
            return publishing.HISTORY_MISSING(self.name, "DNSKEY", directory=self._keys.directory.path)
        return None

    def warn_before_first_key(self, file: Zone) -> None:
        if self.signs(file):
            self.log.report_once(*first_key.cautions(file, self._keys.directory.path))

    def needs_signatures(self) -> bool:
        """Whether the history shows that a DS has been seen, or that a server has since given out a signed version."""
        history = self.history.read_if_valid()
        if history is None:
            return False
        layouts = history.served.layouts if history.served else ()
        return history.has_seen_ds or any(layout.published for layout in layouts)

    def requirements(self) -> Requirements:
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

    def publish(self, source: Zone, previous: Zone | None, note: Note, *, owns_serial: bool = False) -> None:
        """Every whole version from a file, a primary or a catalog comes here.

        Unless it signs or `owns_serial`, the source is served exactly as it is.
        """
        signs = self.signs(source)
        self._check_content(source, previous, signs=signs)
        if signs:
            if (modern := modernised(source)) is not source:
                self.log.report(modern.findings[-1:])
            self.signer.publish(modern, previous, note)
        else:
            self._publish_as_given(source, previous, note, owns_serial=owns_serial)
        self.history.note_refusal("")

    def sign_stored_version(self) -> None:
        """For an unsigned version that stays because its file is rejected, although the zone is now to be signed."""
        stored = self.current()
        if stored and not is_signed(stored.apex_node()) and self.signs(stored):
            self.signer.publish(stored, stored, no_note)

    def _check_content(self, source: Zone, previous: Zone | None, *, signs: bool) -> None:
        required = self.requirements()
        if required.verifies and self.rules.path and (signs or not can_be_verified(source, required)):
            # `verify` may be a default that was meant for other zones. What is signed here is verified in any case.
            required = replace(required, verifies=False)
            self.log.report([] if signs else [signing_faults.ZONE_UNSIGNED(self.name, "DNSKEY").as_warning()])
        if has_old_signing(source.apex_node()) and not signs and self.rules.config.suit_secondaries is None:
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
        policy = self._keys.policy_file().policy
        with contextlib.ExitStack() as recording:
            if self.rules.path:
                recording.enter_context(self.history.loading(source, policy))
            if ends_signing:
                longest_ttl = max(rrset.ttl for rrset in rrsets_of(source.nodes.packed))
                unsigned_ttl = None if is_signed(source.apex_node()) else longest_ttl
                recording.enter_context(self.history.ending_signing(source, policy, unsigned_ttl))
            self.replace_with(source, source, b"", note)

    def _with_own_serial(self, source: Zone, previous: Zone | None) -> Zone:
        """The version that is served stays, if the source has neither other records nor a higher serial."""
        if previous and not times.serial_lt(previous.serial, source.serial):
            is_same = has_same_records(previous, renumbered(source, previous.serial))
            if is_same and not self.history.is_ahead_of(previous.serial):
                return previous
        now = int(self.clock())
        mode = "unixtime" if self.is_catalog else "keep"
        serial = next_serial(mode, source.serial, previous.serial if previous else None, now)
        serial = self.history.claim_serial(serial, 0, is_signed=False)
        return source if serial == source.serial else renumbered(source, serial)

    def _check_serial(self, source: Zone, previous: Zone | None) -> None:
        """The source's serial is obeyed, with a warning if secondaries will pass it over."""
        history = self.history.read_if_valid()
        if previous and not times.serial_lt(previous.serial, source.serial):
            before = None if has_same_records(previous, source) else previous.serial
        else:
            before = _higher_serial_in(history, source.serial)
        if before is not None:
            self.log.report([faults.SERIAL_NOT_RAISED(self.name, "SOA", serial=source.serial, before=before)])

    def note_refusal(self, finding: Finding | None) -> None:
        """Why the last version from the file or the primaries was rejected, for the metrics and for `status`."""
        code, cause = (finding.code, str(finding)) if finding else ("", "")

        def note(version: Version) -> None:
            version.metadata.refusal, version.metadata.refusal_cause = code, cause
            if finding:
                version.metadata.stamps = []  # The next reload tries the file again.

        if self.metadata().refusal_cause != cause or self.metadata().refusal != code:
            with contextlib.suppress(OSError):
                self.note(note)
        self.history.note_refusal(cause)

    def check_change(self, version: Version) -> None:
        """Every change in place from an update or a primary comes here, before it is finished."""
        for key, node in uncovered(version):
            version.nodes.put(key, node)
        findings = prepublication.check_changed_content(version, self.name, self.requirements())
        self.log.report_once(*(finding for finding in enforce(findings) if finding.code == publishing.ZONE_SHRANK.code))

    def needs_watching(self) -> bool:
        with self.store.view() as view:
            version = view.zone(self.apex)
            expiration = signature_times.first_expiration(version, int(self.clock())) if version else None
            return self.history.has_reserved or expiration is not None

    def watch(self) -> float:
        """Judge what is served by the clock, and give the seconds until it should be called again."""
        now = int(self.clock())
        with self.store.view() as view:
            if not (version := view.zone(self.apex)) or (serial := version.metadata.serial) is None:
                return times.DAY
            metadata, (fault, changes_at) = version.metadata, signature_times.judge(version, now)
        if fault and (fault.is_error or metadata.key_fault or not metadata.signing):
            self.log.report_once(fault if metadata.signing else fault.as_warning(), subject=f"{fault.code} {serial}")
        self.history.release_when_quiet(serial)
        if self.history.has_reserved:
            return _RELEASE_SERIALS_AFTER
        if fault is None and changes_at is None:
            return times.DAY
        return min(_CHECK_CLOCK_EVERY, changes_at - now if changes_at else times.DAY)


def can_be_verified(source: Zone, required: Requirements) -> bool:
    apex = source.apex_node()
    return bool(required.anchors) or is_signed(apex) or rtypes.DNSKEY in apex or rtypes.ZONEMD in apex


def _higher_serial_in(history: History | None, serial: int) -> int | None:
    recorded = history.serial if history else None
    return recorded if recorded is not None and times.serial_lt(serial, recorded) else None

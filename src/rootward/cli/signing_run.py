"""One run of `rootward sign`: its files, and its words."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from rootward.cli import failed_run, options, output, zones
from rootward.files import check_replaceable
from rootward.findings import files, signing
from rootward.findings.errors import Error, ZoneError
from rootward.keymgr import first_key, manager, prepublication, renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Choices
from rootward.keymgr.signing import Signing
from rootward.keys.key import Key
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers
from rootward.signer.receipt import Receipt
from rootward.signer.sign import Outcome, Previous
from rootward.wire import algorithm_numbers, names, times
from rootward.zone.truncation import check_ending
from rootward.zone.zone import Zone


@contextlib.contextmanager
def refusal_as_json(is_wanted: bool) -> Iterator[None]:
    try:
        yield
    except Error as error:
        if not is_wanted:
            raise
        output.print_json({"ok": False, "findings": [finding.to_json() for finding in error.findings]})
        sys.exit(output.FAULTY)


class SigningRun:
    def __init__(self, directory: Path, target: Path, choices: Choices, now: int) -> None:
        self._directory, self._target, self._choices = directory, target, choices
        self._settings = choices.settings(now)
        self._to_stdout = str(target) in ("-", "/dev/stdout")
        self._new_keys: list[Key] = []
        self._changes: list[str] = []
        self._next_moment: int | None = None
        self._unsigned_until: int | None = None
        self._is_first = self._awaits_parent = self._is_at_parent = self._is_renewal = False
        self.is_real_time = self.is_forced = self.takes_over = False

    def sign(self, file: Path, origin: str | None, jobs: int | None, *, verify: bool) -> Outcome:
        with output.workers(jobs) as workers:
            zone = None
            try:
                source = zones.read_zone(file, origin, workers)
                zone = modernised(source)
                cautions = first_key.cautions(source, self._directory)
                outcome = self._sign(zone, workers, verify=verify)
                outcome.warnings += cautions
                return outcome
            except renewal.FAULTS as fault:
                if renewed := self._after_failure(fault, zone, workers):
                    return renewed
                with options.usage_errors():
                    raise

    def _sign(self, zone: Zone, workers: Workers, *, verify: bool) -> Outcome:
        receipt = Receipt(self._directory, zone.apex)
        if not self._to_stdout:
            check_replaceable(self._target)

        def write(outcome: Outcome) -> None:
            if self._to_stdout:
                zones.print_zone(outcome.zone, workers)
            else:
                receipt.write_output(outcome.zone, self._target, workers)

        now = self._settings.timing.now
        is_lenient = self._must_outlast_faults(zone)
        with manager.opened(
            self._directory, zone.apex, now, is_real_time=self.is_real_time, is_lenient=is_lenient
        ) as keeper:
            previous, self._is_first = self._previous(zone, receipt, workers), not keeper.keys
            self._check_algorithms(zone, keeper)
            self._check_size(zone, previous, keeper)
            if self.takes_over:
                keeper.record.served = None
            run = Signing(keeper, zone, previous.zone if previous else None, self._choices, force=self.is_forced)
            try:
                outcome = run.sign(zone, previous, workers, write, verify=verify)
            except ZoneError as error:
                if any(finding.code == signing.SIGNATURE_INVALID.code for finding in error.findings):
                    receipt.discard()  # If a kept signature is the cause, the next run finds and replaces it.
                raise
        outcome.warnings = [finding.as_warning() for finding in outcome.warnings]
        self._settings, self._new_keys, outcome.entry_points = run.settings, run.made, run.for_the_parent
        self._changes, self._unsigned_until, state = run.changes, run.unsigned_until, keeper.state
        is_rolling = bool(state.retiring & state.layout.published)
        self._is_at_parent = run.is_at_parent
        self._awaits_parent = state.needs_ds_change(keeper.policy) and (is_rolling or state.is_off)
        self._next_moment = run.next_moment if is_rolling and not self._awaits_parent else None
        return outcome

    def _must_outlast_faults(self, zone: Zone) -> bool:
        """With no last output to renew, the history's last good policy must do once signatures are due."""
        if not self._to_stdout and self._target.is_file():
            return False
        history = KeyDirectory(self._directory, zone.apex).read()
        expiration = history.first_expiration
        return expiration is not None and expiration - history.refresh <= self._settings.timing.now

    def _check_size(self, zone: Zone, previous: Previous | None, keeper: manager.KeyManager) -> None:
        """A zone that is signed in place is its own previous output."""
        before = keeper.record.name_count
        if previous and previous.zone.nodes.packed != zone.nodes.packed:
            before = len(previous.zone.nodes)
            keeper.warnings += check_ending(zone, previous.zone)
        if before is not None:
            refuses = self._choices.refuses_shrink(keeper.file)
            findings = prepublication.check_size(zone.origin, before, len(zone.nodes), refuses=refuses)
            keeper.warnings += prepublication.enforce(findings)

    def _after_failure(self, fault: Exception, zone: Zone | None, workers: Workers) -> Outcome | None:
        """Gives the outcome if the zone could be signed all the same."""
        apex = zone.apex if zone else failed_run.zone_of_output(self._target)
        if apex is None or not self._directory.is_dir():
            return None
        directory, now = KeyDirectory(self._directory, apex), self._settings.timing.now
        failed_run.note_refusal(directory, fault)
        causes = renewal.as_findings(names.to_text(apex), fault)
        if self._to_stdout or self.is_forced or not self._target.is_file() or not renewal.can_outlast(causes):
            return None
        renewed = failed_run.renew_if_due(directory, zone, self._target, self._choices, now, workers)
        if renewed is None:
            return None
        if not renewed.is_enough:
            output.say(f"Signatures in {self._target} were due, and those that could be have been renewed.")
            return None
        self._settings, self._is_renewal = renewed.settings, True
        renewed.outcome.warnings[:0] = [finding.as_warning() for finding in causes]
        return renewed.outcome

    def _previous(self, zone: Zone, receipt: Receipt, workers: Workers) -> Previous | None:
        if self._to_stdout:
            return None
        check_replaceable(self._target)
        if not self._target.exists() or not self._target.stat().st_size:
            return None
        try:
            return receipt.read_output(self._target, workers)
        except ZoneError as error:
            cause = f"is not a readable version of {zone.origin} ({error.findings[0]})"
            raise ZoneError(files.PREVIOUS_UNUSABLE(zone.origin, path=self._target, cause=cause)) from None

    def _check_algorithms(self, zone: Zone, keeper: manager.KeyManager) -> None:
        """One that the zone has rolled away from may still be in the crontab."""
        known = {key.algorithm for key in keeper.keys} | {key.algorithm for key in keeper.state.retiring}
        for algorithm in set(self._choices.first_algorithms) - known if keeper.keys else ():
            cause = f"The zone already has keys, and none is of {algorithm_numbers.to_text(algorithm)}"
            fix = "leave out --algorithm, and change to it with `rootward roll --algorithm`."
            raise ZoneError(signing.NO_SIGNING_KEY(zone.origin, cause=cause, fix=fix))

    def _for_the_parent(self, outcome: Outcome) -> tuple[str, list[str]]:
        advice = "The parent's DS should be:" if outcome.entry_points else "The parent should have no DS."
        if self._is_renewal:
            advice = "The keys are as they were."
        elif self._is_at_parent and outcome.entry_points:
            advice = "This DS has been seen at the parent, and stays as it is:"
        elif self._is_first and outcome.entry_points:
            advice = "Once the zone is served, give this DS to the registrar:"
        elif self._awaits_parent:
            advice = f"The keys wait for the parent; `rootward status {outcome.zone.origin}` says more. {advice}"
        if self._unsigned_until and outcome.entry_points:
            until = times.describe_moment(self._unsigned_until)
            advice = f"If the zone was live unsigned, caches may hold that until {until}: add no DS before.\n{advice}"
        return advice, [key.ds() for key in outcome.entry_points]

    def report(self, outcome: Outcome, *, as_json: bool) -> None:
        due = outcome.first_expiration - self._settings.timing.refresh
        advice, ds_records = self._for_the_parent(outcome)
        if as_json:
            output.print_json(
                {
                    "zone": outcome.zone.origin,
                    "serial": outcome.zone.serial,
                    "ok": True,
                    "output": str(self._target),
                    "ds": ds_records,
                    "signatures_made": outcome.made,
                    "signatures_kept": outcome.kept,
                    "sign_again": times.to_datetime(due).isoformat(),
                    "first_expiration": times.to_datetime(outcome.first_expiration).isoformat(),
                    "findings": [finding.to_json() for finding in outcome.warnings],
                }
            )
            return
        output.print_findings(outcome.warnings, sys.stderr)
        for key in self._new_keys:
            made = f"Made key {key.tag} ({algorithm_numbers.to_text(key.algorithm)}) in {self._directory}."
            output.say(f"{made} Keep that directory secret, and back it up.")
        for change in self._changes:
            output.say(f"This run's step: {change}.")
        work = f"{output.plural(outcome.made, 'signature')} made" + (f", {outcome.kept:,} kept" if outcome.kept else "")
        expiry = times.describe_moment(outcome.first_expiration)
        lines = [
            f"Signed {outcome.zone.origin} serial {outcome.zone.serial} to {self._target}: {work}.",
            f"Sign again by {times.describe_moment(due)}; the first signature expires {expiry}.",
            advice,
        ]
        if self._next_moment:
            lines.insert(
                2,
                f"A rollover is under way, and goes on with a run after {times.describe_moment(self._next_moment)}.",
            )
        if not outcome.made + outcome.kept:
            lines = [
                f"DNSSEC is off: wrote {outcome.zone.origin} serial {outcome.zone.serial} to {self._target}, unsigned."
            ]
        output.say("\n".join(lines))
        for record in ds_records:
            print(record, file=sys.stderr if self._to_stdout else sys.stdout)

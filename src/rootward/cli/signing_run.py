"""One run of `rootward sign`: its files, and its words."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from rootward.cli import options, output, zones
from rootward.files import check_replaceable
from rootward.findings import files, signing
from rootward.findings.errors import Error, ZoneError
from rootward.keys import keyfiles
from rootward.keys.algorithms import DEFAULT_ALGORITHM
from rootward.keys.key import Key
from rootward.legacy.modernise import modernised
from rootward.parallel import Workers
from rootward.signer import keyring
from rootward.signer.receipt import Receipt
from rootward.signer.settings import Settings
from rootward.signer.sign import Outcome, Previous, sign_zone
from rootward.wire import algorithm_numbers, times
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
    def __init__(self, folder: Path, target: Path, settings: Settings, algorithms: list[int]) -> None:
        self._folder, self._target, self._settings, self._algorithms = folder, target, settings, algorithms
        self._to_stdout = str(target) in ("-", "/dev/stdout")
        self._new_keys: list[Key] = []

    def sign(self, file: Path, origin: str | None, jobs: int | None, *, verify: bool) -> Outcome:
        """New keys are saved once the zone has signed, and before anything that they signed is written."""
        with output.workers(jobs) as workers:
            zone = modernised(zones.read_zone(file, origin, workers))
            receipt = Receipt(self._folder, zone.apex)
            previous = self._previous(zone, receipt, workers)
            keys = self._keys(zone, previous)
            try:
                outcome = sign_zone(
                    zone, keys, self._settings, workers, previous, verify=verify, key_source=str(self._folder)
                )
            except ZoneError as error:
                if any(finding.code == signing.SIGNATURE_INVALID.code for finding in error.findings):
                    receipt.discard()  # If a kept signature is the cause, the next run finds and replaces it.
                raise
            del zone, previous
            for key in self._new_keys:
                key.save(self._folder)
            if self._to_stdout:
                zones.print_zone(outcome.zone, workers)
            else:
                receipt.write_output(outcome.zone, self._target, workers)
        return outcome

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

    def _keys(self, zone: Zone, previous: Previous | None) -> list[Key]:
        if keys := keyfiles.read_zone_keys(self._folder, zone.apex):
            for algorithm in set(self._algorithms) - {key.algorithm for key in keys}:
                name = algorithm_numbers.to_text(algorithm)
                cause = f"The zone already has keys, and none is of {name}"
                raise ZoneError(
                    signing.NO_SIGNING_KEY(
                        zone.origin, cause=cause, fix="leave out --algorithm, or add the key with `rootward keygen`."
                    )
                )
            return keys
        earlier, algorithms = previous.zone if previous else None, self._algorithms or [DEFAULT_ALGORITHM]
        with options.usage_errors("--algorithm"):
            self._new_keys = keyring.first_keys(zone, earlier, self._folder, algorithms, self._settings.timing.now)
        return self._new_keys

    def _for_the_parent(self, outcome: Outcome) -> tuple[str, list[str]]:
        first = "Once the zone is served, give this DS to the registrar:"
        return first if self._new_keys else "The parent's DS should be:", [key.ds() for key in outcome.entry_points]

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
            made = f"Made key {key.tag} ({algorithm_numbers.to_text(key.algorithm)}) in {self._folder}."
            output.say(f"{made} Keep that folder secret, and back it up.")
        work = f"{output.plural(outcome.made, 'signature')} made" + (f", {outcome.kept:,} kept" if outcome.kept else "")
        expiry = times.describe_moment(outcome.first_expiration)
        lines = [
            f"Signed {outcome.zone.origin} serial {outcome.zone.serial} to {self._target}: {work}.",
            f"Sign again by {times.describe_moment(due)}; the first signature expires {expiry}.",
            advice,
        ]
        output.say("\n".join(lines))
        print(*ds_records, sep="\n", file=sys.stderr if self._to_stdout else sys.stdout)

"""One run of `rootward sign --dialect`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import typer

from rootward.cli import options, output, zones
from rootward.cli.signing_run import SigningRun
from rootward.files import write_atomically
from rootward.findings import files, legacy, publishing, rollover, signing
from rootward.findings.errors import Error, ZoneError
from rootward.findings.model import Finding
from rootward.keymgr import first_key, prepublication
from rootward.keymgr.history import History
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Choices
from rootward.keys import ds, old_keys, private_algorithms
from rootward.keys.key import Key
from rootward.legacy import boot, keyring, sign
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import as_records
from rootward.signer.receipt import Receipt
from rootward.signer.sign import Outcome
from rootward.wire import names, rdata, rtypes
from rootward.wire.records import ZONE_KEY
from rootward.wire.rrset import RRset, distinct
from rootward.zone.zone import Zone


class LegacyRun(SigningRun):
    def __init__(
        self,
        directory: Path,
        target: Path,
        choices: Choices,
        now: int,
        dialect: str,
        algorithms: Iterable[int | str],
        hides_names: bool,
        superzone_key: Path | None,
    ) -> None:
        super().__init__(directory, target, choices, now)
        self._algorithms = list(dict.fromkeys(algorithms))
        self._dialect, self._hides_names, self._superzone_key = Dialect(dialect), hides_names, superzone_key
        if superzone_key and self._to_stdout:
            raise typer.BadParameter("--superzone-key needs the zone to go to a file: give --output")

    def sign(self, file: Path, origin: str | None, jobs: int | None, *, verify: bool) -> Outcome:
        with output.workers(jobs) as workers:
            zone = zones.read_zone(file, origin, workers)
            earlier = self._previous(zone, Receipt(self._directory, zone.apex), workers)
        previous, superzone = earlier.zone if earlier else None, self._superzone(zone)
        if previous and previous.apex_rdatas(rtypes.DNSKEY):
            cause, fix = f"would replace the modern signing in {self._target}", "choose another --output."
            raise ZoneError(legacy.NOT_IN_DIALECT(zone.origin, dialect=self._dialect, cause=cause, fix=fix))
        directory = KeyDirectory(self._directory, zone.apex)
        history = directory.read()
        warnings = prepublication.enforce(self._check_beside(history, zone, previous))
        warnings += first_key.cautions(zone, self._directory)
        self._settings = replace(self._settings, last_serial=history.serial)
        with options.usage_errors():
            keys, source = self._keys_for(zone), str(self._directory)
            outcome = sign.sign_zone(
                zone, keys, self._dialect, self._settings, previous, hides_names=self._hides_names, key_source=source
            )
        for key in self._new_keys:
            key.save(self._directory)
        outcome.warnings += warnings + self._record_serial(directory, outcome.zone)
        zones.write_zone(outcome.zone, None if self._to_stdout else self._target)
        if superzone:
            signed = as_records([sign.certify(superzone, outcome.entry_points, self._settings.timing)])
            lines = (f"{line}\n".encode() for rrset in signed for line in rrset.to_lines())
            write_atomically(Path(f"{self._target}.keyfile"), lines)
        return outcome

    def _check_beside(self, history: History, zone: Zone, previous: Zone | None) -> Iterator[Finding]:
        """To today's validators, a zone in a dialect is unsigned."""
        if history.has_seen_ds and history.state.layout.published:
            yield publishing.DS_STILL_OUT(zone.origin, "DNSKEY", evidence=prepublication.describe_ds(history))
        if previous:
            sizes = len(previous.nodes), len(zone.nodes)
            yield from prepublication.check_size(zone.origin, *sizes, refuses=bool(self._choices.refuse_shrink))

    def _record_serial(self, directory: KeyDirectory, zone: Zone) -> list[Finding]:
        try:
            with directory.amending() as history:
                history.raise_serial(zone.serial)
        except OSError:
            return [rollover.KEY_STATE_UNWRITABLE(zone.origin, path=directory.state_path)]
        return []

    def _keys_for(self, zone: Zone) -> list[Key]:
        keys = keyring.read_keys(self._directory, zone)
        if shared := list(keyring.modern_keys(keys, keyring.read_dnskeys(self._directory, zone.apex))):
            raise ZoneError(*shared)
        held = [key.dnskey for key in keys if key.owner == zone.apex.lower() and key.dnskey.flags & ZONE_KEY]
        lacking = [one for one in self._algorithms if not any(private_algorithms.is_of(key, one) for key in held)]
        if held and lacking:
            cause, fix = "The zone already has other keys", "leave out --algorithm, or use `rootward keygen --dialect`."
            raise ZoneError(signing.NO_SIGNING_KEY(zone.origin, cause=cause, fix=fix))
        for algorithm in () if held else self._algorithms or [old_keys.DEFAULT_ALGORITHMS[self._dialect]]:
            now = self._settings.timing.now
            self._new_keys.append(keyring.create_key(self._directory, zone.apex, algorithm, "zsk", now, self._dialect))
        return keys + self._new_keys

    def _superzone(self, zone: Zone) -> RRset | None:
        if self._superzone_key is None:
            return None
        given = boot.read_files([self._superzone_key]).keys
        if not (above := [owner for owner in given if names.is_below(zone.apex, owner)]):
            raise Error(files.ANCHOR_FILE(source=self._superzone_key, cause=f"it has no KEY from above {zone.origin}"))
        owner = max(above, key=len)
        return RRset(owner, rtypes.KEY, 0, distinct(rtypes.KEY, (key.to_wire() for key in given[owner])))

    def _for_the_parent(self, outcome: Outcome) -> tuple[str, list[str]]:
        keys = outcome.zone.apex_rdatas(rtypes.KEY)
        lines = [f"{outcome.zone.origin} IN KEY {rdata.to_text(rtypes.KEY, data)}" for data in keys]
        if self._dialect is Dialect.RFC2065:
            return "The superzone should have, and sign:", lines
        assigned = [key for key in outcome.entry_points if key.algorithm not in private_algorithms.NUMBERS]
        if not assigned:  # Draft §5.1.2
            return "No DS may name a private algorithm, so resolvers need this as their anchor:", lines
        return "The parent's DS should be:", [key.ds(ds.SHA1) for key in assigned]

"""What `rootward sign` does when a run fails: it notes the cause, and keeps the last output from expiring."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.keymgr import prepublication, renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Choices
from rootward.parallel import Workers
from rootward.signer.receipt import Receipt
from rootward.signer.settings import Settings
from rootward.signer.sign import Outcome, Previous, sign_with
from rootward.wire import names, times
from rootward.wire.records import Rrsig
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_LONGEST_FIRST_LINE = 4096


class Renewed(NamedTuple):
    outcome: Outcome
    settings: Settings
    is_enough: bool
    """Whether the output now has the input's records, and no signature that is due."""


def zone_of_output(path: Path) -> bytes | None:
    """For an input that cannot be read. What the signer writes starts with the SOA."""
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open(encoding="ascii") as file:
                owner, _, _, rtype, *_ = file.readline(_LONGEST_FIRST_LINE).split()
            return names.from_text(owner).lower() if rtype == "SOA" else None
    return None


def note_refusal(directory: KeyDirectory, fault: Exception) -> None:
    """For `status`."""
    with contextlib.suppress(*renewal.FAULTS):
        if directory.read().signed_at is not None:
            with directory.amending() as history:
                history.refusal = str(renewal.as_findings(names.to_text(directory.apex), fault)[0])


def renew_if_due(
    directory: KeyDirectory, source: Zone | None, target: Path, choices: Choices, now: int, workers: Workers
) -> Renewed | None:
    """Sign with the keys of the last output: the input if that can be, or else that output's own records.

    Until signatures are due nothing is written, so that the operator hears of the fault from the exit code.
    """
    receipt = Receipt(directory.path, directory.apex)
    with contextlib.suppress(*renewal.FAULTS), directory.locked():
        previous = receipt.read_output(target, workers)
        file = renewal.last_good_policy(directory, choices, now)
        settings = renewal.settings_for(previous.zone, choices, file, now)
        ring = renewal.keyring_for(previous.zone, directory, (), now)
        if ring is None or not _is_due(previous.zone, settings):
            return None
        with contextlib.suppress(*renewal.FAULTS):
            settings = replace(settings, last_serial=directory.read().serial)
        outcome = None
        if source:
            with contextlib.suppress(*renewal.FAULTS):
                sizes = len(previous.zone.nodes), len(source.nodes)
                refuses = choices.refuses_shrink(file)
                warnings = prepublication.enforce(prepublication.check_size(source.origin, *sizes, refuses=refuses))
                outcome = sign_with(source, ring, settings, workers, previous)
                outcome.warnings += warnings
        has_input = outcome is not None
        outcome = outcome or sign_with(previous.zone, ring, settings, workers, Previous(previous.zone))
        outcome.first_expiration = min(_expirations(outcome.zone, now))
        _note_renewal(directory, outcome, now)
        receipt.write_output(outcome.zone, target, workers)
        outcome.entry_points = []
        outcome.warnings.append(faults.KEYS_STAND_STILL(outcome.zone.origin, "DNSKEY"))
        return Renewed(outcome, settings, has_input and not _is_due(outcome.zone, settings))
    return None


def _rrsigs(zone: Zone) -> list[Rrsig]:
    return [Rrsig.from_wire(data) for rrset in rrsets_of(zone.packed_nodes()) for data in rrset.signatures]


def _expirations(zone: Zone, now: int) -> list[int]:
    return [times.unwrap(rrsig.expiration, now) for rrsig in _rrsigs(zone)]


def _is_due(zone: Zone, settings: Settings) -> bool:
    """Whether a signature is within the refresh time of its end, or has not started."""
    now, refresh = settings.timing.now, settings.timing.refresh
    return any(
        times.unwrap(rrsig.expiration, now) <= now + refresh or now < times.unwrap(rrsig.inception, now)
        for rrsig in _rrsigs(zone)
    )


def _note_renewal(directory: KeyDirectory, outcome: Outcome, now: int) -> None:
    """The directory is locked. Its history may be what is at fault."""
    with contextlib.suppress(*renewal.FAULTS):
        if directory.state_path.exists():
            history = directory.read()
            history.raise_serial(outcome.zone.serial)
            history.state = history.state.with_longer_ttl(outcome.longest_ttl)
            history.signed_at = now
            history.first_expiration = outcome.first_expiration
            directory.write(history)

"""What follows a failed signing of a zone file: its cause is recorded, and the last output is kept from expiring."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.keymgr import prepublication, renewal
from rootward.keymgr.key_directory import KeyDirectory
from rootward.keymgr.policy_file import Overrides
from rootward.parallel import Workers
from rootward.signer.keyring import Keyring
from rootward.signer.receipt import Receipt
from rootward.signer.settings import Settings
from rootward.signer.sign import PreviousVersion, SigningResult, sign_with
from rootward.wire import names, times
from rootward.wire.records import Rrsig
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone

_LONGEST_FIRST_LINE = 4096


class Renewed(NamedTuple):
    """An output whose signatures were renewed with the keys unchanged."""

    outcome: SigningResult
    settings: Settings
    is_complete: bool
    """Whether the output now has the input's records, and no signature that is due."""


def zone_of_output(path: Path) -> bytes | None:
    """The apex of the signed zone at `path`, for when the input cannot be read. The signer writes the SOA first."""
    with contextlib.suppress(OSError, ValueError):
        if path.is_file():
            with path.open(encoding="ascii") as file:
                owner, _, _, rtype, *_ = file.readline(_LONGEST_FIRST_LINE).split()
            if rtype == "SOA":
                return names.from_text(owner).lower()
    return None


def note_refusal(directory: KeyDirectory, fault: Exception) -> None:
    """Record why signing failed, for `status` to show. A zone that was never signed gets no history for that."""
    with contextlib.suppress(*renewal.FAULTS):
        if directory.read().signed_at is not None:
            with directory.amending() as history:
                history.refusal = str(renewal.as_findings(names.to_text(directory.apex), fault)[0])


def renew_if_due(
    directory: KeyDirectory, source: Zone | None, target: Path, choices: Overrides, now: int, workers: Workers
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
            outcome = _try_input(source, previous, ring, settings, workers, refuses_shrink=choices.refuses_shrink(file))
        has_input = outcome is not None
        if outcome is None:
            outcome = sign_with(previous.zone, ring, settings, workers, PreviousVersion(previous.zone))

        outcome.first_expiration = min(_expirations(outcome.zone, now))
        _note_renewal(directory, outcome, now)
        receipt.write_output(outcome.zone, target, workers)
        outcome.entry_points = []
        outcome.warnings.append(faults.KEY_CHANGES_PAUSED(outcome.zone.origin, "DNSKEY"))
        return Renewed(outcome, settings, has_input and not _is_due(outcome.zone, settings))
    return None


def _try_input(
    source: Zone,
    previous: PreviousVersion,
    ring: Keyring,
    settings: Settings,
    workers: Workers,
    *,
    refuses_shrink: bool,
) -> SigningResult | None:
    """Sign the input with the last output's keys. None if the input is what is at fault."""
    with contextlib.suppress(*renewal.FAULTS):
        names_before = len(previous.zone.nodes)
        findings = prepublication.check_size(source.origin, names_before, len(source.nodes), refuses=refuses_shrink)
        warnings = prepublication.enforce(findings)
        outcome = sign_with(source, ring, settings, workers, previous)
        outcome.warnings += warnings
        return outcome
    return None


def _rrsigs(zone: Zone) -> list[Rrsig]:
    return [Rrsig.from_wire(data) for rrset in rrsets_of(zone.packed_nodes()) for data in rrset.signatures]


def _expirations(zone: Zone, now: int) -> list[int]:
    return [times.unwrap(rrsig.expiration, now) for rrsig in _rrsigs(zone)]


def _is_due(zone: Zone, settings: Settings) -> bool:
    """Whether a signature is within the refresh time of its expiration, or is not yet valid."""
    now = settings.timing.now
    renew_before = now + settings.timing.refresh
    for rrsig in _rrsigs(zone):
        if times.unwrap(rrsig.expiration, now) <= renew_before or now < times.unwrap(rrsig.inception, now):
            return True
    return False


def _note_renewal(directory: KeyDirectory, outcome: SigningResult, now: int) -> None:
    """Record the renewal in the history, unless the history is what is at fault. The directory must be locked."""
    with contextlib.suppress(*renewal.FAULTS):
        if directory.state_path.exists():
            history = directory.read()
            history.raise_serial(outcome.zone.serial)
            history.state = history.state.with_longer_ttl(outcome.longest_ttl)
            history.signed_at = now
            history.first_expiration = outcome.first_expiration
            directory.write(history)

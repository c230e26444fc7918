"""Schedule a rollover, turn DNSSEC off or on, or record the DS that the parent publishes."""

from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings.model import Finding
from rootward.keymgr import operations, status
from rootward.keymgr.manager import KeyManager, opened
from rootward.keymgr.observed_ds import ObservedDs
from rootward.keymgr.tasks.invalid_request import blaming_the_request
from rootward.rollover.state import State


@dataclass(frozen=True, slots=True, kw_only=True)
class RollRequest:
    """What to change. With nothing set, the CSK or the ZSK is rolled."""

    role: str | None = None
    algorithm: int | None = None
    is_emergency: bool = False
    dnssec_on: bool | None = None
    """Turn DNSSEC on or off instead of rolling a key."""
    ds_seen: ObservedDs | None = None
    ds_file: Path | None = None
    """Where `ds_seen` came from, for a message."""
    check_parent: bool = False
    is_dry_run: bool = False

    @property
    def starts_rollover(self) -> bool:
        """A request that only reports or fetches the DS starts no rollover."""
        if self.role or self.algorithm or self.is_emergency:
            return True
        return self.ds_seen is None and not self.check_parent


class RollOutcome(Enum):
    """Whether the request left the zone able to go on."""

    RECORDED = auto()
    DS_MISMATCH = auto()
    """The DS at the parent matches none of the zone's keys, so new versions are rejected."""
    PARENT_UNCLEAR = auto()
    """The parent's servers did not answer or did not agree, so no DS was recorded."""


class RollResult(NamedTuple):
    """The zone's status with the request applied, which after a dry run is what it would be."""

    outcome: RollOutcome
    status: status.Status
    earlier_algorithms: set[int]
    """The algorithms of the keys that were staying before the request."""


def roll(directory: Path, apex: bytes, request: RollRequest, now: int, *, is_real_time: bool) -> RollResult:
    """Record the request in the zone's history. Later signings take the steps.

    Raises Error, OSError and InvalidRequest.
    """
    with opened(directory, apex, now, is_real_time=is_real_time) as manager:
        operations.check_known(manager)
        earlier_algorithms = operations.algorithms_in_use(manager, manager.state)
        had_ds = manager.history.has_seen_ds
        state = _apply(manager, request)
        if not request.is_dry_run:
            manager.must_save(state)

    zone_status = status.of(manager, state)
    findings = [finding for finding in zone_status.findings if finding.code != faults.NEVER_SIGNED.code]
    reports_no_ds = request.ds_seen is not None and not request.ds_seen.records
    if had_ds and reports_no_ds and not state.is_off:
        findings.append(faults.DS_FILE_EMPTY(manager.name, "DS", path=request.ds_file))
    return RollResult(_outcome(findings), zone_status._replace(findings=findings), earlier_algorithms)


def _apply(manager: KeyManager, request: RollRequest) -> State:
    """The key state with the parent's DS, and then the change that was asked for."""
    state = manager.state
    if request.ds_seen is not None:
        # A resolver shows what is left of a TTL, so a file's TTL can only lengthen the wait.
        ttl = max(request.ds_seen.ttl, manager.policy.ds_ttl)
        state = manager.with_ds(state, request.ds_seen.records, ttl)
    if request.check_parent:
        state = manager.after_asking_parent(state)

    if request.dnssec_on is not None:
        return operations.turn(manager, state, off=not request.dnssec_on)
    if not request.starts_rollover:
        return state
    state = operations.roll(manager, state, request.role, request.algorithm, is_emergency=request.is_emergency)
    with blaming_the_request():
        return operations.with_successors(manager, state, is_dry_run=request.is_dry_run)


def _outcome(findings: list[Finding]) -> RollOutcome:
    codes = {finding.code for finding in findings}
    if faults.DS_MISMATCH.code in codes:
        return RollOutcome.DS_MISMATCH
    if faults.PARENT_UNCLEAR.code in codes:
        return RollOutcome.PARENT_UNCLEAR
    return RollOutcome.RECORDED

"""The status of a zone's keys: what each does, what happens next, and what the operator must do."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rootward.findings import rollover as faults
from rootward.findings.errors import Error
from rootward.findings.model import Finding
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.signing import server_behind
from rootward.keys.ds import ds_line
from rootward.rollover import offline, status_text, version_check
from rootward.rollover.state import State, in_order, tags
from rootward.signer.settings import BACKDATE
from rootward.wire import times

_SOON = 15 * times.DAY
"""An outage that is nearer than this is an error."""


class Status(NamedTuple):
    """What `rootward status` shows about a zone's keys."""

    zone: str
    directory: Path
    now: int
    signed_at: int | None
    """None if the zone has never been signed from this directory."""
    first_expiration: int | None
    """None if the last version has no signatures."""
    keys: list[status_text.KeyStatus]
    timeline: list[status_text.Event]
    ds: list[str]
    """What the parent should publish now."""
    findings: list[Finding]


def of(manager: KeyManager, state: State) -> Status:
    """The status that the zone has with `state`, which need not have been saved. Errors lead its findings."""
    history = manager.history
    schedule = manager.schedule(is_dry_run=True)
    state = state.at(manager.now, manager.policy)
    keys = status_text.of_keys(schedule, state, manager.now)
    findings = [*_problems(manager, state), *manager.warnings]
    if history.signed_at is None:  # What a key does elsewhere is not known.
        keys = [key._replace(doing="has not signed from this directory yet") for key in keys]

    timeline: list[status_text.Event] = []
    if state.key_sets:
        timeline, halt = status_text.timeline(schedule, state, manager.now, manager.longest_ttl)
        if halt:
            findings += _future_refusal(halt, manager.now)

    return Status(
        zone=manager.name,
        directory=manager.directory.path,
        now=manager.now,
        signed_at=history.signed_at,
        first_expiration=history.first_expiration,
        keys=keys,
        timeline=timeline,
        ds=_ds_lines(manager, state),
        findings=sorted(findings, key=lambda finding: not finding.is_error),
    )


def _ds_lines(manager: KeyManager, state: State) -> list[str]:
    return [ds_line(manager.directory.apex, key) for key in in_order(state.asked or ())]


def _future_refusal(halt: status_text.Halt, now: int) -> list[Finding]:
    """The findings with which signing will be refused. They are only warnings while that is far off."""
    if halt.when <= now:
        return halt.findings
    prefix = f"Signing will be refused from {times.describe_moment(halt.when)}, with: "
    findings = [replace(finding, message=prefix + finding.message) for finding in halt.findings]
    if halt.when < now + _SOON:
        return findings
    return [finding.as_warning() for finding in findings]


def _problems(manager: KeyManager, state: State) -> Iterator[Finding]:
    """What needs the operator now."""
    name = manager.name
    history = manager.history
    if history.server_refusal:
        yield faults.VERSION_REJECTED(name, cause=history.server_refusal)
    if history.signed_at is None or not state.key_sets:
        yield faults.NEVER_SIGNED(name, directory=manager.directory.path)
        return
    if history.refusal and history.refusal != history.server_refusal:
        yield faults.VERSION_REJECTED(name, cause=history.refusal)
    if history.first_expiration is not None and manager.now < history.signed_at - BACKDATE:
        span = times.describe_duration(history.signed_at - manager.now)
        yield faults.SIGNED_IN_THE_FUTURE(name, last=times.describe_moment(history.signed_at), span=span)
    yield from server_behind(manager)
    yield from _check_signing_goes_on(manager, history.signed_at)
    yield from version_check.check_ds(manager.directory.apex, name, state.layout, state)
    yield from manager.policy.check(name, manager.dnskey_ttl, manager.longest_ttl)
    if state.needs_ds_change(manager.policy):
        finding = _ds_change_needed(manager, state)
        yield finding.as_error() if state.is_emergency else finding
    if manager.is_offline:
        yield from _offline_ksk_problems(manager, state)


def _check_signing_goes_on(manager: KeyManager, signed_at: int) -> Iterator[Finding]:
    """Signing is taken to have stopped once half of the refresh time has gone by without a run."""
    expiration = manager.history.first_expiration
    if expiration is None:
        return
    remaining = expiration - manager.now
    if remaining > manager.history.refresh // 2:
        return
    span = times.describe_duration(abs(remaining))
    expires = f"expires in {span}" if remaining >= 0 else f"expired {span} ago"
    last = times.describe_moment(signed_at)
    yield faults.SIGNING_STOPPED(manager.name, last=last, expires=expires, when=times.describe_moment(expiration))


def _offline_ksk_problems(manager: KeyManager, state: State) -> Iterator[Finding]:
    name = manager.name
    now = manager.now
    schedule = manager.schedule(is_dry_run=True)
    presigned = offline.Presigned(manager.bundles)

    current_key_sets = offline.needed(schedule.stand_still(state), schedule)
    expiration = presigned.last_expiration(current_key_sets, now)
    if expiration is not None and expiration < now + offline.WARN_WITHIN:
        finding = faults.OFFLINE_RUNS_OUT(name, "DNSKEY", when=times.describe_moment(expiration))
        yield finding.as_error() if expiration < now + _SOON else finding

    if schedule.lacks_offline_ksk(state, now) and not state.is_off:
        yield faults.OFFLINE_KSK_DUE(name, "DNSKEY")

    with contextlib.suppress(Error):  # The timeline reports a next step that cannot be decided.
        next_key_sets = offline.needed(schedule.decide(state, now), schedule)
        if presigned.find(next_key_sets, now) is None:
            finding = faults.OFFLINE_UNSIGNED(name, "DNSKEY", what="the next key set, so the keys stay as they are")
            yield finding if state.is_emergency else finding.as_warning()


def _ds_change_needed(manager: KeyManager, state: State) -> Finding:
    if state.asked:
        what = f"the DS of key {tags(state.asked)}, and no other of these keys"
        how = f"have the registrar set: {'; '.join(_ds_lines(manager, state))}."
    else:
        what = "no DS at all"
        how = "have the registrar remove every DS."
    return faults.DS_CHANGE_WANTED(manager.name, "DS", what=what, how=how)

"""How a zone's keys stand, and what their operator must do."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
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
    keys: list[status_text.KeyStatus]
    timeline: list[status_text.Event]
    ds: list[str]
    """What the parent should publish now."""
    findings: list[Finding]


def of(custodian: KeyManager, state: State) -> Status:
    course, state = custodian.course(is_rehearsal=True), state.at(custodian.now, custodian.policy)
    keys, findings = (
        status_text.of_keys(course, state, custodian.now),
        [*_troubles(custodian, state), *custodian.warnings],
    )
    if custodian.record.signed_at is None:  # What a key does elsewhere is not known.
        keys = [key._replace(doing="has not signed from this directory yet") for key in keys]
    timeline, halt = (
        status_text.timeline(course, state, custodian.now, custodian.longest_ttl) if state.key_sets else ([], None)
    )
    findings += _foreseen(halt, custodian.now) if halt else []
    records = [ds_line(custodian.directory.apex, key) for key in in_order(state.asked or ())]
    return Status(keys, timeline, records, sorted(findings, key=lambda finding: not finding.is_error))


def _foreseen(halt: status_text.Halt, now: int) -> list[Finding]:
    if halt.when <= now:
        return halt.findings
    start = f"Signing will be refused from {times.describe_moment(halt.when)}, with: "
    findings = [replace(finding, message=start + finding.message) for finding in halt.findings]
    return findings if halt.when < now + _SOON else [finding.as_warning() for finding in findings]


def _troubles(custodian: KeyManager, state: State) -> Iterator[Finding]:
    name, record, now = custodian.name, custodian.record, custodian.now
    if record.server_refusal:
        yield faults.VERSION_HELD_BACK(name, cause=record.server_refusal)
    if record.signed_at is None or not state.key_sets:
        yield faults.NEVER_SIGNED(name, directory=custodian.directory.path)
        return
    if record.refusal and record.refusal != record.server_refusal:
        yield faults.VERSION_HELD_BACK(name, cause=record.refusal)
    if record.first_expiration is not None and now < record.signed_at - BACKDATE:
        span = times.describe_duration(record.signed_at - now)
        yield faults.SIGNED_IN_THE_FUTURE(name, last=times.describe_moment(record.signed_at), span=span)
    yield from server_behind(custodian)
    if (end := record.first_expiration) is not None and end - now < record.refresh // 2 + 1:
        span = times.describe_duration(abs(end - now))
        expires = f"expires in {span}" if now <= end else f"expired {span} ago"
        last = times.describe_moment(record.signed_at)
        yield faults.SIGNING_STOPPED(name, last=last, expires=expires, when=times.describe_moment(end))
    yield from version_check.check_ds(custodian.directory.apex, name, state.layout, state)
    yield from custodian.policy.check(name, custodian.dnskey_ttl, custodian.longest_ttl)
    if state.needs_ds_change(custodian.policy):
        yield _ds_wanted(custodian, state).as_error() if state.is_emergency else _ds_wanted(custodian, state)
    if custodian.is_offline:
        yield from _offline_troubles(custodian, state)


def _offline_troubles(custodian: KeyManager, state: State) -> Iterator[Finding]:
    name, now, course = custodian.name, custodian.now, custodian.course(is_rehearsal=True)
    presigned, standing = offline.Presigned(custodian.bundles), offline.needed(course.stand_still(state), course)
    if (end := presigned.last_expiration(standing, now)) is not None and end < now + offline.WARN_WITHIN:
        finding = faults.OFFLINE_RUNS_OUT(name, "DNSKEY", when=times.describe_moment(end))
        yield finding.as_error() if end < now + _SOON else finding
    if course.lacks_offline_ksk(state, now) and not state.is_off:
        yield faults.OFFLINE_KSK_DUE(name, "DNSKEY")
    with contextlib.suppress(Error):  # The timeline tells of that.
        if presigned.find(offline.needed(course.decide(state, now), course), now) is None:
            finding = faults.OFFLINE_UNSIGNED(name, "DNSKEY", what="the next key set, so the keys stay as they are")
            yield finding if state.is_emergency else finding.as_warning()


def _ds_wanted(custodian: KeyManager, state: State) -> Finding:
    what, how = "no DS at all", "have the registrar remove every DS."
    if state.asked:
        lines = "; ".join(ds_line(custodian.directory.apex, key) for key in in_order(state.asked))
        what = f"the DS of key {tags(state.asked)}, and no other of these keys"
        how = f"have the registrar set: {lines}."
    return faults.DS_CHANGE_WANTED(custodian.name, "DS", what=what, how=how)

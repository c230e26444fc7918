"""The status text: what each key is doing, and what will happen to it. The fields here are also JSON output."""

from collections.abc import Iterator
from typing import NamedTuple

from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.keys.key import Key
from rootward.rollover.key_states import KeyState, states_of
from rootward.rollover.schedule import Decision, Schedule
from rootward.rollover.state import Keys, State, in_order, keys_in
from rootward.wire import algorithm_numbers, rtypes, times
from rootward.wire.records import Dnskey

_HORIZON = 10 * 366 * times.DAY


class KeyStatus(NamedTuple):
    """One key's role, the states of its records, and what it is doing."""

    tag: int
    algorithm: str
    role: str
    """KSK, ZSK or CSK."""
    dnskey: KeyState
    signatures: KeyState
    ds: KeyState
    doing: str
    """The rest of a sentence that starts with the key."""


class Event(NamedTuple):
    """A change to come in a zone's keys."""

    when: int
    what: str
    awaits_parent: bool
    """Whether the event waits for the parent. If so, it comes later by as long as the parent takes."""


class Halt(NamedTuple):
    """From when the keys cannot sign the zone, and why."""

    when: int
    findings: list[Finding]


class Timeline(NamedTuple):
    """The events to come, and the halt that cuts them short, if there is one."""

    events: list[Event]
    halt: Halt | None


def of_keys(schedule: Schedule, state: State, now: int) -> list[KeyStatus]:
    """The status of each key of the zone, and of each that caches may hold. Retiring keys come first, then KSKs."""
    ours = {key.dnskey for key in schedule.keys}
    has_zsk = any(not key.is_entry_point for key in ours - state.retiring)
    ended = {key.dnskey for key in schedule.keys if _is_revoked_or_deleted(key, now)}

    def position(key: Dnskey) -> tuple[bool, bool, int]:
        return key not in state.retiring, not key.is_entry_point, key.tag

    statuses = []
    for key in sorted(ours | state.in_caches, key=position):
        if not key.is_entry_point:
            role = "ZSK"
        elif key in state.layout.zone_signers or not has_zsk:
            role = "CSK"
        else:
            role = "KSK"
        algorithm = algorithm_numbers.to_text(key.algorithm)
        states = states_of(key, state)
        doing = _doing(key, state, has_ended=key in ended)
        statuses.append(KeyStatus(key.tag, algorithm, role, states.dnskey, states.signatures, states.ds, doing))
    return statuses


def _is_revoked_or_deleted(key: Key, now: int) -> bool:
    """Whether the key's Revoke or Delete time has come."""
    return any(key.timing[field] <= now for field in ("Revoke", "Delete") if field in key.timing)


def _doing(key: Dnskey, state: State, *, has_ended: bool) -> str:
    layout = state.layout
    if key in state.carried:
        return "is carried for another signer"
    if key not in layout.published:
        if has_ended or key in state.retiring or key in state.in_caches:
            return "has retired"
        return "waits to be published"
    if key.is_revoked:
        return "is published as revoked"

    if key in layout.key_signers and key in layout.zone_signers:
        doing = "signs the keys and the zone"
    elif key in layout.key_signers:
        doing = "signs the keys"
    elif key in layout.zone_signers:
        doing = "signs the zone"
    else:
        doing = "is published"
    if key in state.retiring:
        doing += ", and is being replaced"
    return doing


def timeline(schedule: Schedule, state: State, now: int, longest_ttl: int) -> Timeline:
    """Forecast the events up to the end of the rollover that is under way, or else of the next rollover."""
    events: list[Event] = []
    try:
        for event in _events(schedule, state, now, longest_ttl):
            events.append(event)
    except ZoneError as error:
        return Timeline(events, Halt(schedule.decided_at, list(error.findings)))
    return Timeline(events, None)


def _events(schedule: Schedule, state: State, now: int, longest_ttl: int) -> Iterator[Event]:
    existing_keys = frozenset(key.dnskey for key in schedule.keys) | state.in_caches
    awaits_parent = False
    has_rollover_begun = False
    for moment, before, decision in schedule.forecast(state, now, now + _HORIZON, longest_ttl):
        has_rollover_ended = has_rollover_begun and not before.retiring & before.layout.published
        starts_rollover = decision.state.retiring != before.retiring
        if has_rollover_ended and starts_rollover:
            break
        if decision.state.retiring & before.layout.published:
            has_rollover_begun = True
        if state.has_parent(schedule.policy) and _depends_on_parent(state, before, decision):
            awaits_parent = True
        for what in changes(before, decision, existing_keys):
            yield Event(moment, what, awaits_parent)


def _depends_on_parent(today: State, before: State, decision: Decision) -> bool:
    """Whether a decision removes a KSK whose DS has not yet, as of `today`, been seen to leave the parent."""
    removed = before.layout.key_signers - decision.step.layout.key_signers
    in_expiring_ds = keys_in(version for version in today.ds_sets if version.until is not None)
    in_served_ds = keys_in(version for version in today.ds_sets if version.until is None)
    seen_to_leave = in_expiring_ds - in_served_ds
    return any(not key.is_revoked for key in removed - seen_to_leave)


def changes(before: State, decision: Decision, known: Keys | None) -> Iterator[str]:
    """Describe each change that a decision makes. A key that is not `known` has yet to be made, so it has no tag."""

    def named(keys: Keys) -> str:
        return " and ".join(_name_of(key, known) for key in in_order(keys))

    old = before.layout
    new = decision.step.layout
    if old.published and not new.published:
        yield "serve the zone unsigned"
        return

    added = new.published - old.published
    if new_keys := frozenset(key for key in added if not key.is_revoked):
        yield f"publish {named(new_keys)}"
    if new.zone_signers != old.zone_signers:
        yield f"sign the zone with {named(new.zone_signers)}"

    asked = decision.step.asked
    if asked is not None and asked != before.asked:
        publishes_cds = any(rrset.rtype == rtypes.CDS and rrset.rdatas for rrset in decision.rrsets)
        if before.is_at_parent(asked):
            if asked and publishes_cds:
                yield f"publish CDS and CDNSKEY for {named(asked)}, whose DS is already in place"
        elif asked:
            yield f"submit the DS of {named(asked)}"
        else:
            yield "ask the parent to remove the DS"

    removed = old.published - new.published
    added_public_keys = {key.public_key for key in added}
    revoked = frozenset(key for key in removed if key.public_key in added_public_keys)
    if revoked:
        yield f"revoke {named(revoked)}"
    if withdrawn := removed - revoked:
        if all(key.is_revoked for key in removed):
            yield "withdraw the revoked key"
        else:
            yield f"withdraw {named(withdrawn)}"


def _name_of(key: Dnskey, known: Keys | None) -> str:
    if known is None or key in known:
        return f"key {key.tag}"
    return "a new key" if key.is_entry_point else "a new ZSK"

"""Tell what each key is doing, and what will happen to it, in words."""

from collections.abc import Iterator
from typing import NamedTuple

from rootward.findings.errors import ZoneError
from rootward.findings.model import Finding
from rootward.rollover.schedule import Decision, Schedule
from rootward.rollover.state import NONE, Keys, Propagation, State, in_order
from rootward.wire import algorithm_numbers, rtypes, times
from rootward.wire.records import Dnskey

_HORIZON = 10 * 366 * times.DAY


class KeyStatus(NamedTuple):
    tag: int
    algorithm: str
    role: str
    dnskey: Propagation
    signatures: Propagation
    ds: Propagation
    doing: str


class Event(NamedTuple):
    when: int
    what: str
    awaits_parent: bool
    """Whether it comes only that long after the parent has acted."""


class Halt(NamedTuple):
    """From when the keys cannot sign the zone, and why."""

    when: int
    findings: list[Finding]


def of_keys(course: Schedule, state: State, now: int) -> list[KeyStatus]:
    own = {key.dnskey for key in course.keys}
    has_zsk = any(not key.is_entry_point for key in own - state.retiring)
    ended = {
        key.dnskey for key in course.keys if min(key.timing.get(end, now + 1) for end in ("Revoke", "Delete")) <= now
    }
    stories = []
    for key in sorted(
        own | state.in_caches, key=lambda key: (key not in state.retiring, not key.is_entry_point, key.tag)
    ):
        is_combined = key in state.layout.zone_signers or not has_zsk
        role = "ZSK" if not key.is_entry_point else "CSK" if is_combined else "KSK"
        stories.append(
            KeyStatus(
                key.tag,
                algorithm_numbers.to_text(key.algorithm),
                role,
                doing=_doing(key, state, key in ended),
                **state.spread(key),
            )
        )
    return stories


def _doing(key: Dnskey, state: State, has_ended: bool) -> str:
    layout = state.layout
    if key in state.carried:
        return "is carried for another signer"
    if key not in layout.published:
        return "has retired" if has_ended or key in state.retiring | state.in_caches else "waits to be published"
    if key.is_revoked:
        return "is published as revoked"
    signed = [
        what for what, keys in (("the keys", layout.key_signers), ("the zone", layout.zone_signers)) if key in keys
    ]
    return (f"signs {' and '.join(signed)}" if signed else "is published") + ", and is being replaced" * (
        key in state.retiring
    )


def timeline(course: Schedule, state: State, now: int, longest_ttl: int) -> tuple[list[Event], Halt | None]:
    """To the end of the rollover that is under way, or else of the next one."""
    events: list[Event] = []
    try:
        for event in _events(course, state, now, longest_ttl):
            events.append(event)
    except ZoneError as error:
        return events, Halt(course.decided_at, list(error.findings))
    return events, None


def _events(course: Schedule, state: State, now: int, longest_ttl: int) -> Iterator[Event]:
    known, awaits_parent, has_rolled = {key.dnskey for key in course.keys} | state.in_caches, False, False
    for moment, before, decision in course.forecast(state, now, now + _HORIZON, longest_ttl):
        if has_rolled and not before.retiring & before.layout.published and decision.state.retiring != before.retiring:
            break
        has_rolled |= bool(decision.state.retiring & before.layout.published)
        awaits_parent |= state.has_parent(course.policy) and _is_freed_by_parent(state, before, decision)
        yield from (Event(moment, what, awaits_parent) for what in changes(before, decision, frozenset(known)))


def _is_freed_by_parent(start: State, before: State, decision: Decision) -> bool:
    """Whether a key goes whose DS has not yet been seen to go."""
    gone = before.layout.key_signers - decision.step.layout.key_signers
    settled = NONE.union(*(one.keys for one in start.ds_sets if one.until is not None))
    still_open = NONE.union(*(one.keys for one in start.ds_sets if one.until is None))
    return any(not key.is_revoked and (key in still_open or key not in settled) for key in gone)


def changes(before: State, decision: Decision, known: Keys | None) -> Iterator[str]:
    """A key that is not `known` has yet to be made."""

    def named(keys: Keys) -> str:
        return " and ".join(
            f"key {key.tag}" if known is None or key in known else "a new key" if key.is_entry_point else "a new ZSK"
            for key in in_order(keys)
        )

    old, (new, asked) = before.layout, decision.step
    if old.published and not new.published:
        yield "serve the zone unsigned"
        return
    added, removed = new.published - old.published, old.published - new.published
    ended = frozenset(key for key in removed if any(other.public_key == key.public_key for other in added))
    if fresh := frozenset(key for key in added if not key.is_revoked):
        yield f"publish {named(fresh)}"
    if new.zone_signers != old.zone_signers:
        yield f"sign the zone with {named(new.zone_signers)}"
    if asked is not None and asked != before.asked:
        if not before.is_at_parent(asked):
            yield f"ask the parent for the DS of {named(asked)}" if asked else "ask the parent to remove the DS"
        elif asked and any(rrset.rtype == rtypes.CDS and rrset.rdatas for rrset in decision.rrsets):
            yield f"publish CDS and CDNSKEY for {named(asked)}, whose DS is already in place"
    if ended:
        yield f"revoke {named(ended)}"
    if removed - ended:
        yield (
            "withdraw the revoked key"
            if all(key.is_revoked for key in removed)
            else f"withdraw {named(removed - ended)}"
        )

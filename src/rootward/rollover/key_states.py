"""The state of a key's DNSKEY, its signatures and its DS: how far each has propagated to caches (RFC 7583 §3.1)."""

from enum import StrEnum
from typing import NamedTuple

from rootward.rollover.state import State, Versions
from rootward.wire.records import Dnskey


class KeyState(StrEnum):
    """How far one kind of a key's records has propagated. The values are those of the JSON output."""

    HIDDEN = "hidden"
    """The record is not published, and no cache holds it."""
    INTRODUCED = "being introduced"
    """The record is to be published or has been, but some caches may hold a version without it."""
    PROPAGATED = "everywhere"
    """Every version that a cache may hold has the record."""
    WITHDRAWN = "being withdrawn"
    """The record is to be removed or has been, but some caches may hold a version with it."""

    def describe(self) -> str:
        """The state for people to read, in the words of RFC 7583."""
        return _DESCRIPTIONS[self]


_DESCRIPTIONS = {
    KeyState.HIDDEN: "not published",
    KeyState.INTRODUCED: "being published",
    KeyState.PROPAGATED: "propagated",
    KeyState.WITHDRAWN: "being retired",
}


class KeyStates(NamedTuple):
    """The states of a key's DNSKEY, of its signatures over the zone, and of its DS."""

    dnskey: KeyState
    signatures: KeyState
    ds: KeyState


def states_of(key: Dnskey, state: State) -> KeyStates:
    return KeyStates(
        dnskey=_state_in(state.key_sets, key, should_be_there=key in state.layout.published),
        signatures=_state_in(state.signatures, key, should_be_there=key in state.layout.zone_signers),
        ds=_ds_state(key, state),
    )


def _ds_state(key: Dnskey, state: State) -> KeyState:
    """The state of a key's DS. It has not propagated until it has been seen at the parent."""
    is_seen = state.seen is not None and key in state.seen.keys
    if state.asked is not None:
        should_be_there = key in state.asked
    elif is_seen:
        should_be_there = True
    else:
        return KeyState.HIDDEN
    ds_state = _state_in(state.ds_sets, key, should_be_there=should_be_there)
    if ds_state is KeyState.PROPAGATED and not is_seen:
        return KeyState.INTRODUCED
    return ds_state


def _state_in(versions: Versions, key: Dnskey, *, should_be_there: bool) -> KeyState:
    has_key = [key in version.keys for version in versions]
    if should_be_there:
        return KeyState.PROPAGATED if all(has_key) else KeyState.INTRODUCED
    return KeyState.WITHDRAWN if any(has_key) else KeyState.HIDDEN

"""The changes that an operator can ask for: a rollover, DNSSEC off or on, and a request to an offline KSK.

Each function raises Error if it refuses.
"""

from dataclasses import replace

from rootward.findings import rollover as faults
from rootward.findings import signing
from rootward.findings.errors import Error
from rootward.keymgr.manager import KeyManager
from rootward.keymgr.policy_file import Overrides
from rootward.keys.key import Key
from rootward.rollover import offline
from rootward.rollover.state import State, tags
from rootward.zone.nodes import rrsets_of
from rootward.zone.zone import Zone


def _refusal(manager: KeyManager, cause: str, fix: str) -> Error:
    return Error(faults.ROLL_REFUSED(manager.name, cause=cause, fix=fix))


def _check_signed(manager: KeyManager, state: State) -> None:
    if not state.key_sets:
        raise Error(faults.NEVER_SIGNED(manager.name, directory=manager.directory.path))


def check_known(manager: KeyManager) -> None:
    """Refuse a zone that has neither keys nor a history here, so that no DS is recorded for a mistyped name."""
    if not manager.keys:
        _check_signed(manager, manager.state)


def turn(manager: KeyManager, state: State, *, off: bool) -> State:
    """The state with DNSSEC to be turned off, or on again."""
    _check_signed(manager, state)
    return state.but(is_off=off)


def roll(manager: KeyManager, state: State, role: str | None, algorithm: int | None, *, is_emergency: bool) -> State:
    """The state with a rollover scheduled.

    With no role, the CSK or the ZSK is replaced; in an emergency, every key is.
    """
    _check_signed(manager, state)
    if state.is_off:
        raise _refusal(manager, "DNSSEC has been turned off", "turn it on with --on.")
    active = [key for key in manager.keys if key.dnskey in state.layout.published and key.is_active(manager.now)]
    state = state.but(is_emergency=state.is_emergency or is_emergency)

    if algorithm:
        state = state.but(algorithm=(algorithm, manager.policy.algorithm))
        if algorithms_in_use(manager, state) != {algorithm}:  # An algorithm rollover replaces every key.
            _check_offline_successor(manager, state, algorithm)
            return state

    to_replace = _keys_in_role(manager, active, role, is_emergency)
    if not is_emergency:
        already_retiring = {key.dnskey for key in to_replace} & state.retiring
        if already_retiring:
            raise _refusal(manager, f"key {tags(already_retiring)} is already being replaced", "see `rootward status`.")
        if manager.is_offline:
            to_replace = _without_newer_ksks(to_replace, state)
    state = state.but(retiring=state.retiring | {key.dnskey for key in to_replace})
    if any(key.dnskey.is_entry_point for key in to_replace):
        _check_offline_successor(manager, state, None)
    return state


def algorithms_in_use(manager: KeyManager, state: State) -> set[int]:
    """The algorithms of the keys that are not being replaced."""
    return {key.algorithm for key in manager.keys if key.dnskey not in state.retiring}


def _without_newer_ksks(keys: list[Key], state: State) -> list[Key]:
    """Leave out each KSK that was published after the oldest of `keys`.

    An offline KSK's successor is put in by hand, so it may be published before the rollover is asked for.
    """
    publication_times = dict(state.published_at)

    def published_at(key: Key) -> int:
        return publication_times.get(key.dnskey, state.latest)

    earliest = min(map(published_at, keys), default=0)
    return [key for key in keys if not key.dnskey.is_entry_point or published_at(key) == earliest]


def with_successors(manager: KeyManager, state: State, *, is_dry_run: bool) -> State:
    """Make and save the keys that a scheduled rollover needs, and return the state that knows them.

    The rollover is stored first. If that is all that a kill leaves, the next signing makes the keys.
    """
    schedule = manager.schedule(is_dry_run=is_dry_run)
    decided = schedule.decide(state, manager.now).state
    if is_dry_run:
        return state
    manager.must_save(state)
    manager.directory.save(schedule.made)
    manager.keys = schedule.keys
    return decided


def _keys_in_role(manager: KeyManager, keys: list[Key], role: str | None, is_emergency: bool) -> list[Key]:
    """Those of `keys` that a rollover of `role` replaces."""
    if not keys:
        raise _refusal(manager, "none of the zone's keys is in the directory", "give the right --keys.")
    ksks = [key for key in keys if key.dnskey.is_entry_point]
    zsks = [key for key in keys if not key.dnskey.is_entry_point]
    if ksks and zsks:
        if role == "csk":
            raise _refusal(manager, "the zone has a KSK and a ZSK", 'roll one of those, or set keys = "combined".')
        if role == "ksk":
            return ksks
        if role is None and is_emergency:
            return keys
        return zsks
    if role == "zsk" and ksks:
        raise _refusal(manager, "the zone has a CSK and no ZSK", 'leave out --role, or set keys = "split".')
    return keys


def _check_offline_successor(manager: KeyManager, state: State, algorithm: int | None) -> None:
    """Refuse to replace an offline KSK until its successor's public key is here. None stands for any algorithm."""
    successors = [key for key in manager.keys if key.dnskey.is_entry_point and key.dnskey not in state.retiring]
    if manager.is_offline and not any(algorithm in (None, key.algorithm) for key in successors):
        raise _refusal(manager, "the KSK is offline", "make the new one there, and copy its .key file here first.")


def offline_request(manager: KeyManager, zone: Zone, end: int) -> offline.Bundle:
    """The key sets that the offline KSK must sign to cover the time until `end`.

    The ZSKs that they name are made now, and wait in reserve.
    """
    schedule = manager.schedule(zone)
    state = manager.state
    if not manager.has_ksk_without_private_key:
        cause = f"{manager.directory.path} has no KSK whose private half is elsewhere"
        raise Error(signing.NO_SIGNING_KEY(manager.name, cause=cause, fix="copy only the KSK's .key file there."))
    schedule.is_offline = True
    longest_ttl = manager.longest_ttl or max(rrset.ttl for rrset in rrsets_of(zone.nodes.packed))
    timing = Overrides().settings(manager.now, manager.file).timing
    bundle = offline.request(schedule, state, timing, end, longest_ttl)

    new_dnskeys = tuple(key.dnskey for key in schedule.made)
    manager.must_save(state.but(reserve=(*state.reserve, *new_dnskeys)))
    dated_now = [replace(key, timing=dict.fromkeys(key.timing, manager.now)) for key in schedule.made]
    manager.directory.save(dated_now)
    return bundle

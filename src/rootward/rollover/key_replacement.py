"""Which keys are to go, and which must be made, for the zone to have what its policy says."""

from collections.abc import Sequence

from rootward.keys.algorithms import DEFAULT_ALGORITHM
from rootward.keys.key import Key
from rootward.rollover.policy import Policy
from rootward.rollover.state import Keys, State

Kind = tuple[int, bool]
"""An algorithm, and whether the key has the SEP flag."""


def kind_of(key: Key) -> Kind:
    return key.algorithm, key.dnskey.is_entry_point


def chosen_algorithm(state: State, policy: Policy) -> int | None:
    return state.algorithm[0] if state.algorithm and state.algorithm[1] == policy.algorithm else policy.algorithm


def end_of_life(key: Key, state: State, policy: Policy) -> int | None:
    """It counts from when the key was first published here, so that adopting an old key starts no rollover."""
    since = dict(state.published_at).get(key.dnskey)
    lifetime = policy.ksk_lifetime if key.dnskey in state.layout.key_signers else policy.zsk_lifetime
    if since is None or lifetime is None:
        return None
    activation = key.timing.get("Activate", 0)
    is_scheduled = activation != key.timing.get("Created")  # If not, it may come from a clock that was wrong.
    return (max(since, activation) if is_scheduled else since) + lifetime


def plan(keys: Sequence[Key], state: State, policy: Policy, first: Sequence[int], now: int) -> tuple[Keys, list[Kind]]:
    """`first` has the algorithms for a zone with no keys. No key ages out while one of its kind is leaving."""
    active = [key for key in keys if key.is_active(now) and not key.as_of(now).dnskey.is_revoked]
    active = [key for key in active if key.dnskey not in state.reserve]
    live = [key for key in active if key.dnskey not in state.retiring]
    if keys and not active:  # Their timing fields are at fault, which a new key would hide.
        return frozenset(), []
    shape = _shape(live, active, chosen_algorithm(state, policy), policy, first)
    if not any(flag for _, flag in shape) and any(k.is_entry_point for k in state.retiring | {k.dnskey for k in keys}):
        shape |= {(algorithm, True) for algorithm, _ in shape}  # A zone that has had a KSK is not signed without one.
    leaving = {key.is_entry_point for key in state.retiring & state.layout.published}
    old = [
        k for k in live if k.dnskey.is_entry_point not in leaving and (end_of_life(k, state, policy) or now + 1) <= now
    ]
    going = frozenset(key.dnskey for key in live if key in old or kind_of(key) not in shape)
    return going, sorted(shape - {kind_of(key) for key in live if key.dnskey not in going}, reverse=True)


def _shape(live: list[Key], active: list[Key], chosen: int | None, policy: Policy, first: Sequence[int]) -> set[Kind]:
    algorithms = {chosen} if chosen else {key.algorithm for key in live or active} or {*first} or {DEFAULT_ALGORITHM}
    shape = set()
    for algorithm in algorithms:
        flags = {key.dnskey.is_entry_point for key in [k for k in active if k.algorithm == algorithm] or active}
        if policy.is_split:
            flags = {True, False}
        elif not flags or (policy.is_split is False and True in flags):
            flags = {True}
        shape |= {(algorithm, flag) for flag in flags}
    return shape

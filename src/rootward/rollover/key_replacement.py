"""Decide which keys are to retire, and which must be made, for the zone to have the keys that its policy calls for."""

from collections.abc import Sequence
from typing import NamedTuple

from rootward.keys.algorithms import DEFAULT_ALGORITHM
from rootward.keys.key import Key
from rootward.rollover.policy import Policy
from rootward.rollover.state import Keys, State


class KeyKind(NamedTuple):
    """What a key and its successor have in common."""

    algorithm: int
    is_entry_point: bool
    """Whether the key has the SEP flag, as a KSK or a CSK does."""


class Replacements(NamedTuple):
    """The keys that are due to retire, and the kinds of key that are missing without them."""

    retiring: Keys
    missing: list[KeyKind]


def kind_of(key: Key) -> KeyKind:
    return KeyKind(key.algorithm, key.dnskey.is_entry_point)


def target_algorithm(state: State, policy: Policy) -> int | None:
    """The algorithm that the operator chose, unless the policy's has changed since. Otherwise the policy's."""
    if state.algorithm:
        by_operator, by_policy_then = state.algorithm
        if by_policy_then == policy.algorithm:
            return by_operator
    return policy.algorithm


def end_of_life(key: Key, state: State, policy: Policy) -> int | None:
    """When a key is due for replacement, or None if it has no lifetime or has not been published.

    The lifetime counts from when the key was first published here, so that adopting an old key starts no rollover.
    """
    published_at = dict(state.published_at).get(key.dnskey)
    is_key_signer = key.dnskey in state.layout.key_signers
    lifetime = policy.ksk_lifetime if is_key_signer else policy.zsk_lifetime
    if published_at is None or lifetime is None:
        return None
    activation = key.timing.get("Activate", 0)
    if activation == key.timing.get("Created"):  # Nobody scheduled it, and it may come from a clock that was wrong.
        return published_at + lifetime
    return max(published_at, activation) + lifetime


def due_replacements(
    keys: Sequence[Key], state: State, policy: Policy, first_algorithms: Sequence[int], now: int
) -> Replacements:
    """Compare the keys with what the policy calls for. `first_algorithms` are for a zone with no keys."""
    active = [key for key in keys if key.is_active(now) and not key.as_of(now).dnskey.is_revoked]
    active = [key for key in active if key.dnskey not in state.reserve]
    if keys and not active:  # Their timing fields are at fault, which a new key would hide.
        return Replacements(frozenset(), [])
    current = [key for key in active if key.dnskey not in state.retiring]

    if algorithm := target_algorithm(state, policy):
        algorithms = {algorithm}
    elif active:
        algorithms = {key.algorithm for key in current or active}
    else:
        algorithms = set(first_algorithms) or {DEFAULT_ALGORITHM}
    required = _required_kinds(algorithms, active, policy)
    has_had_ksk = any(key.is_entry_point for key in state.retiring | {key.dnskey for key in keys})
    if has_had_ksk and not any(kind.is_entry_point for kind in required):  # It is never signed without one again.
        required |= {KeyKind(algorithm, is_entry_point=True) for algorithm in algorithms}

    expired = _past_their_lifetime(current, state, policy, now)
    retiring = frozenset(key.dnskey for key in current if key in expired or kind_of(key) not in required)
    remaining = {kind_of(key) for key in current if key.dnskey not in retiring}
    return Replacements(retiring, sorted(required - remaining, reverse=True))


def _past_their_lifetime(keys: list[Key], state: State, policy: Policy, now: int) -> list[Key]:
    """The keys whose lifetime has ended. A key is spared while another with the same SEP flag is still retiring."""
    flags_in_rollover = {key.is_entry_point for key in state.retiring & state.layout.published}
    expired = []
    for key in keys:
        if key.dnskey.is_entry_point in flags_in_rollover:
            continue
        end = end_of_life(key, state, policy)
        if end and end <= now:
            expired.append(key)
    return expired


def _required_kinds(algorithms: set[int], active: list[Key], policy: Policy) -> set[KeyKind]:
    """For each algorithm, a KSK and a ZSK, or one CSK: as the policy says, or else as the active keys have it."""
    kinds = set()
    for algorithm in algorithms:
        of_algorithm = [key for key in active if key.algorithm == algorithm]
        sep_flags = {key.dnskey.is_entry_point for key in of_algorithm or active}
        if policy.is_split:
            sep_flags = {True, False}
        elif not sep_flags or (policy.is_split is False and True in sep_flags):
            sep_flags = {True}
        kinds |= {KeyKind(algorithm, flag) for flag in sep_flags}
    return kinds

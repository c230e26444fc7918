"""Choose the next step of a rollover: move the keys towards their target layout, as far as is safe now.

No kind of rollover is spelt out. The Pre-Publication ZSK rollover, the Double-KSK rollover and the algorithm rollover
all follow from two rules: add keys at once, and switch or remove them only if every cached version still validates.
"""

from typing import NamedTuple

from msgspec import structs

from rootward.keys.key import revoked
from rootward.rollover import safety
from rootward.rollover.policy import REVOKED_FOR, Policy
from rootward.rollover.state import NONE, Cached, Keys, Layout, State, entry_points, in_order, keys_in
from rootward.wire.records import Dnskey


class Step(NamedTuple):
    """What the next version of the zone is to do with its keys."""

    layout: Layout
    asked: Keys | None
    """The keys whose DS is to be submitted to the parent, as in `State.asked`."""


class AvailableKeys(NamedTuple):
    """The keys that are able to sign."""

    for_keys: Keys
    """The keys that can sign the DNSKEY RRset. Offline KSKs and the revoked forms of keys are among them."""
    for_zone: Keys
    """The keys that can sign everything, since their private keys are here."""


def next_step(state: State, target: Layout, available: AvailableKeys, policy: Policy, now: int) -> Step:
    """The step that comes closest to the target and is safe now. `state` must be as of now: see `State.at`."""
    if not state.layout.published:
        return Step(target, None)
    if not target.published:
        return _towards_unsigned(state, available)

    layout = _with_new_keys(state, target, available)
    layout = _with_zone_signers(state, layout, target, available)

    asked = state.asked
    entry_keys = entry_points(target)
    if safety.may_have_ds(entry_keys, state, layout) and _has_hold_down_passed(state, entry_keys, policy, now):
        asked = entry_keys
    if asked and asked != state.asked:  # The parent may follow at once, so no removal may break that DS either.
        state = state.but(ds_sets=(*state.ds_sets, Cached(asked)))

    keys_with_ds = keys_in(state.ds_sets) | (asked or NONE)
    leaving = (layout.published - target.published) | (layout.key_signers - target.key_signers)
    for key in in_order(leaving):
        if key.is_revoked and now < dict(state.published_at).get(key, now) + REVOKED_FOR:
            continue
        candidate = _without(key, layout, target)
        removed = layout.published - candidate.published
        if keys_with_ds.isdisjoint(removed | {key}) and _is_safe(state, candidate):
            layout = _with_revoked(candidate, removed & layout.key_signers, target, available, policy)
    return Step(layout, asked)


def unchanged_layout(state: State, available: AvailableKeys) -> Layout:
    """The present layout, without the signers that can no longer sign."""
    present = state.layout
    return Layout(
        present.published, present.key_signers & available.for_keys, present.zone_signers & available.for_zone
    )


def _towards_unsigned(state: State, available: AvailableKeys) -> Step:
    """Keep signing until the DS has gone from the parent and from every cache (RFC 8078 §4)."""
    if state.asked == NONE and not keys_in(state.ds_sets):
        return Step(Layout(), None)
    return Step(unchanged_layout(state, available), NONE)


def _is_safe(state: State, layout: Layout) -> bool:
    return not any(safety.conflicts(state, layout))


def _of_algorithm(algorithm: int, keys: Keys) -> Keys:
    return frozenset(key for key in keys if key.algorithm == algorithm)


def _with_new_keys(state: State, target: Layout, available: AvailableKeys) -> Layout:
    """The present layout plus the target's new keys. A published key's revoked form is not new: it ends that key."""
    present = unchanged_layout(state, available)
    revoked_forms = {revoked(key) for key in present.published}
    published = present.published | (target.published - revoked_forms)
    key_signers = present.key_signers | (target.key_signers & published)
    return Layout(published, key_signers, present.zone_signers)


def _with_zone_signers(state: State, layout: Layout, target: Layout, available: AvailableKeys) -> Layout:
    """The layout with the first safe choice of zone signers for each algorithm.

    The choices are the target's signers, then the present signers, then the KSK as a stand-in for a lost ZSK.
    In an emergency the new key signs beside the old, which saves a wait.
    """
    for algorithm in sorted({key.algorithm for key in target.zone_signers}):
        new_signers = _of_algorithm(algorithm, target.zone_signers)
        old_signers = _of_algorithm(algorithm, layout.zone_signers)
        other_algorithms = layout.zone_signers - old_signers
        interim_signers = old_signers | new_signers if state.is_emergency else old_signers
        stand_ins = _of_algorithm(algorithm, entry_points(state.layout) & available.for_zone)
        for signers in (new_signers, interim_signers, stand_ins):
            if signers and _is_safe(state, structs.replace(layout, zone_signers=other_algorithms | signers)):
                break
        else:  # No choice is safe, but some key must sign.
            signers = interim_signers or new_signers
        layout = structs.replace(layout, zone_signers=other_algorithms | signers)
    return layout


def _has_hold_down_passed(state: State, entry_keys: Keys, policy: Policy, now: int) -> bool:
    """Whether each key that has no DS yet has been published long enough for RFC 5011 validators to trust it."""
    hold_down = policy.hold_down(state.key_sets[-1].ttl)
    if not hold_down:
        return True
    published_at = dict(state.published_at)
    new_keys = entry_keys - keys_in(state.ds_sets)
    return all(now >= published_at.get(key, now) + hold_down for key in new_keys)


def _without(key: Dnskey, layout: Layout, target: Layout) -> Layout:
    """The layout after a key has left. A key that stays in the target only stops signing the DNSKEY RRset.

    The keys of an algorithm go all at once, since each published algorithm must sign everything (RFC 4035 §2.2).
    Otherwise a key stays for as long as it signs the zone.
    """
    if key in target.published:
        return structs.replace(layout, key_signers=layout.key_signers - {key})
    is_algorithm_leaving = not _of_algorithm(key.algorithm, target.zone_signers)
    if is_algorithm_leaving and not key.is_revoked:
        removed = {other for other in _of_algorithm(key.algorithm, layout.published) if not other.is_revoked}
    elif key in layout.zone_signers:
        return layout
    else:
        removed = {key}
    return Layout(layout.published - removed, layout.key_signers - removed, layout.zone_signers - removed)


def _with_revoked(
    layout: Layout, removed_ksks: Keys, target: Layout, available: AvailableKeys, policy: Policy
) -> Layout:
    """The layout with the removed KSKs revoked, if they are trust anchors or the target says so (RFC 5011 §2.1)."""
    revoked_forms = {revoked(key) for key in removed_ksks if not key.is_revoked}
    if policy.is_trust_anchor:
        revoked_forms &= available.for_keys
    else:
        revoked_forms &= target.published
    key_signers = layout.key_signers | (revoked_forms & available.for_keys)
    return Layout(layout.published | revoked_forms, key_signers, layout.zone_signers)

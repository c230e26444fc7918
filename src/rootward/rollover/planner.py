"""Move the keys towards where they should be, by whatever is safe now.

No kind of rollover is spelt out. Pre-publication of a ZSK, the double KSK and the algorithm rollover all follow from
adding at once, and from switching and removing only what harms no cached version.
"""

from typing import NamedTuple

from msgspec import structs

from rootward.keys.key import revoked
from rootward.rollover import safety
from rootward.rollover.policy import REVOKED_FOR, Policy
from rootward.rollover.state import NONE, Cached, Keys, Layout, State, entry_points, in_order
from rootward.wire.records import Dnskey


class Step(NamedTuple):
    layout: Layout
    asked: Keys | None


class Means(NamedTuple):
    """The keys that can sign the DNSKEY RRset, and those that can sign everything."""

    for_keys: Keys
    for_zone: Keys


def next_step(state: State, target: Layout, means: Means, policy: Policy, now: int) -> Step:
    """`state` is as of now."""
    if not state.layout.published:
        return Step(target, None)
    if not target.published:  # RFC 8078 §4: the DS goes first.
        is_gone = state.asked == NONE and not any(one.keys for one in state.ds_sets)
        return Step(Layout(), None) if is_gone else Step(standstill(state, means), NONE)
    layout = _with_signers(state, _with_new_keys(state, target, means), target, means)
    entry = entry_points(target)
    is_ready = safety.may_have_ds(entry, state, layout) and _is_held_down(state, entry, policy, now)
    asked = entry if is_ready else state.asked
    if asked and asked != state.asked:  # The parent may follow at once, so no removal may harm that DS either.
        state = state.but(ds_sets=(*state.ds_sets, Cached(asked)))
    with_ds = NONE.union(asked or (), *(one.keys for one in state.ds_sets))
    for key in in_order((layout.published - target.published) | (layout.key_signers - target.key_signers)):
        trial = _without(key, layout, target)
        is_due = not key.is_revoked or now >= dict(state.published_at).get(key, now) + REVOKED_FOR
        if is_due and with_ds.isdisjoint({key} | layout.published - trial.published) and _is_safe(state, trial):
            gone = (layout.published - trial.published) & layout.key_signers
            layout = _with_revoked(trial, gone, target, means, policy)
    return Step(layout, asked)


def standstill(state: State, means: Means) -> Layout:
    now = state.layout
    return Layout(now.published, now.key_signers & means.for_keys, now.zone_signers & means.for_zone)


def _is_safe(state: State, layout: Layout) -> bool:
    return not any(safety.harms(state, layout))


def _of(algorithm: int, keys: Keys) -> Keys:
    return frozenset(key for key in keys if key.algorithm == algorithm)


def _with_new_keys(state: State, target: Layout, means: Means) -> Layout:
    """Revoking a key is no addition: it ends that key."""
    held = standstill(state, means)
    published = held.published | (target.published - {revoked(key) for key in held.published})
    return Layout(published, held.key_signers | (target.key_signers & published), held.zone_signers)


def _with_signers(state: State, layout: Layout, target: Layout, means: Means) -> Layout:
    """In an emergency the new key signs beside the old, which saves a wait. A lost ZSK is stood in for by its KSK."""
    for algorithm in sorted({key.algorithm for key in target.zone_signers}):
        wanted, held = _of(algorithm, target.zone_signers), _of(algorithm, layout.zone_signers)
        stand_in = _of(algorithm, entry_points(state.layout) & means.for_zone)
        choices = wanted, held | wanted if state.is_emergency else held, stand_in
        trials = [structs.replace(layout, zone_signers=layout.zone_signers - held | keys) for keys in choices if keys]
        layout = next((trial for trial in trials if _is_safe(state, trial)), trials[bool(held)])
    return layout


def _is_held_down(state: State, entry: Keys, policy: Policy, now: int) -> bool:
    since, wait = dict(state.published_at), policy.hold_down(state.key_sets[-1].ttl)
    newcomers = entry.difference(*(one.keys for one in state.ds_sets))
    return all(now >= since.get(key, now) + wait for key in newcomers) or not wait


def _without(key: Dnskey, layout: Layout, target: Layout) -> Layout:
    """An algorithm goes all at once, since each one that is published must sign everything (RFC 4035 §2.2)."""
    if key in target.published:
        return structs.replace(layout, key_signers=layout.key_signers - {key})
    gone = frozenset({key})
    if not key.is_revoked and not _of(key.algorithm, target.zone_signers):
        gone = frozenset(other for other in _of(key.algorithm, layout.published) if not other.is_revoked)
    elif key in layout.zone_signers:
        return layout
    return Layout(layout.published - gone, layout.key_signers - gone, layout.zone_signers - gone)


def _with_revoked(layout: Layout, gone: Keys, target: Layout, means: Means, policy: Policy) -> Layout:
    """RFC 5011 §2.1."""
    copies = {revoked(key) for key in gone if not key.is_revoked}
    kept = copies & (means.for_keys if policy.is_trust_anchor else target.published)
    return Layout(layout.published | kept, layout.key_signers | (kept & means.for_keys), layout.zone_signers)

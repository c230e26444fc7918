"""Every state that each rollover can get into, checked against a model of caches that shares nothing with the planner.

Time goes in ticks. Between any two, any of these may happen any number of times: a run; a run that is killed before
or after its version goes out; the parent following a request, old or new; the operator reporting the parent's DS.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import pytest
from msgspec import structs

from rootward.keys.ds import make_ds
from rootward.rollover import planner
from rootward.rollover.policy import Policy
from rootward.rollover.schedule import Schedule
from rootward.rollover.state import State
from support.signing import APEX, DAY, NOW, new_key, zone_of

TICK = 15 * DAY
KEY_TTL, DATA_TTL, DS_TTL = 1, 2, 1
POLICY = Policy(dnskey_ttl=KEY_TTL * TICK, propagation=TICK, parent_propagation=0, ds_ttl=DS_TTL * TICK, margin=0)
SOURCE = zone_of()
OLD = {role: new_key(13, role) for role in ("ksk", "zsk")}
NEW = {(algorithm, role): new_key(algorithm, role) for algorithm in (13, 15) for role in ("ksk", "zsk")}
ROLLOVERS = {
    "ZSK": ("ksk zsk", {"retiring": "zsk"}, {}, [(13, "zsk")], "ksk"),
    "KSK": ("ksk zsk", {"retiring": "ksk"}, {}, [(13, "ksk")], "zsk"),
    "both at once": ("ksk zsk", {"retiring": "ksk zsk"}, {}, [(13, "ksk"), (13, "zsk")], ""),
    "CSK": ("ksk", {"retiring": "ksk"}, {}, [(13, "ksk")], ""),
    "emergency": ("ksk", {"retiring": "ksk", "is_emergency": True}, {}, [(13, "ksk")], ""),
    "algorithm": ("ksk", {}, {"algorithm": 15}, [(15, "ksk")], ""),
    "algorithm, split": ("ksk zsk", {}, {"algorithm": 15}, [(15, "ksk"), (15, "zsk")], ""),
    "to split": ("ksk", {}, {"is_split": True}, [(13, "zsk")], "ksk"),
    "to CSK": ("ksk zsk", {}, {"is_split": False}, [], "ksk"),
    "trust anchor": ("ksk zsk", {"retiring": "ksk"}, {"is_trust_anchor": True}, [(13, "ksk")], "zsk"),
    "off": ("ksk", {"is_off": True}, {}, [], ""),
    "on": ("", {}, {}, [(13, "ksk")], ""),
}


class World(NamedTuple):
    """Each of the caches has the versions that one could hold, with the ticks that they have left."""

    state: State
    keys: tuple
    served: tuple
    ds: frozenset
    requests: tuple = ()
    key_sets: frozenset = frozenset()
    signatures: frozenset = frozenset()
    ds_sets: frozenset = frozenset()


def always_validates(world):
    published, key_signers, zone_signers = world.served
    mixes = product(
        {world.ds, *(old for old, _ in world.ds_sets)},
        {(published, key_signers), *(old for old, _ in world.key_sets)},
        {zone_signers, *(old for old, _ in world.signatures)},
    )
    return all(
        any(key.algorithm == named.algorithm and key in ds for key in entry)
        and any(key.algorithm == named.algorithm and key in keys for key in signers)
        for ds, (keys, entry), signers in mixes
        for named in ds
    )


def run(world, policy, *, goes_out=True, is_recorded=True):
    schedule = Schedule(SOURCE, list(world.keys), policy, lambda algorithm, role, *_: NEW[algorithm, role])
    state, (layout, asked), _ = schedule.decide(world.state, NOW)
    state = state.about_to_publish(layout, asked, KEY_TTL * TICK, DATA_TTL * TICK)
    world = world._replace(state=state.published(NOW, policy) if is_recorded else state, keys=tuple(schedule.keys))
    if not goes_out:
        return world
    served, (published, key_signers, zone_signers) = structs.astuple(layout), world.served
    is_new = asked is not None and asked != (world.requests[-1] if world.requests else world.ds)
    return world._replace(
        served=served,
        requests=(*world.requests, asked) if is_new else world.requests,
        key_sets=after_replacing(
            world.key_sets, (published, key_signers), served[:2], 1 + (KEY_TTL if published else DATA_TTL)
        ),
        signatures=after_replacing(world.signatures, zone_signers, served[2], 1 + DATA_TTL),
    )


def after_replacing(cache, old, new, ticks):
    return cache if old == new else frozenset({*(entry for entry in cache if entry[0] != old), (old, ticks)})


def parent_follows(world):
    if not world.requests:
        return world
    ds, *rest = world.requests
    return world._replace(ds=ds, requests=tuple(rest), ds_sets=after_replacing(world.ds_sets, world.ds, ds, DS_TTL))


def report(world, policy):
    records = frozenset(make_ds(APEX, key) for key in world.ds)
    return world._replace(state=world.state.with_ds_observation(records, world.ds, DS_TTL * TICK, NOW, policy))


def tick(world, policy):
    """The clock stays at NOW and all else moves back, so that the states are finitely many."""
    state, longest = world.state.shifted(-TICK).at(NOW, policy), 5 * TICK * policy.is_trust_anchor
    ages = tuple((key, max(since, NOW - longest)) for key, since in state.published_at)
    caches = {
        name: frozenset((old, left - 1) for old, left in getattr(world, name) if left > 1)
        for name in ("key_sets", "signatures", "ds_sets")
    }
    return world._replace(state=state.but(published_at=ages, latest=NOW), **caches)


def fair_round(world, policy):
    return tick(report(parent_follows(run(world, policy)), policy), policy)


def explore(name):
    roles, state_changes, policy_changes, made, kept = ROLLOVERS[name]
    world, policy = World(State(), tuple(OLD[role] for role in roles.split()), (frozenset(),) * 3, frozenset()), POLICY
    for _ in range(8 * bool(roles)):
        world = fair_round(world, policy)
    state_changes = state_changes | {
        "retiring": frozenset(OLD[role].dnskey for role in state_changes.get("retiring", "").split())
    }
    start, policy = world._replace(state=world.state.but(**state_changes)), replace(policy, **policy_changes)
    reached, waiting = {start}, [start]
    while waiting:
        world = waiting.pop()
        assert always_validates(world), world
        runs = (run(world, policy, goes_out=out, is_recorded=noted) for out, noted in ((1, 1), (1, 0), (0, 0)))
        following = {*runs, parent_follows(world), report(world, policy), tick(world, policy)}
        waiting += following - reached
        reached |= following
    return reached, policy, {NEW[kind].dnskey for kind in made} | {OLD[role].dnskey for role in kept.split()}


@pytest.mark.parametrize("name", ROLLOVERS)
def test_validation_never_breaks_and_the_rollover_ends(name):
    reached, policy, final = explore(name)
    ended = set()
    for world in reached:
        path = []
        while world not in ended and world not in path:
            path.append(world)
            world = fair_round(world, policy)
        if world not in ended:
            assert world.served[0] == final and world.ds == {key for key in final if key.is_entry_point}
        ended.update(path)
    assert len(reached) > 20


@pytest.mark.parametrize(("name", "rule", "answer"), [("ZSK", "conflicts", ()), ("CSK", "may_have_ds", True)])
def test_the_model_catches_a_planner_that_does_not_wait(monkeypatch, name, rule, answer):
    monkeypatch.setattr(planner.safety, rule, lambda *_: answer)
    with pytest.raises(AssertionError):
        explore(name)

"""In a tree with unreliable servers, every name that can be resolved is, and no forged one is."""

import pytest

from trees import broken, comparison
from trees.client import FORGERY_ACCEPTED, UNRESOLVED, WRONG_ANSWER, Result
from trees.generator import generate
from trees.model import Quirk, Role, Signing
from trees.outcome import FAILED, INSECURE, SECURE, Outcome
from trees.simulated import simulate
from trees.truth import truth_of

SEEDS = range(1, 81)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_resolver_finds_the_truth(seed):
    trial = simulate(generate(seed))
    if trial.failures:
        pytest.fail(trial.report(), pytrace=False)


def test_the_seeds_cover_every_fault():
    trees = [generate(seed) for seed in SEEDS]
    zones = [zone for tree in trees for zone in tree.rounds[0].zones]
    assert {zone.signing for zone in zones} == set(Signing)
    assert {server.quirk for zone in zones for server in zone.servers} == set(Quirk)
    assert {server.roles[zone] for zone in zones for server in zone.servers} == set(Role)
    assert any(len(tree.rounds) == 2 for tree in trees)


def test_a_seed_always_gives_the_same_queries():
    assert simulate(generate(2)).log == simulate(generate(2)).log


@pytest.mark.parametrize(
    ("resolver", "fault"),
    [
        (broken.NeverUsesTcp, UNRESOLVED),
        (broken.ValidatesNothing, FORGERY_ACCEPTED),
        (broken.CallsEverythingSecure, WRONG_ANSWER),
        (broken.DropsAliases, WRONG_ANSWER),
    ],
)
def test_each_check_catches_a_broken_resolver(monkeypatch, resolver, fault):
    monkeypatch.setattr("rootward.Resolver", resolver)
    assert any(result.fault == fault for seed in SEEDS for result in simulate(generate(seed)).failures)


def test_differences_from_unbound_are_told_apart():
    rounds = [generate(seed).rounds[0] for seed in SEEDS]
    truths = [truth_of(round_, question) for round_ in rounds for question in round_.questions]
    healthy = next(truth for truth in truths if truth.must_resolve and truth.outcome.verdict == SECURE)
    forged = next(truth for truth in truths if truth.is_forged)
    failure = Outcome(FAILED)
    downgraded = Outcome(INSECURE, healthy.outcome.rcode, healthy.outcome.records)

    def difference(truth, ours, theirs):
        return comparison.difference(Result(None, truth, [ours]), Result(None, truth, [theirs]))

    assert difference(healthy, healthy.outcome, healthy.outcome) is None
    assert difference(forged, failure, failure) is None
    assert difference(healthy, failure, healthy.outcome) == comparison.ONLY_UNBOUND
    assert difference(forged, forged.outcome, failure) == comparison.FORGED
    assert difference(healthy, downgraded, healthy.outcome) == comparison.ROOTWARD_DIFFERS
    assert difference(healthy, healthy.outcome, downgraded) == comparison.UNBOUND_DIFFERS
    assert difference(healthy, failure, failure) == comparison.NEITHER

"""Whatever is done with honest records, no verdict improves, and nothing signed is passed off as unsigned."""

import itertools
from random import Random

import pytest

from trees import broken
from trees.generator import generate_tidy
from trees.middleman import FORWARDER, Middleman, Recording, label_of
from trees.outcome import BOGUS, INSECURE, SECURE, look_up
from trees.simulated import resolver_for, run_repeatably
from trees.truth import truth_of

SEEDS = range(1, 5)
ATTACKS_PER_TREE = 40
QUESTIONS_PER_ATTACK = 3
REMOVALS_PER_ATTACK = 3
MODES = {"iterating": {}, "forwarding": {"forward": [FORWARDER]}}

IMPROVED = "the verdict is better than the honest one"
ALTERED = "a secure answer is not the honest one"
DOWNGRADED = "a secure or bogus name became insecure"
DOWNGRADED_BY_REMOVAL = "removing records made a bogus exchange insecure"
ALIAS_ALTERED = "a secure alias was lost on the way to an insecure answer"


def may_be_insecure(truth):
    """From the first link that is honestly insecure, a forger can lead the resolver anywhere."""
    first_not_secure = next((link for link in truth.links if link.is_forged or not link.is_secure), None)
    return first_not_secure is not None and not first_not_secure.is_forged


def violation(outcome, truth):
    if outcome.verdict == SECURE:
        if truth.is_forged or truth.outcome.verdict != SECURE:
            return IMPROVED
        return ALTERED if outcome != truth.outcome else None
    if outcome.verdict == INSECURE:
        if not may_be_insecure(truth):
            return DOWNGRADED
        secure_links = itertools.takewhile(lambda link: link.is_secure, truth.links)
        if not all(outcome.records.issuperset(link.records) for link in secure_links):
            return ALIAS_ALTERED
    return None


async def attack(recording, seed, options):
    """Yields each violation. The questions share a cache, and the first is asked again with records withheld."""
    tree = recording.tree
    random = Random(seed)
    start = random.randrange(len(recording.questions))
    neighbours = (recording.questions * 2)[start : start + 20]
    questions = random.sample(neighbours, QUESTIONS_PER_ATTACK)
    middleman = Middleman(recording, seed)
    resolver = resolver_for(tree, middleman.transport, **options)
    for question in questions:
        outcome = await look_up(resolver, question)
        truth = truth_of(tree.rounds[0], question)
        if kind := violation(outcome, truth):
            yield kind, f"attack {seed}, {question}: {outcome}"
        if question == questions[0] and outcome.verdict == BOGUS and not may_be_insecure(truth):
            for withheld in removals(middleman.sent, random):
                fresh = resolver_for(tree, Middleman(recording, seed, withheld).transport, **options)
                if (await look_up(fresh, question)).verdict == INSECURE:
                    yield DOWNGRADED_BY_REMOVAL, f"attack {seed}, {question}, without {withheld}"


def removals(responses, random):
    """One RRset, all of one type, or any half."""
    labels = sorted({label_of(rrset) for response in responses for rrset in response.answer + response.authority})
    for _ in range(REMOVALS_PER_ATTACK if labels else 0):
        chosen = random.choice(labels)
        of_its_type = [label for label in labels if chosen[1] in label[1:]]
        yield random.choice([[chosen], of_its_type, random.sample(labels, len(labels) // 2)])


async def violations(seed, mode, attacks=ATTACKS_PER_TREE):
    recording = Recording(generate_tidy(seed))
    await recording.record()
    for number in range(attacks):
        async for found in attack(recording, f"{seed}.{number}", MODES[mode]):
            yield found


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_honest_records_give_the_true_verdicts(seed, mode):
    async def check():
        recording = Recording(generate_tidy(seed))
        resolver = resolver_for(recording.tree, recording.transport, **MODES[mode])
        for question in recording.questions:
            outcome = await look_up(resolver, question)
            truth = truth_of(recording.tree.rounds[0], question)
            if truth.is_forged:
                assert outcome.verdict == BOGUS, question
            else:
                assert outcome == truth.outcome, question

    run_repeatably(check(), seed)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", SEEDS)
def test_recombined_records_never_deceive(seed, mode):
    async def collect():
        return [found async for found in violations(seed, mode)]

    assert run_repeatably(collect(), seed) == []


@pytest.mark.parametrize(
    ("resolver", "expected"),
    [
        (broken.CallsEverythingSecure, IMPROVED),
        (broken.DropsAliases, ALTERED),
        (broken.DropsAliases, ALIAS_ALTERED),
        (broken.ExcusesMissingSignatures, DOWNGRADED),
        (broken.ExcusesMissingSignatures, DOWNGRADED_BY_REMOVAL),
    ],
)
def test_each_check_catches_a_broken_resolver(monkeypatch, resolver, expected):
    async def is_caught():
        for seed in SEEDS:
            async for kind, _ in violations(seed, "iterating"):
                if kind == expected:
                    return True
        return False

    monkeypatch.setattr("rootward.Resolver", resolver)
    assert run_repeatably(is_caught(), 0)

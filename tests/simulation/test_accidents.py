"""A quick run of the simulation. `make soak` has the long one."""

import pytest

from rootward.custody import renewal, signing
from rootward.server import inline_signer, publisher, zone_history
from rootward.zone import merge
from simulation.accidents import Accidents
from simulation.run import simulate
from simulation.steps import Failure, shrunk

_MOST_SEEDS = 150


@pytest.mark.parametrize("seed", range(1, 61))
def test_no_history_of_accidents_causes_an_outage_or_loses_an_update(seed):
    simulate(seed)


def forget_agreed_removals(self, record, *, is_in_file):
    return None if record.is_added == is_in_file else record


SAFEGUARDS = {
    "the history has the server's serial": (
        (zone_history.ZoneHistory, "claim_serial", lambda self, serial, *_, **__: serial),
        "the serial went",
    ),
    "the denial is remembered": ((signing.Signing, "_last_denial", lambda *_: None), "the denial changed"),
    "a rollover waits for the server": ((signing.Signing, "_still_served", lambda _: ()), "bogus mix"),
    "going unsigned waits for the DS": ((publisher.Publisher, "why_it_stays_signed", lambda _: None), "bogus mix"),
    "renewals outlast a faulty key folder": ((renewal, "keyring_for", lambda *_: None), "not valid"),
    "signatures from a fast clock are replaced": (
        (inline_signer.InlineSigner, "_has_wrong_times", lambda *_: False),
        "not valid",
    ),
    "no file undoes a removal": ((merge.FileMerge, "_remembered", forget_agreed_removals), "was undone"),
}


def first_failure():
    for seed in range(1, _MOST_SEEDS):
        try:
            simulate(seed)
        except Failure as failure:
            return failure
    raise AssertionError("the simulation did not notice")


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_the_simulation_fails_without_a_safeguard(monkeypatch, name):
    removal, symptom = SAFEGUARDS[name]
    monkeypatch.setattr(*removal)
    assert symptom in str(first_failure().__cause__)


def test_a_failure_shrinks_to_a_short_history(monkeypatch):
    monkeypatch.setattr(*SAFEGUARDS["the history has the server's serial"][0])
    assert len(shrunk(Accidents, first_failure()).history) <= 5

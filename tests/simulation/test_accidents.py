"""A quick run of the simulation. `make soak` has the long one."""

from typing import NamedTuple

import pytest

from rootward.keymgr import prepublication, renewal, signing
from rootward.server.zones import commit, inline_signing, zone_history
from rootward.zone import merge
from simulation.accidents import Accidents
from simulation.run import simulate
from simulation.steps import Failure, shrunk

_MOST_SEEDS = 150


@pytest.mark.parametrize("seed", range(1, 61))
def test_no_history_of_accidents_causes_an_outage_or_loses_an_update(seed):
    simulate(seed)


class Safeguard(NamedTuple):
    symptom: str
    patches: list


SAFEGUARDS = {
    "the history has the server's serial": Safeguard(
        "the serial went", [(zone_history.ZoneHistory, "claim_serial", lambda self, serial, *_, **__: serial)]
    ),
    "the denial is remembered": Safeguard("the denial changed", [(signing.Signing, "_last_denial", lambda *_: None)]),
    "a rollover waits for the server": Safeguard("bogus mix", [(signing.Signing, "_still_served", lambda _: ())]),
    "going unsigned waits for the DS": Safeguard(
        "bogus mix",
        [
            (commit.ZoneCommit, "why_it_stays_signed", lambda _: None),
            (prepublication, "_check_unsigned", lambda *_: ()),
        ],
    ),
    "renewals outlast a faulty key directory": Safeguard("not valid", [(renewal, "keyring_for", lambda *_: None)]),
    "signatures from a fast clock are replaced": Safeguard(
        "not valid", [(inline_signing.InlineSigner, "_has_wrong_times", lambda *_: False)]
    ),
    "no file undoes an update": Safeguard("was undone", [(merge.FileMerge, "_remembered", lambda *_, **__: None)]),
}


def take_out(safeguard, monkeypatch):
    for patch in safeguard.patches:
        monkeypatch.setattr(*patch)


def first_failure():
    for seed in range(1, _MOST_SEEDS):
        try:
            simulate(seed)
        except Failure as failure:
            return failure
    raise AssertionError("the simulation did not notice")


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_the_simulation_fails_without_a_safeguard(monkeypatch, name):
    take_out(SAFEGUARDS[name], monkeypatch)
    assert SAFEGUARDS[name].symptom in str(first_failure().__cause__)


def test_a_failure_shrinks_to_a_short_history(monkeypatch):
    take_out(SAFEGUARDS["the history has the server's serial"], monkeypatch)
    assert len(shrunk(Accidents, first_failure()).history) <= 5

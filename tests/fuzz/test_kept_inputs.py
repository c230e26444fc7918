"""Each input that ever failed under `make fuzz`, and the seeds, so that the targets stay in working order."""

from pathlib import Path

import pytest
from fuzz.all_targets import TARGETS

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "found").iterdir()), ids=lambda path: path.name)
def test_what_once_failed_passes(path):
    TARGETS[path.name.partition("-")[0]][0](path.read_bytes())


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_pass(name):
    function, seeds = TARGETS[name]
    assert [function(seed) for seed in seeds()]

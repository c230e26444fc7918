import contextlib
import itertools

import pytest

from support.serving import Rig


@pytest.fixture
def rig(tmp_path):
    """Makes one, in a folder of its own."""
    numbers = itertools.count()

    def make(*arguments, **options):
        (folder := tmp_path / str(next(numbers))).mkdir()
        return rigs.enter_context(Rig(folder, *arguments, **options))

    with contextlib.ExitStack() as rigs:
        yield make

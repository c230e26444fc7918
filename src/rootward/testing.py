"""Test how a program behaves when DNSSEC fails.

For the fixture, put `pytest_plugins = ["rootward.testing"]` in conftest.py.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType

from rootward.lab import faults as _faults
from rootward.lab.lab import Lab
from rootward.zone.zone import Zone

__all__ = ["FAULTS", "Lab"]

FAULTS: Mapping[str, str] = MappingProxyType({name: fault.about for name, fault in _faults.FAULTS.items()})
"""The name of each fault, and what it does to a zone."""

with contextlib.suppress(ImportError):
    import pytest

    @pytest.fixture
    def dnssec_lab() -> Iterator[Callable[..., Lab]]:
        """A function that starts a `Lab` with the given zones and faults. Each lab is stopped after the test."""

        def start(zones: Mapping[str, str | Zone] | None = None, faults: Mapping[str, str] | None = None) -> Lab:
            return labs.enter_context(Lab(zones, faults))

        with contextlib.ExitStack() as labs:
            yield start

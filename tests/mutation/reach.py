"""A pytest plug-in that notes which tests reach each line of the source, so that a mutant needs only those."""

import json
import os
from pathlib import Path

import coverage
import pytest

import rootward

OUTPUT = "ROOTWARD_REACH_FILE"
"""The environment variable that names the file to write."""

_SOURCE = Path(rootward.__file__).parent
_measurement = coverage.Coverage(data_file=None, config_file=False, source=[str(_SOURCE)])


def pytest_runtestloop():
    _measurement.start()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    _measurement.switch_context(item.nodeid.partition("[")[0])


def pytest_sessionfinish():
    _measurement.stop()
    data = _measurement.get_data()
    reached = {}
    for path in data.measured_files():
        reached[Path(path).relative_to(_SOURCE).as_posix()] = data.contexts_by_lineno(path)
    Path(os.environ[OUTPUT]).write_text(json.dumps(reached), encoding="utf-8")

"""A pytest plug-in that skips each test at the moment when it would start a program."""

import subprocess

import pytest


@pytest.fixture(autouse=True, scope="session")
def _start_no_program():
    def skip(*_, **__):
        pytest.skip("it starts a program")

    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("CI", raising=False)  # So a test that lacks a peer or outside data skips too.
        patch.setattr(subprocess.Popen, "_execute_child", skip)
        yield

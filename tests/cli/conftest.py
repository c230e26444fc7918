import sys
from types import SimpleNamespace

import pytest

from rootward.cli import main
from support.operator import Operator
from support.zones import zone_text


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROOTWARD_DEBUG", "")

    def run(*arguments, expect=0):
        monkeypatch.setattr(sys, "argv", ["rootward", *map(str, arguments)])
        with pytest.raises(SystemExit) as caught:
            main()
        stdout, stderr = capsys.readouterr()
        assert expect in (None, caught.value.code or 0) and "internal error" not in stderr, stdout + stderr
        return SimpleNamespace(stdout=stdout, stderr=stderr)

    return run


@pytest.fixture
def zone_file(tmp_path):
    path = tmp_path / "example.zone"
    path.write_text(zone_text("www A 192.0.2.80"))
    return path


@pytest.fixture
def op(run):
    return Operator(run)

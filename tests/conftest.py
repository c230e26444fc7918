"""Keep every packet on loopback, and make property tests repeatable."""

import contextlib
import ipaddress
import itertools
import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from rootward.cli import main
from support.certificates import Issuer
from support.operator import Operator
from support.serving import Rig
from support.zones import zone_text

settings.register_profile(
    "rootward",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("rootward")


def _refuse_other_hosts(event, arguments):
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event == "socket.getaddrinfo" and arguments[0]:
        host = arguments[0]
    else:
        return
    try:
        is_loopback = host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = False
    if not is_loopback:
        raise RuntimeError(f"tests send packets to loopback only, not to {host}")


sys.addaudithook(_refuse_other_hosts)


@pytest.fixture(autouse=True, scope="session")
def _own_state_directory(tmp_path_factory):
    """No daemon under test may touch the user's."""
    os.environ.pop("STATE_DIRECTORY", None)
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty directory."""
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
    """An operator who signs a zone from cron."""
    return Operator(run)


@pytest.fixture
def rig(tmp_path):
    """Makes an authoritative server in this process, in a directory of its own."""
    numbers = itertools.count()

    def make(*arguments, **options):
        directory = tmp_path / str(next(numbers))
        directory.mkdir()
        return rigs.enter_context(Rig(directory, *arguments, **options))

    with contextlib.ExitStack() as rigs:
        yield make


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    """A certificate authority for TLS."""
    return Issuer(tmp_path_factory.mktemp("ca"))

import functools
import os
import sysconfig

import pytest

from rootward import Key
from support import peers


@pytest.fixture(scope="session")
def key_for():
    """The same arguments give the same key, because RSA keys are slow to make."""

    @functools.cache
    def generate(algorithm=13, role="csk", origin="example."):
        return Key.generate(origin, algorithm, role=role, bits=1024 if algorithm <= 10 else None)

    return generate


@pytest.fixture(params=["dnssec-verify", "ldns-verify-zone", "kzonecheck"])
def verifier(request):
    """Each peer's zone verifier in turn. It gives the finished process."""

    def verify(path, origin="example.", *, combined_key=True):
        arguments = {
            "dnssec-verify": ["-o", origin, *(["-z"] if combined_key else [])],
            "ldns-verify-zone": [],
            "kzonecheck": ["-o", origin, "-d", "on"],
        }
        return peers.run(request.param, *arguments[request.param], path, expect=None)

    verify.program = request.param
    return verify


@pytest.fixture
def command_on_path():
    """An environment in which `rootward` is the command under test."""
    return os.environ | {"PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])}

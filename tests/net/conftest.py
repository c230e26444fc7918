import pytest

from support import peers
from support.certificates import Issuer


@pytest.fixture(params=["127.0.0.1", "::1"])
def address(request):
    return peers.usable(request.param)


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    return Issuer(tmp_path_factory.mktemp("ca"))

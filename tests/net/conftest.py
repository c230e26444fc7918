import pytest

from support import peers


@pytest.fixture(params=["127.0.0.1", "::1"])
def address(request):
    return peers.usable(request.param)

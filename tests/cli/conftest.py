import pytest

from support.operator import Operator
from support.zones import zone_text


@pytest.fixture
def zone_file(tmp_path):
    path = tmp_path / "example.zone"
    path.write_text(zone_text("www A 192.0.2.80"))
    return path


@pytest.fixture
def op(run):
    return Operator(run)
